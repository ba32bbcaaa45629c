from dataclasses import replace

import numpy as np

from hqrf.imaging.overlap import dice_per_class
from hqrf.methods.cascade import training_atlases as training_atlases
from hqrf.methods.cascade.label_statistics import LabelStatistics
from hqrf.methods.cascade.training_atlases import TrainingAtlases, choose_atlas_scans, load_prior
from tests.methods.cascade.shapes import subject, training_set


def prior_of_first(data, registration):
    atlases, first = TrainingAtlases.of(data.examples, registration, (), 2), data.examples[0]
    return load_prior(first, atlases.cache_priors(first).original)


def test_the_labels_of_a_scan_and_of_its_subject_never_reach_its_prior(tmp_path):
    def prior(name, labels, registration=None):
        data = training_set(tmp_path / name, [(image, labels)] * 2 + [subject(1), subject(2)])
        first, again, *others = data.examples
        data = replace(data, examples=(first, replace(again, subject=first.subject), *others))
        registration = registration or LabelStatistics.of(data).registration
        return prior_of_first(data, registration), registration

    image, labels = subject(0)
    honest, registration = prior("honest", labels)
    assert dice_per_class(honest.labels(), labels, 3).min() > 0.8
    changed, _ = prior("changed", np.roll(labels, 4, axis=1), registration)
    assert np.array_equal(honest.to_array(), changed.to_array())


def test_one_more_scan_costs_only_its_own_registration(tmp_path, monkeypatch):
    data = training_set(tmp_path, map(subject, range(4)))
    registration, placed, place = LabelStatistics.of(data).registration, [], training_atlases.place
    monkeypatch.setattr(training_atlases, "place", lambda *a: placed.append(a) or place(*a))
    prior_of_first(replace(data, examples=data.examples[:3]), registration)
    assert len(placed) == 2
    resumed = prior_of_first(data, registration)
    assert len(placed) == 3
    fresh = prior_of_first(training_set(tmp_path / "fresh", map(subject, range(4))), registration)
    assert np.array_equal(resumed.to_array(), fresh.to_array())


def test_donors_are_of_as_many_subjects_as_possible(tmp_path):
    examples = training_set(tmp_path, [subject(0)] * 8).examples
    examples = [replace(e, subject=s) for e, s in zip(examples, "xxxxxxyz", strict=True)]
    assert {scan.subject for scan in choose_atlas_scans(examples, 3)} == set("xyz")

from dataclasses import replace

import numpy as np

from hqrf.analysis.metrics import dice_per_class
from hqrf.methods.cascade import priors
from hqrf.methods.cascade.priors import Library, choose_donors, load_prior
from hqrf.methods.cascade.survey import Survey
from tests.methods.cascade.shapes import subject, training_set


def prior_of_first(data, scheme):
    library, first = Library.collect(data.examples, scheme, (), 2), data.examples[0]
    return load_prior(first, library.cache_prior(first))


def test_the_labels_of_a_scan_and_of_its_subject_never_reach_its_prior(tmp_path):
    def prior(name, labels, scheme=None):
        data = training_set(tmp_path / name, [(image, labels)] * 2 + [subject(1), subject(2)])
        first, again, *others = data.examples
        data = replace(data, examples=(first, replace(again, subject=first.subject), *others))
        scheme = scheme or Survey.of(data).scheme
        return prior_of_first(data, scheme), scheme

    image, labels = subject(0)
    honest, scheme = prior("honest", labels)
    assert dice_per_class(honest.labels(), labels, 3).min() > 0.8
    changed, _ = prior("changed", np.roll(labels, 4, axis=1), scheme)
    assert np.array_equal(honest.probabilities(), changed.probabilities())


def test_one_more_scan_costs_only_its_own_registration(tmp_path, monkeypatch):
    data = training_set(tmp_path, map(subject, range(4)))
    scheme, placed, place = Survey.of(data).scheme, [], priors.place
    monkeypatch.setattr(priors, "place", lambda *a: placed.append(a) or place(*a))
    prior_of_first(replace(data, examples=data.examples[:3]), scheme)
    assert len(placed) == 2
    resumed = prior_of_first(data, scheme)
    assert len(placed) == 3
    fresh = prior_of_first(training_set(tmp_path / "fresh", map(subject, range(4))), scheme)
    assert np.array_equal(resumed.probabilities(), fresh.probabilities())


def test_donors_are_of_as_many_subjects_as_possible(tmp_path):
    examples = training_set(tmp_path, [subject(0)] * 8).examples
    examples = [replace(e, subject=s) for e, s in zip(examples, "xxxxxxyz", strict=True)]
    assert {donor.subject for donor in choose_donors(examples, 3)} == set("xyz")

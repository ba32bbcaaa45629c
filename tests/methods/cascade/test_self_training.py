"""Learning from scans without labels."""

from dataclasses import replace

import numpy as np
import pytest

import hqrf
from hqrf.imaging.image import Image
from hqrf.imaging.overlap import dice_per_class
from hqrf.methods.cascade.self_training import label_scans
from hqrf.methods.model import read_model
from hqrf.study.config.config_file import read_config
from hqrf.training.unlabelled import choose_unlabelled
from tests.methods.cascade.shapes import SPACING, subject, train, training_set
from tests.tiny import write_task


def test_only_masks_of_the_same_anatomy_become_labels(tmp_path):
    first = train(tmp_path / "first", map(subject, range(3)))
    noise = np.random.default_rng(0).uniform(0.5, 1.5, (5, 1, 36, 28, 20)).astype(np.float32)
    scans = [subject(7), *((Image(one, SPACING), subject(7)[1]) for one in noise)]
    data = training_set(tmp_path / "others", scans)
    (found,) = label_scans(replace(data, unlabelled=data.examples), first)
    assert found.name == "a" and found.is_model_labelled
    assert dice_per_class(found.labels(), subject(7)[1], 3).min() > 0.8


@pytest.fixture
def config(tmp_path):
    """s0 to s2 have labels; s3 is a later visit of s0, s8 is in test, and s9 of its subject."""
    config = write_task(tmp_path, 10, 0)
    rows = ["case,subject,fat,water,labels,split"]
    for n, own in enumerate("0120456788"):
        labels, split = f"s{n}/labels.nii.gz" * (n < 3), "test" * (n == 8)
        rows.append(f"s{n},{own},s{n}/fat.nii.gz,s{n}/water.nii.gz,{labels},{split}")
    (tmp_path / "cases.csv").write_text("\n".join(rows))
    return config


def test_no_subject_with_labels_or_a_test_scan_is_taken(config):
    settings = read_config(config)
    cases = settings.read_cases().cases
    assert {one.name for one in choose_unlabelled(settings, cases[:3])} == {"s4", "s5", "s6", "s7"}
    assert choose_unlabelled(settings, cases[:7]) == []  # so many subjects need no help
    assert choose_unlabelled(replace(settings, method="paper"), cases[:3]) == []
    no_atlases = settings.with_section(replace(settings.section, atlases=0))
    assert choose_unlabelled(no_atlases, cases[:3]) == []


def test_the_scores_stay_those_of_the_labelled_scans_and_a_bad_scan_is_left_out(config, caplog):
    (config.parent / "s4/fat.nii.gz").write_bytes(b"cut")
    both = read_model(hqrf.train(config, jobs=1)).origin
    assert both["model_labelled"] > 0 and "s4 is not learned from" in caplog.text
    assert "\n  s5\n" in (config.parent / "run/train.log").read_text()
    config.write_text(config.read_text().replace("copies: 0", "copies: 0, unlabelled: 0"))
    alone = read_model(hqrf.train(config, jobs=1)).origin
    assert alone["model_labelled"] == 0
    for key in ("n_scans", "scans", "forecast"):
        assert both[key] == alone[key]

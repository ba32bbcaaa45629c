"""What goes into the page. What a reviewer does with it is in test_report_browser.py."""

import json
import re

import numpy as np
import pytest

from hqrf.core.errors import ConfigError
from hqrf.core.flags import CATALOGUE, Flag
from hqrf.io.images import volumes
from hqrf.review.report import report
from tests.support.cohort import Cohort, two_cubes
from tests.support.histories import as_predicted
from tests.support.legs import Visits, cells, legs
from tests.support.report_page import page_data


@pytest.fixture
def cohort(tmp_path):
    cohort = Cohort(tmp_path)
    for name, shift in [("good", 0), ("bad", 3), ("007", 1)]:
        cohort.add(name, two_cubes(shift), two_cubes(), split="test")
        flags = (Flag("cut_off", "Cut.", "disc"),) * (name == "007")
        as_predicted(cohort.masks, name, {}, flags)
    cohort.record_run({1: "bone", 2: "disc"})
    return cohort


def by_name(result):
    return {case["name"]: case for case in page_data(result.report_file)["cases"]}


def pictured(result):
    return {name for name, case in by_name(result).items() if case["hasPictures"]}


def test_the_worst_the_sampled_and_the_named_cases_get_pictures(cohort):
    result = report(cohort.masks, cohort.manifest, pictures=1)
    assert result.ranking == ("bad", "007", "good") and result.flagged == ("007",)
    assert pictured(result) == {"bad"} and result.sample == ()
    result = report(cohort.masks, cohort.manifest, pictures=1, case="GOOD")
    assert pictured(result) == {"bad", "good"}
    result = report(cohort.masks, cohort.manifest, pictures=0, random=2)
    assert pictured(result) == set(result.sample) and len(result.sample) == 2
    assert report(cohort.masks, cohort.manifest, pictures=3, random=2).sample == result.sample


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"case": ["bad", "god"]}, "no case 'god'. Did you mean 'good'"),
        ({"case": "x", "split": "test"}, "in the split 'test'. The cases are good, bad, 007"),
        ({"random": -1}, "random is -1"),
        ({"pictures": -1}, "pictures is -1"),
    ],
)
def test_a_bad_option_is_named(cohort, options, message):
    with pytest.raises(ConfigError, match=message):
        report(cohort.masks, cohort.manifest, **options)


def test_figures_and_flags_are_per_structure(cohort):
    case = by_name(report(cohort.masks, cohort.manifest, pictures=0))["007"]
    assert case["volume"] == [0.64, 0.27] and case["dice"] == [0.75, 1]
    assert case["fat"] == [0.25, 0.5]  # the core leaves out the shifted mask's layer of fat
    assert [(flag["code"], flag["name"]) for flag in case["flags"]] == [("cut_off", "disc")]


def test_a_stored_flag_is_explained_from_the_catalogue_and_an_unknown_one_is_kept(cohort):
    stored = (Flag("cut_off", "Old words."), Flag.of("low_confidence"), Flag("later", "New words."))
    as_predicted(cohort.masks, "good", {}, stored)
    shown = by_name(report(cohort.masks, cohort.manifest, pictures=0))["good"]["flags"]
    assert [(flag["message"], flag["meaning"]) for flag in shown] == [
        (f"Old words. {CATALOGUE['cut_off'].advice}", CATALOGUE["cut_off"].meaning),
        (stored[1].message, CATALOGUE["low_confidence"].meaning),
        ("New words.", ""),
    ]


def test_each_scan_is_read_once_if_all_get_pictures(cohort, monkeypatch):
    read, scan_of = [], volumes._scan
    monkeypatch.setattr(volumes, "_scan", lambda *args: read.append(args[0]) or scan_of(*args))
    assert pictured(report(cohort.masks, cohort.manifest)) == {"good", "bad", "007"}
    assert sorted(read) == ["007", "bad", "good"]


def test_a_training_scan_is_marked_and_in_no_agreement(cohort):
    as_predicted(cohort.masks, "good", trained_on=True)
    result = report(cohort.masks, cohort.manifest, pictures=0)
    assert [flag["code"] for flag in by_name(result)["good"]["leakageFlags"]] == ["training_scan"]
    bone = page_data(result.report_file)["classes"][0]
    assert (bone["compared"], bone["dice"]) == (2, 0.5) and "good" not in result.flagged
    errors = np.array([0, 0.65])  # the core of the worse mask lies in the fat
    reach = 1.96 * errors.std(ddof=1)
    assert bone["fatLimits"] == pytest.approx(errors.mean() + np.array([0, -reach, reach]), 1e-4)


def test_a_class_that_was_not_drawn_has_no_dice(cohort):
    for row in cohort.rows:
        row["labelled"] = "disc" if row["case"] == "bad" else ""
    cohort.add("unlabelled", two_cubes())
    result = report(cohort.masks, cohort.manifest, pictures=0)
    assert by_name(result)["bad"]["dice"] == [None, 1]
    assert [own["compared"] for own in page_data(result.report_file)["classes"]] == [2, 3]


def test_labels_on_some_slices_give_dice_but_no_agreement_of_volumes(tmp_path):
    mask = np.zeros((16, 12, 10), np.uint8)
    mask[2:6, 2:6] = 1
    cohort = Cohort(tmp_path).add("a", mask, mask * (np.arange(10) % 3 == 0))
    config = cohort.config("drawn_slices: some")
    (own,) = page_data(report(cohort.masks, cohort.manifest, config=config).report_file)["classes"]
    assert own["dice"] == 1 and own["volumeLimits"] == [None] * 3


def test_masks_from_elsewhere_need_neither_labels_nor_a_run(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes()).add("b", two_cubes())
    cohort.add("empty", 0 * two_cubes()).add("lost", None)
    (tmp_path / "0" / "fat.nii.gz").unlink()
    result = report(cohort.masks, cohort.manifest)
    assert result.ranking[0] == "empty" and set(result.failures) == {"a", "lost"}
    assert pictured(result) == {"b", "empty"}
    assert [flag["code"] for flag in by_name(result)["a"]["remarks"]] == ["no_fat_fraction"]
    assert "lost.nii.gz is missing" in result.failures["lost"]
    assert "[path] is missing" in result.report_file.read_text(encoding="utf-8")


def test_the_fat_fractions_are_those_that_measure_reports_whole_and_by_side(tmp_path):
    labels, images = legs()
    labels[:55][labels[:55] == 3] = 0  # only the right leg has a biceps
    images["fat"][:55] *= 1.5
    visits = Visits(tmp_path).add("a", labels, images)
    (case,) = page_data(visits.run(report, pictures=0).report_file)["cases"]
    (whole,), sides = visits.measure(), visits.measure(split_sides=True)
    assert whole["fat_fraction_core"] != pytest.approx(whole["fat_fraction_mean"], 1e-3)
    shown = [case[key][0] for key in ("fat", "fatLeft", "fatRight")]
    assert shown == pytest.approx(cells([whole, *sides], "fat_fraction_core"), 1e-5)
    assert shown[1] > 1.2 * shown[2] and case["fatLeft"][2] is case["fatRight"][2] is None


def test_a_case_that_is_asked_for_has_all_its_slices(tmp_path):
    cohort, t1 = Cohort(tmp_path), np.indices((6, 6, 108), np.uint8)[2]
    for name in "ab":
        cohort.add(name, np.ones_like(t1), images={"t1": t1})
    text = report(cohort.masks, cohort.manifest, case="b").report_file.read_text(encoding="utf-8")
    stacks = [json.loads(one)["stacks"] for one in re.findall(r'"pictures-\d">(.*)</script>', text)]
    assert [len(own[2]["places"]) for own in stacks] == [40, 108]

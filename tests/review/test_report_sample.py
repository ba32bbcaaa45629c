"""The random sample and its error rate, through corrections, adoption and new models."""

import re
import shutil

import pytest

import hqrf
from hqrf.predicting.outputs import FailureList
from hqrf.review.samples import random_order
from hqrf.study.run import Run, write_run
from tests.support.cohort import Cohort, save, two_cubes
from tests.support.histories import as_predicted
from tests.support.report_page import page_data

NAMES = {1: "bone", 2: "disc"}
CASES = [f"{number:03}" for number in range(8)]
ORDER = random_order(CASES, "first")
A_QUARTER = "Error rate 25.0% (95% interval 4.6% to 69.9%)."


def predict(cohort, model, names=CASES, shift=0):
    write_run(cohort.masks, Run(("fat", "water"), NAMES, model))
    for name in names:
        save(cohort.masks / f"{name}.nii.gz", two_cubes(shift))
        as_predicted(cohort.masks, name, model=model, classes=NAMES)


def unpredict(cohort, name, has_failed=False):
    (cohort.masks / f"{name}.nii.gz").unlink()
    shutil.rmtree(cohort.masks / "records/history" / name)
    if has_failed:
        FailureList(cohort.masks, cohort.manifest).add(name, "its scan is damaged")


@pytest.fixture
def cohort(tmp_path):
    cohort = Cohort(tmp_path)
    for name in CASES:
        cohort.add(name, None)
    predict(cohort, "first")
    return cohort


def correct(cohort, name):
    save(cohort.masks / f"{name}.nii.gz", two_cubes(1))


def report(cohort, **options):
    return hqrf.report(cohort.masks, cohort.manifest, pictures=0, jobs=1, **options)


def words(result, at=-1):
    return page_data(result.report_file)["samples"][at]["words"]


def review(cohort, *verdicts, **options):
    """Judge the sample's cases in their order."""
    rows = (f"{name},{verdict}" for name, verdict in zip(ORDER, verdicts, strict=False) if verdict)
    return report(cohort, qc=judge(cohort, *rows), **options)


def test_the_rate_outlasts_corrections_and_adoption(cohort):
    assert words(report(cohort, random=4)) == "0 of 4 judged. Drawn from 8 cases."
    assert "provisional" in words(review(cohort, ",accept", "bone,edit", ",accept", random=4))
    assert A_QUARTER in words(review(cohort, "", "", "", ",accept", random=4))
    correct(cohort, ORDER[1])
    review(cohort, "", ",accept")
    assert len(hqrf.adopt(cohort.masks, cohort.manifest, jobs=1).labels) == 4
    result = report(cohort, random=4)
    assert result.sample == tuple(ORDER[:4])
    assert f"4 of 4 judged, 1 error (1 corrected). {A_QUARTER}" in words(result)


def test_a_first_verdict_outlasts_a_later_one_on_another_mask(cohort):
    review(cohort, *[",accept"] * 3, ",reject", random=4)
    predict(cohort, "first", ORDER[:1], shift=2)  # as after its scan was exported again
    assert review(cohort, ",reject", random=4).error_rate == hqrf.ErrorRate(4, 4, 1, 0)


def test_withdrawn_and_unpredicted_cases_are_named_and_not_counted(cohort, caplog):
    for name in ORDER[5:]:
        unpredict(cohort, name)
    assert report(cohort, random=5).error_rate == hqrf.ErrorRate(5, 0, 0, 0)
    assert "does not cover 3 cases without a mask from this model" in caplog.text
    lines = cohort.manifest.read_text().splitlines(keepends=True)
    cohort.manifest.write_text("".join(line for line in lines if not line.startswith(ORDER[4])))
    assert report(cohort, random=5).error_rate == hqrf.ErrorRate(4, 0, 0, 1)
    said = words(review(cohort, *[",accept"] * 3, ",reject", random=5))
    assert A_QUARTER in said and "1 withdrawn" in said and "3 not predicted" in said


def test_a_failed_mask_is_an_error_and_a_new_model_gets_a_sample_of_its_own(cohort):
    unpredict(cohort, ORDER[2], has_failed=True)
    result = review(cohort, ",accept", ",accept", "", ",accept", random=4)
    assert f"1 error (1 failed). {A_QUARTER}" in words(result)
    predict(cohort, "second", shift=2)
    result = report(cohort, random=4)
    assert set(result.sample) != set(ORDER[:4])
    assert "0 of 4 judged" in words(result) and A_QUARTER in words(result, 0)


def test_a_sample_grows_among_the_masks_that_there_were(cohort):
    assert report(cohort, random=2).sample == tuple(ORDER[:2])
    correct(cohort, ORDER[2])
    assert words(report(cohort, random=4)).startswith("1 of 4 judged, 1 error (1 corrected)")
    assert report(cohort, random=1).sample == (ORDER[0],)


def judge(cohort, *rows):
    (cohort.root / "qc.csv").write_text("\n".join(["case,name,verdict", *rows]))
    return cohort.root / "qc.csv"


def set_split(cohort, names, split):
    text = cohort.manifest.read_text()
    for name in names:
        text = re.sub(rf"\n{name},,\w*,", f"\n{name},,{split},", text)
    cohort.manifest.write_text(text)


@pytest.mark.parametrize("then", ["moved to train", "predicted again", "accepted"])
def test_a_corrected_mask_stays_an_error(cohort, then):
    set_split(cohort, CASES, "test")
    qc = judge(cohort, *(f"{name},,accept" for name in ORDER[1:5]))
    report(cohort, random=5, split="test", qc=qc)
    correct(cohort, ORDER[0])
    if then == "moved to train":
        set_split(cohort, ORDER[:1], "train")
    elif then == "predicted again":
        hqrf.history(cohort.masks, ORDER[0])  # `predict` takes the edit in likewise
        predict(cohort, "first", ORDER[:1])
    else:
        report(cohort, qc=judge(cohort, f"{ORDER[0]},,accept"))
    assert report(cohort, random=5, split="test").error_rate == hqrf.ErrorRate(5, 5, 1, 0)


def test_a_slip_that_is_undone_is_no_error(cohort):
    report(cohort, random=1)
    correct(cohort, ORDER[0])
    hqrf.history(cohort.masks, ORDER[0], restore=1)
    assert report(cohort, random=1).error_rate == hqrf.ErrorRate(1, 0, 0, 0)


def test_no_sample_is_drawn_by_its_outcome(cohort):
    set_split(cohort, CASES, "test")
    first = report(cohort, random=4).sample
    correct(cohort, first[1])
    second = report(cohort, random=4, split="test")
    assert second.sample == first and second.error_rate.errors == 1


def test_a_mask_that_nobody_judged_gives_way_to_the_models_next(cohort):
    report(cohort, random=2)
    predict(cohort, "first", ORDER[1:2], shift=2)
    assert report(cohort, random=2).error_rate == hqrf.ErrorRate(2, 0, 0, 0)


def test_a_failed_scan_is_judged_once_the_model_has_made_its_mask_but_not_a_person(cohort):
    for name in ORDER[:2]:
        unpredict(cohort, name, has_failed=True)
    assert "2 errors (2 failed)" in words(report(cohort, random=2))
    predict(cohort, "first", ORDER[:1])
    correct(cohort, ORDER[1])
    assert words(report(cohort, random=2)).startswith("1 of 2 judged, 1 error (1 failed)")


def test_a_sample_names_the_cases_that_it_lacks(cohort, caplog):
    report(cohort, random=3)
    predict(cohort.add("new", None), "first", ["new"])
    assert report(cohort, random=3).sample == tuple(ORDER[:3])
    assert "does not cover the 1 case added since" in caplog.text


def test_training_scans_give_no_sample_but_a_message(cohort, caplog):
    for name in CASES:
        as_predicted(cohort.masks, name, model="first", trained_on=True)
    assert report(cohort, random=5, split="train").sample == ()
    assert "has 0 cases, and not 5" in caplog.text and "Training scans" in caplog.text
    assert "added since" not in caplog.text

"""The random sample and its error rate, through corrections, adoption and new models."""

import re
import shutil

import pytest

import hqrf
from hqrf.predicting.outputs import FailureList
from hqrf.review.samples import random_order
from hqrf.study.run import Run, write_run
from tests.support.browsing import column, download, press, reload, show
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


def statuses(result):
    return [draw["status"] for draw in page_data(result.report_file)["sample"]["draws"]]


def review(tab, keys):
    tab.click("#review-sample")
    press(tab, keys)


def open_case(tab, name):
    tab.locator("#cases").get_by_role("button", name=name).click()


def test_the_rate_outlasts_corrections_adoption_and_another_browser(cohort, tab):
    qc = cohort.root / "qc.csv"
    show(tab, cohort, random=4)
    review(tab, "a > j e > a")
    assert column(tab, "Case") == ORDER[:4] and "provisional" in tab.text_content("#rate")
    press(tab, "> a")
    assert A_QUARTER in tab.text_content("#rate")
    correct(cohort, ORDER[1])
    show(tab, cohort, random=4)
    open_case(tab, ORDER[1])
    press(tab, "a j a")
    assert A_QUARTER in tab.text_content("#rate")
    download(tab, qc)
    assert len(hqrf.adopt(cohort.masks, cohort.manifest, qc=qc, jobs=1).labels) == 4
    tab.evaluate("localStorage.clear()")
    assert show(tab, cohort, random=4, qc=qc).sample == tuple(ORDER[:4])
    assert f"4 of 4 judged, 1 error (1 corrected). {A_QUARTER}" in tab.text_content("#rate")


def test_a_first_verdict_outlasts_a_later_one_on_another_mask(cohort, tab):
    qc = cohort.root / "qc.csv"
    show(tab, cohort, random=4)
    review(tab, "r a > a > a > r")  # a slip may be put right
    download(tab, qc)
    report(cohort, qc=qc)
    predict(cohort, "first", ORDER[:1], shift=2)  # as after its scan was exported again
    show(tab, cohort, random=4)
    open_case(tab, ORDER[0])
    press(tab, "r")
    download(tab, qc)
    tab.evaluate("localStorage.clear()")
    assert show(tab, cohort, random=4, qc=qc).error_rate == hqrf.ErrorRate(4, 4, 1, 0)
    assert A_QUARTER in tab.text_content("#rate")


def test_withdrawn_and_unpredicted_cases_are_named_and_not_counted(cohort, tab, caplog):
    for name in ORDER[5:]:
        unpredict(cohort, name)
    assert show(tab, cohort, random=5).error_rate == hqrf.ErrorRate(5, 0, 0, 0)
    assert "says nothing of 3 cases without a mask from this model" in caplog.text
    lines = cohort.manifest.read_text().splitlines(keepends=True)
    cohort.manifest.write_text("".join(line for line in lines if not line.startswith(ORDER[4])))
    assert show(tab, cohort, random=5).error_rate == hqrf.ErrorRate(4, 0, 0, 1)
    review(tab, "a > a > a > r")
    words = tab.text_content("#rate")
    assert A_QUARTER in words and "1 withdrawn" in words and "3 not predicted" in words


def test_a_failed_mask_is_an_error_and_a_new_model_gets_a_sample_of_its_own(cohort, tab):
    unpredict(cohort, ORDER[2], has_failed=True)
    show(tab, cohort, random=4)
    review(tab, "a > a > a")
    assert f"1 error (1 failed). {A_QUARTER}" in tab.text_content("#rate")
    download(tab, qc := cohort.root / "qc.csv")
    report(cohort, qc=qc)
    predict(cohort, "second", shift=2)
    assert set(show(tab, cohort, random=4).sample) != set(ORDER[:4])
    assert "0 of 4 judged" in tab.text_content("#rate-words")
    assert A_QUARTER in tab.text_content("#earlier-rates")


def test_the_place_is_kept_through_a_reload_a_search_and_another_measure(cohort, tab):
    def place():
        return ORDER.index(tab.text_content("#case-name")), tab.text_content("#case-facts")[:6]

    show(tab, cohort, random=6)
    review(tab, "a >")
    reload(tab)
    assert place() == (1, "2 of 6") and column(tab, "Case") == ORDER[:6]
    tab.fill("#search", ORDER[4])
    assert place() == (4, "1 of 1")
    tab.fill("#search", "")
    assert place() == (1, "2 of 6")
    tab.fill("#search", ORDER[7])  # which is not in the sample
    press(tab, "Enter")
    assert place() == (7, "1 of 1")
    press(tab, ">")
    assert place() == (2, "3 of 6") and tab.input_value("#search") == ""
    for name, choice, expected in [
        ("#measure", "Core fat fraction", 3),
        ("#plot-class", "disc", 4),
    ]:
        tab.focus(name)
        tab.select_option(name, choice)
        press(tab, ">")
        assert place()[0] == expected
    review(tab, "")
    assert place() == (1, "2 of 6")  # the first without a verdict


def test_a_sample_grows_among_the_masks_that_there_were(cohort):
    assert report(cohort, random=2).sample == tuple(ORDER[:2])
    correct(cohort, ORDER[2])
    assert statuses(report(cohort, random=4)) == ["as drawn"] * 2 + ["corrected", "as drawn"]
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
    assert statuses(report(cohort, random=1)) == ["as drawn"]


def test_no_sample_is_drawn_by_its_outcome(cohort):
    set_split(cohort, CASES, "test")
    first = report(cohort, random=4).sample
    correct(cohort, first[1])
    second = report(cohort, random=4, split="test")
    assert second.sample == first and second.error_rate.errors == 1


def test_a_mask_that_nobody_judged_gives_way_to_the_models_next(cohort):
    report(cohort, random=2)
    predict(cohort, "first", ORDER[1:2], shift=2)
    assert statuses(report(cohort, random=2)) == ["as drawn", "as drawn"]


def test_a_failed_scan_is_judged_once_the_model_has_made_its_mask_but_not_a_person(cohort):
    for name in ORDER[:2]:
        unpredict(cohort, name, has_failed=True)
    assert statuses(report(cohort, random=2)) == ["failed", "failed"]
    predict(cohort, "first", ORDER[:1])
    correct(cohort, ORDER[1])
    assert statuses(report(cohort, random=2)) == ["as drawn", "failed"]


def test_a_sample_names_the_cases_that_it_lacks(cohort, caplog):
    report(cohort, random=3)
    predict(cohort.add("new", None), "first", ["new"])
    assert report(cohort, random=3).sample == tuple(ORDER[:3])
    assert "says nothing of the 1 case added since" in caplog.text


def test_training_scans_give_no_sample_but_a_message(cohort, caplog):
    for name in CASES:
        as_predicted(cohort.masks, name, model="first", trained_on=True)
    assert report(cohort, random=5, split="train").sample == ()
    assert "has 0 cases, and not 5" in caplog.text and "Training scans" in caplog.text
    assert "added since" not in caplog.text

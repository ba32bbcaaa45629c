"""The random sample and its error rate, through corrections, adoption and new models."""

import pytest

import hqrf
from hqrf.core.classes import Classes
from hqrf.io.images.hashing import file_hash
from hqrf.review.ranking import random_sample
from hqrf.study.case_records import CaseRecord, write_case_record
from hqrf.study.run import Run, write_run
from tests.support.browsing import column, download, press, reload, show
from tests.support.cohort import Cohort, save, two_cubes
from tests.support.report_page import page_data

NAMES = {1: "bone", 2: "disc"}
CASES = [f"{number:03}" for number in range(8)]
ORDER = random_sample(CASES, 8)
A_QUARTER = "Error rate 25.0% (95% interval 4.6% to 69.9%)."


def predict(cohort, model, names=CASES, shift=0):
    """Write masks and their records, as the second release did."""
    write_run(cohort.masks, Run(("fat", "water"), Classes.from_names(NAMES), model))
    for name in names:
        save(mask := cohort.masks / f"{name}.nii.gz", two_cubes(shift))
        files = {"mask": file_hash(mask)}
        record = CaseRecord("", {}, files=files, model=model, classes=NAMES, trained_on=False)
        write_case_record(cohort.masks, name, record)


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


@pytest.mark.parametrize("keeper", ["browser", "folder"])
def test_a_first_verdict_outlasts_a_later_one_on_another_mask(cohort, tab, keeper):
    qc = cohort.root / "qc.csv"
    show(tab, cohort, random=4)
    review(tab, "r a > a > a > r")  # a slip may be put right
    if keeper == "folder":
        download(tab, qc)
        report(cohort, qc=qc)
    correct(cohort, ORDER[0])
    show(tab, cohort, random=4)
    open_case(tab, ORDER[0])
    press(tab, "r")
    if keeper == "folder":
        download(tab, qc)
        tab.evaluate("localStorage.clear()")
    show(tab, cohort, random=4, qc=qc if keeper == "folder" else None)
    assert A_QUARTER in tab.text_content("#rate")


def test_a_failed_mask_is_an_error_and_a_new_model_gets_a_sample_of_its_own(cohort, tab):
    (cohort.masks / f"{ORDER[2]}.nii.gz").unlink()
    show(tab, cohort, random=4)
    review(tab, "a > a > a")
    assert f"1 error (1 failed). {A_QUARTER}" in tab.text_content("#rate")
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


def test_a_change_of_the_first_releases_mask_is_a_correction_but_a_new_prediction_is_not(cohort):
    write_case_record(cohort.masks, ORDER[0], CaseRecord("", {}, trained_on=False))
    report(cohort, random=2)
    correct(cohort, ORDER[0])
    predict(cohort, "first", ORDER[1:2], shift=2)
    assert statuses(report(cohort, random=2)) == ["corrected", "as drawn"]


def test_a_missing_mask_is_judged_once_the_model_has_made_it_but_not_if_a_person_has(cohort):
    for name in ORDER[:2]:
        (cohort.masks / f"{name}.nii.gz").unlink()
    assert statuses(report(cohort, random=2)) == ["failed", "failed"]
    predict(cohort, "first", ORDER[:1])
    correct(cohort, ORDER[1])
    assert statuses(report(cohort, random=2)) == ["as drawn", "failed"]


def test_a_sample_follows_respelt_names_and_names_the_cases_that_it_lacks(cohort, caplog):
    report(cohort, random=3)
    predict(cohort.add("new", None), "first", ["new"])
    cohort.manifest.write_text(cohort.manifest.read_text().replace("\n00", "\n"))
    predict(cohort, "first", [name[2:] for name in CASES])
    result = report(cohort, random=3)
    assert result.sample == tuple(name[2:] for name in ORDER[:3])
    assert statuses(result) == ["as drawn"] * 3
    assert "says nothing of the 1 case added since" in caplog.text


def test_training_scans_give_no_sample_but_a_message(cohort, caplog):
    for name in CASES:
        write_case_record(cohort.masks, name, CaseRecord("", {}, trained_on=True))
    assert report(cohort, random=5, split="train").sample == ()
    assert "has 0 cases, and not 5" in caplog.text and "Training scans" in caplog.text
    assert "added since" not in caplog.text


@pytest.mark.parametrize("name", ["samples.json", "verdicts.json"])
@pytest.mark.parametrize("text", ["", "[]", '{"samples": [{}], "rows": [1]}'])
def test_a_damaged_record_is_named_and_left(cohort, name, text):
    (path := cohort.masks / "records/report" / name).parent.mkdir()
    path.write_text(text)
    with pytest.raises(hqrf.DataError, match=name):
        report(cohort, random=2)
    assert path.read_text() == text

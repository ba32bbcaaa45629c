"""The report in Chromium, as a reviewer uses it."""

import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from hqrf.analysis.report.content import Page
from hqrf.analysis.report.page import render
from hqrf.analysis.report.ranking import CaseSummary, worst_first
from hqrf.core.flags import CATALOGUE, Flag
from hqrf.io.results.case_records import CaseRecord, write_case_record
from hqrf.io.results.label_tables import class_colours
from hqrf.io.results.verdicts import read_verdicts
from hqrf.workflows.report import report
from tests.workflows.cohort import Cohort, save, two_cubes

MARKUP = "=<img src=x onerror=alert(1)>\"Müller\", & 'x' $title"
CLOSING = "</script><!--<script>"
CLASSES = {1: "<i>bone", 2: "__proto__", 3: "nowhere"}

# The middle of the pixels in the first class's colour, as shares of the main plane's size.
ORANGE = """canvas => {
  const { width, height } = canvas;
  const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
  let [n, x, y] = [0, 0, 0];
  for (let at = 0; at < width * height; at++) {
    if (data[4 * at] - data[4 * at + 2] < 50 || data[4 * at] < data[4 * at + 1]) continue;
    [n, x, y] = [n + 1, x + (at % width) / width, y + at / width / height];
  }
  return n ? [x / n, y / n] : null;
}"""


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    if (chromium := next(found, None)) is None:
        if os.environ.get("CI"):
            pytest.fail("no Chromium on PATH, and CI must test the report")
        pytest.skip("no Chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def tab(browser):
    """An offline tab. It and its siblings must end without errors, having asked for nothing."""
    context, errors, requests = browser.new_context(offline=True), [], []
    context.on("weberror", lambda error: errors.append(error.error))
    context.on("console", lambda message: errors.append(message.text))
    context.on("request", lambda request: requests.append(request.url))
    yield context.new_page()
    context.close()
    assert not [error for error in errors if "willReadFrequently" not in str(error)]
    assert all(url.startswith(("data:", "blob:")) or "report.html" in url for url in requests)


def make_cohort(root):
    cohort = Cohort(root)
    for name, shift, split in [("good", 0, "val"), (MARKUP, 3, "test"), ("007", 1, "test")]:
        cohort.add(name, two_cubes(shift), two_cubes(), split=split)
        write_case_record(cohort.masks, name, CaseRecord("", {}, trained_on=False))
    cohort.record_run(CLASSES)
    return cohort


@pytest.fixture
def cohort(tmp_path):
    """Ranked MARKUP, 007, good."""
    return make_cohort(tmp_path)


def show(tab, cohort, **options):
    """Make the report anew and open it at its first case."""
    page = report(cohort.masks, cohort.manifest, **{"pictures": 0, "jobs": 1} | options)
    tab.goto("about:blank")
    tab.goto(page.report_file.as_uri())


def press(tab, keys):
    for key in keys.split():
        tab.keyboard.press({">": "ArrowRight", "<": "ArrowLeft"}.get(key, key))


def column(tab, heading, table="cases"):
    number = tab.locator(f"#{table} th").all_text_contents().index(heading) + 1
    return tab.locator(f"#{table} td:nth-child({number})").all_text_contents()


def download(tab, path):
    with tab.expect_download() as event:
        tab.click("#download")
    assert event.value.suggested_filename == "qc.csv"
    path.write_bytes(Path(event.value.path()).read_bytes())
    return {(v.case, v.name): (v.verdict, v.note) for v in read_verdicts(path).values()}


def dated(path, seconds_from_now):
    os.utime(path, (time.time() + seconds_from_now,) * 2)
    return path


def write_qc(cohort, rows, seconds_from_now):
    path = cohort.root / "given.csv"
    path.write_text(f"case,name,verdict,note\n{rows}\n", encoding="utf-8")
    return dated(path, seconds_from_now)


def test_the_page_ranks_sorts_filters_plots_and_keeps_text_as_text(cohort, tab):
    flags = (Flag("cut_off", CLOSING, "__proto__"),)
    write_case_record(cohort.masks, "007", CaseRecord("", {"__proto__": 0.5}, flags))
    write_case_record(cohort.masks, "good", CaseRecord("", {}, trained_on=True))
    for row, site in zip(cohort.rows, ["constructor", "<b>&", "<b>&"], strict=True):
        row["<u>site"] = site
    cohort.add("lost<b>", None)
    show(tab, cohort)
    assert column(tab, "Case") == [MARKUP, "007", "good"]
    assert column(tab, "Dice") == ["0.625", "0.875", "1.000"]
    assert column(tab, "Marks") == ["", "", "training scan"]
    assert column(tab, "Flags") == ["", "cut_off (__proto__)", ""]
    assert column(tab, "Class", "classes") == list(CLASSES.values())
    assert column(tab, "Dice, mean", "classes") == ["0.500", "1.000", ""]
    for _ in range(2):
        tab.locator("#cases").get_by_role("button", name="Dice").click()
    assert column(tab, "Case") == ["good", "007", MARKUP]
    tab.select_option("#measure", "Fat fraction")
    assert column(tab, "<i>bone")[0] == "0.250"
    tab.fill("#search", "CUT")
    assert column(tab, "Case") == ["007"]
    assert tab.text_content("#case-flags") == f"__proto__: {CLOSING} {CATALOGUE['cut_off'].advice}"
    assert column(tab, "Flags", "structures") == ["", "", "cut_off", ""]

    tab.select_option("#plot-split", "<u>site")
    dots = {"Volume (ml)": 3, "Dice": 2, "Volume: Bland–Altman": 2, "Fat fraction: Bland–Altman": 2}
    for title, count in dots.items():
        assert tab.get_by_role("img", name=title, exact=True).locator("circle").count() == count
    assert "<b>& (2)" in tab.text_content("#plots") and "constructor" in tab.text_content("#plots")
    assert tab.locator("img, u, table i:not(.swatch)").count() == 0


def test_slices_channels_and_outlines_follow_the_keys(cohort, tab):
    show(tab, cohort, case="good")
    assert "--case" in tab.text_content("#no-pictures")
    press(tab, "> >")
    canvas = tab.get_by_role("img", name="axial slice")
    canvas.wait_for()
    assert "".join(tab.locator(".plane b").all_text_contents()) == "RLAPRLSIAPSI"
    assert "slice 6 of 10" in tab.text_content("#slice-name")
    assert canvas.evaluate(ORANGE) == pytest.approx([1 - 4 / 16, 1 - 4 / 12], abs=0.02)
    press(tab, "o")
    assert canvas.evaluate(ORANGE) is None
    press(tab, "o ArrowUp")
    assert "slice 7 of 10" in tab.text_content("#slice-name") and canvas.evaluate(ORANGE) is None
    press(tab, "j")  # goes to where the structure is
    assert tab.text_content("#target") == "<i>bone" and canvas.evaluate(ORANGE)
    press(tab, "c")
    assert tab.text_content("#channels [aria-pressed=true]") == "fat fraction"
    grey = "c => c.getContext('2d').getImageData(0.75 * c.width, 0.67 * c.height, 1, 1).data[0]"
    assert canvas.evaluate(grey) == pytest.approx(0.25 * 255, abs=12)
    canvas.hover()
    before = int(tab.input_value("#slice"))
    tab.mouse.wheel(0, 100)
    expect(tab.locator("#slice")).to_have_value(str(before - 1))


def test_verdicts_survive_a_reload_and_return_through_the_file(cohort, tab, caplog):
    notes = [f'=1+1, "so"\n{CLOSING} ü', "first\nleft, right, n/a", "-2"]
    show(tab, cohort)
    press(tab, "a n")
    tab.keyboard.insert_text(notes[0])
    press(tab, "Escape j j r > e n")
    tab.keyboard.type(notes[1])  # letters that are keys elsewhere
    press(tab, "Escape > r x")
    tab.fill("#note", notes[2])
    tab.reload()
    assert tab.text_content("#case-name") == "good" and tab.input_value("#note") == notes[2]
    assert "4 changes not yet downloaded" in tab.text_content("#status")
    path = cohort.root / "qc.csv"
    said = {
        (MARKUP, ""): ("accept", notes[0]),
        (MARKUP, "__proto__"): ("reject", ""),
        ("007", ""): ("edit", "first left, right, n/a"),
        ("good", ""): ("", "-2"),
    }
    assert download(tab, path) == said and "quoted cell" not in caplog.text
    text = path.read_text(encoding="utf-8-sig")
    assert text.startswith("case,name,verdict,note\n") and '"=' not in text
    assert tab.text_content("#status") == "2 of 3 cases judged"
    show(tab, cohort, qc=path)
    assert tab.text_content("#notices") == ""
    tab.evaluate("localStorage.clear()")
    show(tab, cohort, qc=path)
    assert column(tab, "Verdict") == ["accept, __proto__: reject", "edit", "note"]
    assert download(tab, cohort.root / "again.csv") == said


def test_two_tabs_share_their_verdicts_and_two_folders_do_not(cohort, tab):
    show(tab, cohort)
    other = tab.context.new_page()
    other.goto(tab.url)
    press(tab, "a")
    press(other, "> r")
    expect(tab.locator("#status")).to_contain_text("2 of 3")
    assert set(download(tab, cohort.root / "qc.csv")) == {(MARKUP, ""), ("007", "")}
    show(other, make_cohort(cohort.root / "elsewhere"))
    assert column(other, "Verdict") == ["", "", ""]


def test_the_newer_of_file_and_browser_wins_and_nothing_is_lost(cohort, tab):
    show(tab, cohort)
    press(tab, "e > e")
    rows = "7,,reject,\ngood,,edit,of another split\nstranger,,accept,"
    show(tab, cohort, qc=write_qc(cohort, rows, -60), split="test")
    assert column(tab, "Verdict") == ["edit", "edit"]
    show(tab, cohort, qc=write_qc(cohort, rows, 60), split="test")
    assert column(tab, "Verdict") == ["edit", "reject"]
    assert "overrules 1 verdict" in tab.text_content("#notices")
    tab.click("#notices button")
    assert download(tab, cohort.root / "qc.csv") == {
        (MARKUP, ""): ("edit", ""),
        ("007", ""): ("edit", ""),
        ("good", ""): ("edit", "of another split"),
        ("stranger", ""): ("accept", ""),
    }


def test_an_accept_lapses_with_its_mask_on_the_page_or_off_it(cohort, tab):
    show(tab, cohort)
    press(tab, "a > a j r > a")
    dated(cohort.masks / f"{MARKUP}.nii.gz", 60)  # touched, but the same
    for name in ("007", "good"):
        save(cohort.masks / f"{name}.nii.gz", two_cubes(2))
    show(tab, cohort, split="test")
    assert "lapsed" in column(tab, "Verdict")[1]
    press(tab, ">")
    tab.fill("#note", "revives nothing")
    assert download(tab, cohort.root / "qc.csv") == {
        (MARKUP, ""): ("accept", ""),
        ("007", ""): ("", "revives nothing"),
        ("007", "<i>bone"): ("reject", ""),
    }
    tab.evaluate("localStorage.clear()")
    show(tab, cohort, qc=write_qc(cohort, "007,,accept,\ngood,,accept,", -60), split="test")
    assert "lapsed" in column(tab, "Verdict")[1]
    assert download(tab, cohort.root / "qc.csv") == {}


def test_a_verdict_on_a_renamed_class_is_kept_out_of_the_file_but_not_lost(cohort, tab):
    show(tab, cohort)
    press(tab, "j r")
    show(tab, cohort, config=cohort.config("classes: {1: a, 2: b, 3: c}"))
    assert "leaves out 1 stored verdict" in tab.text_content("#notices")
    assert download(tab, cohort.root / "qc.csv") == {}
    show(tab, cohort)
    assert column(tab, "Verdict")[0] == "<i>bone: reject"


@pytest.mark.parametrize(
    "fault",
    [
        "Object.defineProperty(window, 'localStorage', { get() { throw new Error('denied'); } })",
        "Storage.prototype.setItem = key => { if (key.includes('qc')) throw new Error('full'); }",
    ],
)
def test_without_storage_the_page_says_so_and_still_downloads(cohort, tab, fault):
    tab.add_init_script(fault)
    show(tab, cohort)
    press(tab, "r")
    assert "does not store" in tab.text_content("#notices")
    assert download(tab, cohort.root / "qc.csv") == {(MARKUP, ""): ("reject", "")}


def test_a_large_cohort_is_paged_and_its_sample_gives_an_error_rate(tmp_path, tab):
    rng = np.random.default_rng(0)
    cases = [
        CaseSummary(f"s{i}", tuple(rng.uniform(1, 9, 7).round(3)), (0.9,) * 7) for i in range(2000)
    ]
    sample = [f"s{i}" for i in range(1000, 0, -100)]
    ages = {"age": {case.name: str(i % 80) for i, case in enumerate(cases)}}
    ranked = worst_first(cases)
    page = Page("big", list("abcdefg"), class_colours(7), *ranked, sample=sample, covariates=ages)
    path = tmp_path / "report.html"
    path.write_text("".join(render(page)), encoding="utf-8")
    tab.goto(path.as_uri())
    tab.locator("#cases").get_by_role("button", name="g", exact=True).click()
    tab.click("#page-on")
    assert column(tab, "g") == [f"{v:.3f}" for v in sorted(c.volumes_ml[6] for c in cases)[25:50]]
    tab.select_option("#plot-split", "age")
    assert "0 to 19 (500)" in tab.text_content("#plots")
    tab.evaluate("document.activeElement.blur(); scrollTo(0, 1e6)")
    press(tab, "r")  # the case is out of sight
    assert tab.text_content("#status") == "0 of 2,000 cases judged"
    tab.get_by_role("button", name="Review the sample").click()
    assert column(tab, "Case") == sample
    press(tab, "r > a j e" + " > a" * 7)
    assert "provisional" in tab.text_content("#rate")
    press(tab, "> a")
    assert "Error rate 20.0% (95% interval 5.7% to 51.0%)." in tab.text_content("#rate")

import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from hqrf.analysis.report.page import Page, render
from hqrf.analysis.report.ranking import CaseSummary, worst_first
from hqrf.core.flags import Flag
from hqrf.io.results.case_records import CaseRecord, write_case_record
from hqrf.io.results.label_tables import class_colours
from hqrf.workflows.report import report
from tests.workflows.cohort import Cohort, two_cubes

MARKUP = "<b>\"Müller\" & 'x'"


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    if (chromium := next(found, None)) is None:
        pytest.skip("no Chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def tab(browser):
    """An offline tab, which must end without errors and without having asked for anything."""
    tab, errors, requests = browser.new_page(offline=True), [], []
    tab.on("pageerror", lambda error: errors.append(error))
    tab.on("console", lambda message: errors.append(message.text))
    tab.on("request", lambda request: requests.append(request.url))
    yield tab
    tab.close()
    assert not errors
    assert len([url for url in requests if not url.startswith("data:")]) == 1


@pytest.fixture
def cohort(tmp_path):
    cohort = Cohort(tmp_path)
    for name, shift in [("good", 0), (MARKUP, 3), ("007", 1)]:
        cohort.add(name, two_cubes(shift), two_cubes())
    cohort.record_run({1: "<i>bone", 2: "disc", 3: "nowhere"})
    write_case_record(
        cohort.masks, "007", CaseRecord("", {"disc": 0.5}, (Flag("cut_off", MARKUP),))
    )
    return cohort


def column(tab, number):
    return tab.locator(f"#cases tbody tr:not([hidden]) td:nth-child({number})").all_text_contents()


def test_the_page_ranks_sorts_filters_and_keeps_text_as_text(cohort, tab):
    tab.goto(report(cohort.masks, cohort.manifest).report_file.as_uri())
    assert column(tab, 2) == [MARKUP, "007", "good"]
    assert column(tab, 4) == ["0.625", "0.875", "1.000"]
    assert tab.locator(".legend span").all_text_contents() == ["<i>bone", "disc", "nowhere"]
    assert tab.locator("#rank-2 li").text_content() == MARKUP
    assert tab.get_by_role("img", name="Bland–Altman").count() == 2
    for _ in range(2):
        tab.get_by_role("button", name="Dice").click()
    assert column(tab, 2) == ["good", "007", MARKUP]
    tab.get_by_role("button", name="Confidence").click()
    assert column(tab, 5) == ["0.500", "", ""]
    tab.fill("#search", "CUT")
    assert column(tab, 2) == ["007"]


def test_a_row_leads_to_overlays_that_can_be_hidden(cohort, tab):
    tab.goto(report(cohort.masks, cohort.manifest).report_file.as_uri())
    tab.get_by_role("link", name="good").click()
    assert "".join(tab.locator(":target figure b").all_text_contents()) == "RLAPRLSIAPSI"
    overlay = tab.locator(":target .overlay").first
    assert overlay.evaluate("image => image.decode().then(() => image.naturalWidth)") == 102
    tab.uncheck("#masks")
    assert not overlay.is_visible()


def test_two_thousand_cases_make_a_small_page_that_sorts(tmp_path, tab):
    rng = np.random.default_rng(0)
    cases = [CaseSummary(f"s{i}", tuple(rng.uniform(5, 200, 7)), (0.9,)) for i in range(2000)]
    page = Page("big", list("abcdefg"), class_colours(7), *worst_first(cases), {}, {})
    path = tmp_path / "report.html"
    path.write_text(render(page), encoding="utf-8")
    assert path.stat().st_size < 1e6
    tab.goto(path.as_uri())
    tab.locator("th button").nth(10).click()
    volumes = list(map(float, column(tab, 11)))
    assert len(volumes) == 2000 and volumes == sorted(volumes)


def test_only_the_worst_cases_get_pictures(cohort):
    for name in (MARKUP, "good"):
        write_case_record(cohort.masks, name, CaseRecord("", {}))
    result = report(cohort.masks, cohort.manifest, pictures=1)
    assert result.ranking == (MARKUP, "007", "good") and result.flagged == ("007",)
    assert result.report_file.read_text(encoding="utf-8").count("<article") == 1


def test_masks_from_elsewhere_need_neither_labels_nor_a_run(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes()).add("b", two_cubes())
    cohort.add("empty", 0 * two_cubes()).add("lost", None)
    (tmp_path / "0" / "fat.nii.gz").unlink()
    result = report(cohort.masks, cohort.manifest)
    html = result.report_file.read_text(encoding="utf-8")
    assert result.ranking[0] == "empty" and set(result.failures) == {"a", "lost"}
    assert html.count("<article") == 2 and "lost.nii.gz is missing" in html
    assert "<svg" not in html

"""Opening the report in Chromium and in Firefox, and doing what a reviewer does."""

import csv
import os
import shutil
import time

import pytest
from playwright.sync_api import sync_playwright

from hqrf.io.tables import unescape
from hqrf.review.report import report
from tests.support.cohort import Cohort, two_cubes
from tests.support.histories import as_predicted

MARKUP = "=<img src=x onerror=alert(1)>\"Müller\", & 'x' $title"
CLASSES = {1: "<i>bone", 2: "__proto__", 3: "nowhere"}
PROGRAMS = {
    "chromium": ["chromium", "chromium-browser", "google-chrome"],
    "firefox": ["firefox-esr", "firefox"],
}


@pytest.fixture(scope="module", params=PROGRAMS)
def browser(request, tmp_path_factory):
    name = request.param
    if not (program := next(filter(None, map(shutil.which, PROGRAMS[name])), None)):
        if os.environ.get("CI"):
            pytest.fail(f"no {name} on PATH, and CI must test the report")
        pytest.skip(f"no {name} on PATH")
    with sync_playwright() as playwright:
        launched = playwright[name].launch(
            executable_path=program,
            channel="moz-firefox" if name == "firefox" else None,  # not Playwright's own build
            downloads_path=(downloads := tmp_path_factory.mktemp("downloads")),
        )
        launched.downloads = downloads
        yield launched
        launched.close()


@pytest.fixture
def tab(browser):
    """A small offline tab. It and its siblings must end without errors or requests."""
    context = browser.new_context(offline=True, viewport={"width": 1280, "height": 650})
    context.set_default_timeout(15_000)
    errors, requests = [], []
    context.on("weberror", lambda error: errors.append(error.error))
    context.on("console", lambda message: errors.append(message.text))
    context.on("request", lambda request: requests.append(request.url))
    yield context.new_page()
    context.close()
    assert not [error for error in errors if "willReadFrequently" not in str(error)]
    assert all(url.startswith(("data:", "blob:")) or "report.html" in url for url in requests)


def make_cohort(root):
    """Ranked MARKUP, 007, good."""
    cohort = Cohort(root)
    for name, shift, split in [("good", 0, "val"), (MARKUP, 3, "test"), ("007", 1, "test")]:
        cohort.add(name, two_cubes(shift), two_cubes(), split=split)
        as_predicted(
            cohort.masks,
            name,
        )
    cohort.record_run(CLASSES)
    return cohort


def show(tab, cohort, **options):
    """Make the report anew and open it at its first case."""
    page = report(cohort.masks, cohort.manifest, **{"pictures": 0, "jobs": 1} | options)
    visit(tab, page.report_file)
    return page


def visit(tab, path):
    tab.goto("about:blank")
    tab.goto(path.as_uri())
    tab.wait_for_selector("#classes th", state="attached")


def reload(tab):
    tab.reload()
    tab.wait_for_selector("#classes th", state="attached")


def press(tab, keys):
    for key in keys.split():
        tab.keyboard.press({">": "ArrowRight", "<": "ArrowLeft"}.get(key, key))


def column(tab, heading, table="cases"):
    number = tab.locator(f"#{table} th").all_text_contents().index(heading) + 1
    return tab.locator(f"#{table} td:nth-child({number})").all_text_contents()


def download(tab, path):
    """Watch the folder of downloads, as Firefox sends no event."""
    folder = tab.context.browser.downloads
    tab.click("#download")
    for _ in range(300):
        files = list(folder.iterdir())
        if len(files) == 1 and files[0].suffix in ("", ".csv") and files[0].stat().st_size:
            break
        tab.wait_for_timeout(50)
    files[0].replace(path)
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = [{key: unescape(cell) for key, cell in row.items()} for row in csv.DictReader(file)]
    return {(row["case"], row["name"]): (row["verdict"], row["note"]) for row in rows}


def dated(path, seconds_from_now):
    os.utime(path, (time.time() + seconds_from_now,) * 2)
    return path


def write_qc(cohort, rows, seconds_from_now):
    path = cohort.root / "given.csv"
    path.write_text(f"case,name,verdict,note\n{rows}\n", encoding="utf-8")
    return dated(path, seconds_from_now)

"""Opening a page in Chromium and in Firefox, and doing what a person does."""

import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from hqrf.review.report import report
from tests.support.cohort import Cohort, two_cubes
from tests.support.histories import as_predicted

MARKUP = "=<img src=x onerror=alert(1)>\"Müller\", & 'x' $title"
CLASSES = {1: "<i>bone", 2: "__proto__", 3: "nowhere"}
HARMLESS = re.compile("willReadFrequently|Failed to load resource")  # as a refused request logs
PROGRAMS = {
    "chromium": ["chromium", "chromium-browser", "google-chrome"],
    "firefox": ["firefox-esr", "firefox"],
}


@pytest.fixture(scope="module", params=PROGRAMS)
def browser(request, tmp_path_factory):
    name = request.param
    if not (program := next(filter(None, map(shutil.which, PROGRAMS[name])), None)):
        if os.environ.get("CI"):
            pytest.fail(f"no {name} on PATH, and CI must test the pages")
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
def new_tab(browser):
    """Opens small tabs, which must end without errors, and without asking any other server."""
    contexts, errors, requests = [], [], []

    def open_tab(**options):
        context = browser.new_context(**{"viewport": {"width": 1280, "height": 650}} | options)
        context.set_default_timeout(60_000)
        context.on("weberror", lambda error: errors.append(error.error))
        context.on("console", lambda message: errors.append(message.text))
        context.on("request", lambda request: requests.append(request.url))
        contexts.append(context)
        return context.new_page()

    expect.set_options(timeout=60_000)
    yield open_tab
    for context in contexts:
        context.close()
    assert not [error for error in errors if not HARMLESS.search(str(error))]
    assert all(url.startswith(("data:", "blob:", "file:", "http://127.0.0.1:")) for url in requests)


@pytest.fixture
def tab(new_tab):
    return new_tab()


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
    expect(tab.locator("#case-name")).not_to_be_empty()


def view(tab, name):
    tab.click(f"#views [value={name}]")


def press(tab, keys):
    for key in keys.split():
        tab.keyboard.press({">": "ArrowRight", "<": "ArrowLeft"}.get(key, key))


def column(tab, heading, table="cases"):
    number = tab.locator(f"#{table} th").all_text_contents().index(heading) + 1
    return tab.locator(f"#{table} td:nth-child({number})").all_text_contents()


def download(tab, button, path):
    """Watch the folder of downloads, as Firefox sends no event."""
    folder = tab.context.browser.downloads
    tab.click(button)
    for _ in range(1200):
        files = list(folder.iterdir())
        if len(files) == 1 and files[0].suffix in ("", path.suffix) and files[0].stat().st_size:
            return files[0].replace(path)
        tab.wait_for_timeout(50)
    pytest.fail("nothing was downloaded")


# The box around the canvas's pixels that pass a test, in the page's coordinates.
_FIND = """canvas => {
  const [{ width, height }, rect] = [canvas, canvas.getBoundingClientRect()];
  const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
  let [left, top, right, bottom] = [Infinity, Infinity, 0, 0];
  for (let at = 0; at < width * height; at++) {
    const [r, g, b] = [data[4 * at], data[4 * at + 1], data[4 * at + 2]];
    const [x, y] = [at % width, Math.floor(at / width)];
    if (!(TEST)) continue;
    [left, top] = [Math.min(left, x), Math.min(top, y)];
    [right, bottom] = [Math.max(right, x + 1), Math.max(bottom, y + 1)];
  }
  const across = x => rect.left + (x * rect.width) / width;
  const down = y => rect.top + (y * rect.height) / height;
  return right ? [across(left), down(top), across(right), down(bottom)] : null;
}"""
ORANGE = "r > 250 && g === 153 && b === 34"


def find_pixels(tab, test):
    """Left, top, right and bottom of the picture's pixels for which JavaScript's `test` holds."""
    tab.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return tab.locator("#picture").evaluate(_FIND.replace("TEST", test))

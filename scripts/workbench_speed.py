"""How quickly the workbench answers in Chromium, as shares of a scan's warm prediction.

python scripts/workbench_speed.py DATA OUT
"""

import json
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import benchmark
import harness
import numpy as np
from harness import print_header, print_row
from playwright.sync_api import Page, expect, sync_playwright

from hqrf.cli.process import prepare_process
from hqrf.io.images.volumes import LabelMap, read_labels

REPEATS, VISITS = 5, (10, 50, 100)
# Milliseconds from the next `kind` of event until a text matches, and the screen has been drawn.
WATCH = """([kind, id, pattern, before]) => { window.watched = new Promise(done => {
  addEventListener(kind, () => {
    const [start, node] = [performance.now(), document.getElementById(id)];
    let hasBegun = !before;
    const observer = new MutationObserver(() => {
      hasBegun ||= node.textContent.startsWith(before);
      if (!hasBegun || !new RegExp(pattern).test(node.textContent)) return;
      observer.disconnect();
      requestAnimationFrame(() => setTimeout(() => done(performance.now() - start)));
    });
    observer.observe(node, { childList: true });
  }, { once: true, capture: true });
}); }"""


@contextmanager
def opened(config: Path) -> Iterator[tuple[Page, int, float]]:
    """A tab on a new server, that server's process ID, and the seconds until it said what to do."""
    command = [sys.executable, "-m", "hqrf", "open", config, "--port", "0", "--no-browser"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1280, "height": 650})
        tab.set_default_timeout(600_000)
        start, quiet = time.perf_counter(), subprocess.DEVNULL
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=quiet, text=True) as server:
            try:
                tab.goto(server.stdout.readline().strip())
                tab.wait_for_selector("#next-title:not(:empty)")
                yield tab, server.pid, time.perf_counter() - start
            finally:
                server.kill()


def timed(tab: Page, act: Callable[[], None], *watched: str) -> float:
    tab.evaluate(WATCH, watched)
    act()
    return tab.evaluate("window.watched") / 1000


def rest(tab: Page, seconds: float) -> None:
    """Wait until all is saved, estimated and measured, as while a person looks at a slice."""
    tab.wait_for_timeout(1000 * seconds)
    expect(tab.locator("#activity")).to_be_empty()
    tab.wait_for_selector("#structures:not(.outdated) td:nth-child(2):not(:empty)")


def drag(tab: Page, x: float, y: float, length: float) -> None:
    tab.mouse.move(x, y)
    tab.mouse.down()
    tab.mouse.move(x + length, y + length / 3, steps=8)
    tab.mouse.up()


def on_a_structure(tab: Page, truth: LabelMap, place: int) -> tuple[float, float]:
    """Where on the screen a labelled voxel of an axial slice lies."""
    stage, plane = tab.locator("#picture").bounding_box(), truth.values[::-1, ::-1, place]
    size, voxels = np.array([stage["width"], stage["height"]]), np.argwhere(plane)
    spacing = np.array(truth.geometry.spacing_mm[:2])
    from_middle = (voxels[len(voxels) // 4] - np.divide(plane.shape, 2)) * spacing
    x, y = size / 2 + from_middle * min(size / (spacing * plane.shape))
    return stage["x"] + x, stage["y"] + y


def correct_slice(tab: Page, row: dict[str, object]) -> None:
    """Give every class its true outline on the axial slice that is shown."""
    truth, number = read_labels(row["labels"]), int(tab.get_attribute("#strip", "aria-valuenow"))
    place, areas = truth.geometry.slice_number(2, number), []
    pixels = truth.values[::-1, ::-1, place].T.ravel()
    for value in np.unique(pixels).tolist():
        ends = np.flatnonzero(np.diff(np.r_[False, pixels == value, False])).reshape(-1, 2)
        areas.append({"value": value, "runs": [[a, b - a] for a, b in ends.tolist()]})
    edit = {"kind": "paint", "axis": 2, "place": place, "areas": areas}
    body = json.dumps({"case": row["case"], "edit": edit})
    tab.evaluate("body => fetch('api/edit', { method: 'POST', body }).then(r => r.text())", body)
    rest(tab, 4)


def warm_prediction(model: Path, manifest: Path, masks: Path) -> float:
    import hqrf

    loaded, seconds = hqrf.load_model(model), []
    for _ in range(3):
        shutil.rmtree(masks, ignore_errors=True)
        start = time.perf_counter()
        hqrf.predict(loaded, manifest, masks)
        seconds.append(time.perf_counter() - start)
    return min(seconds[1:])


def editing(title: str, model: Path, row: dict[str, object], folder: Path) -> None:
    """Jump to slices, make strokes that spread, and confirm three corrected slices."""
    manifest = harness.write_rows(folder / "cases.csv", [row | {"labels": "", "split": ""}])
    prediction = warm_prediction(model, manifest, folder / "masks")
    with opened(harness.write_config(folder, manifest)) as (tab, _, _):
        tab.click("#views [value=draw]")
        rest(tab, 5)
        tab.select_option("#plane", label="axial")
        tab.locator("#plane").blur()
        strip, truth = tab.locator("#strip").bounding_box(), read_labels(row["labels"])
        count, filled = truth.values.shape[2], np.flatnonzero(truth.values.any(axis=(0, 1)))
        drawn = (np.quantile(filled, (0.3, 0.7, 0.5), method="nearest") + 0.5) / count

        def go_to(share: float) -> float:
            place = strip["x"] + share * strip["width"], strip["y"] + 9
            tab.wait_for_timeout(300)
            return timed(tab, lambda: tab.mouse.click(*place), "pointerdown", "slice-name", "", "")

        slices = [go_to(share) for share in (0.03, 0.97, 0.2, 0.78, drawn[1])]  # not yet fetched
        strokes, estimates = [], []
        x, y = on_a_structure(tab, truth, int(drawn[1] * count))
        tab.keyboard.press("s")
        for number in range(REPEATS):
            tab.keyboard.press("w")
            watched = "pointerup", "saved", "Saved", "Saving"
            strokes.append(timed(tab, lambda n=number: drag(tab, x, y + 6 * n, 20), *watched))
            rest(tab, 1)
        for share in drawn:
            go_to(share)
            correct_slice(tab, row)
            watched = "keydown", "activity", "^$", "Estimating"
            estimates.append(timed(tab, lambda: tab.keyboard.press("Enter"), *watched))
            rest(tab, 1)
    shares = (
        f"{own:.2f} s, {own / prediction:.3f}"
        for own in (median(slices), median(strokes), max(estimates))
    )
    print_row([title, f"{prediction:.1f} s", *shares])


def resident_gb(process: int) -> float:
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmRSS")) * 1024 / 1e9


def cohorts(row: dict[str, object], masks: Path, output: Path) -> None:
    """Open studies in which every case has a copy of one scan's predicted mask and history."""
    print_header(
        "Cases",
        "Until the first step shows",
        "Until a scan shows",
        *(f"Memory after {count} scans" for count in VISITS),
    )
    for count in (20, 2000):
        folder = output / f"cohort-{count}"
        shutil.rmtree(folder, ignore_errors=True)
        rows = [row | {"case": f"s{n}", "labels": "", "split": ""} for n in range(count)]
        config = harness.write_config(folder, harness.write_rows(folder / "cases.csv", rows))
        for one in rows:
            history = Path("records", "history")
            shutil.copytree(
                masks / history / row["case"] / "0001",
                folder / "masks" / history / one["case"] / "0001",
            )
            shutil.copy(
                next(masks.glob(f"records/masks/{row['case']}.*")),
                folder / "masks" / f"{one['case']}.nii.gz",
            )
        shutil.copy(masks / "run.json", folder / "masks")
        first, scans, memory = [], [], [""] * len(VISITS)
        for repeat in range(REPEATS):
            with opened(config) as (tab, server, seconds):
                first.append(seconds)
                start = time.perf_counter()
                tab.click("#views [value=draw]")
                tab.wait_for_selector("#picture[aria-label]")
                scans.append(time.perf_counter() - start)
                if count > VISITS[-1] and not repeat:
                    memory = visit_scans(tab, server)
        print_row([count, f"{median(first):.2f} s", f"{median(scans):.2f} s", *memory])


def visit_scans(tab: Page, server: int) -> list[str]:
    tab.click("#views [value=review]")
    tab.wait_for_selector("#case-facts:has-text(' of ')")
    memory = []
    for _ in range(VISITS[-1]):
        name = tab.text_content("#case-name")
        tab.keyboard.press("ArrowRight")
        if tab.text_content("#case-name") == name:
            tab.keyboard.press("ArrowLeft")
        tab.wait_for_selector("#slice-name:not(:empty)")
        memory.append(resident_gb(server))
    return [f"{np.max(memory[at - 5 : at]):.2f} GB" for at in VISITS]


def main() -> None:
    prepare_process()
    expect.set_options(timeout=600_000)
    options = harness.part_options(__doc__)
    thigh, output = options.data / "thigh" / "cases.csv", options.output.absolute() / "workbench"
    phantoms = benchmark.phantoms(output / "phantoms", 3, 1, benchmark.PAPER_SHAPE)
    body = benchmark.whole_body(output / "body", phantoms)
    for name, manifest in (("thigh", thigh), ("phantom", phantoms)):
        if not (output / f"{name}-model" / "model.pkl").exists():
            benchmark.train(output / f"{name}-model", manifest)
    print_header("Scan", "Prediction", "Another slice", "A stroke's answer", "The finished mask")
    (row,) = harness.read_rows(thigh, "test")
    editing("`thigh`", output / "thigh-model" / "model.pkl", row, output / "thigh-study")
    model, (whole,) = output / "phantom-model" / "model.pkl", harness.read_rows(body)
    editing("Whole-body phantom", model, whole, output / "body-study")
    warm_prediction(
        output / "thigh-model" / "model.pkl", output / "thigh-study/cases.csv", output / "one"
    )
    cohorts(row, output / "one", output)


if __name__ == "__main__":
    main()

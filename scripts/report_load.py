"""How long Chromium takes to open the report of 2,000 cases and 100 classes.

    python scripts/report_load.py OUT CASES.csv [--labelled] [--repeats N]

The 200 cases with pictures repeat the labelled scans of CASES.csv, so that the page has a true
size. The others are tiny, and hold every class. With --labelled, all have reference labels. Only
hqrf's public interface is used, so PYTHONPATH can point to another release. A page that is already
in OUT is measured again.
"""

import argparse
import csv
import shutil
import statistics
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from playwright.sync_api import sync_playwright

import hqrf

N_CASES, N_PICTURED, N_CLASSES = 2000, 200, 100
TINY = (20, 20, 10)
PAINTED = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"


def save(path: Path, array: np.ndarray) -> Path:
    nib.save(nib.Nifti1Image(array, np.diag([2.0, 2.0, 5.0, 1.0])), path)
    return path


def build(out: Path, manifest: Path, is_labelled: bool) -> Path:
    with manifest.open(encoding="utf-8") as file:
        real = [
            {
                key: (manifest.parent / cell).absolute()
                for key, cell in row.items()
                if ".nii" in cell
            }
            for row in csv.DictReader(file)
            if row["labels"]
        ]
    masks, rng = out / "masks", np.random.default_rng(0)
    masks.mkdir(parents=True, exist_ok=True)
    truth = rng.integers(0, N_CLASSES + 1, TINY).astype(np.uint8)
    tiny = {key: save(out / f"{key}.nii.gz", rng.random(TINY, np.float32)) for key in real[0]}
    save(tiny["labels"], truth)
    rows = []
    for index in range(N_CASES):
        name = f"s{index:04}"
        files, mask = real[index % len(real)], masks / f"{name}.nii.gz"
        if index < len(real):
            labels = nib.load(files["labels"])
            shifted = np.roll(np.asarray(labels.dataobj), 4, axis=0)
            nib.save(nib.Nifti1Image(shifted, labels.affine, labels.header), mask)
        elif index < N_PICTURED:
            shutil.copyfile(masks / f"s{index % len(real):04}.nii.gz", mask)
        else:
            files = tiny
            save(mask, truth * (rng.random(TINY) > 0.03))
        row = {"case": name, **files, "site": f"site {index % 5}"}
        rows.append(row if is_labelled else row | {"labels": ""})
    with (out / "cases.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return hqrf.report(masks, out / "cases.csv", pictures=N_PICTURED, jobs=1).report_file


def load(page: Path) -> tuple[float, float]:
    """Seconds until all is loaded and painted, and the CPU seconds of all Chromium's processes."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab, session = browser.new_page(), browser.new_browser_cdp_session()

        def cpu_s() -> float:
            return sum(
                p["cpuTime"] for p in session.send("SystemInfo.getProcessInfo")["processInfo"]
            )

        tab.wait_for_timeout(1000)  # for the browser's own start to end
        cpu_before, before = cpu_s(), time.perf_counter()
        tab.goto(page.absolute().as_uri(), timeout=0)
        tab.wait_for_selector("#picture[aria-label]", timeout=0)
        tab.evaluate(PAINTED)
        return time.perf_counter() - before, cpu_s() - cpu_before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--labelled", action="store_true")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    page = arguments.out / "masks" / "report.html"
    if not page.exists():
        page = build(arguments.out.absolute(), arguments.cases, arguments.labelled)
    loads = [load(page) for _ in range(arguments.repeats)]
    wall_s, cpu_s = map(statistics.median, zip(*loads, strict=True))
    print(f"{page.stat().st_size / 1e6:.0f} MB, loaded in {wall_s:.1f} s with {cpu_s:.1f} s of CPU")


if __name__ == "__main__":
    main()

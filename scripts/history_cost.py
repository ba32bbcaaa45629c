"""What the cases' histories cost: `measure` against the last release, and opening one case."""

import os
import shutil
import time
from pathlib import Path
from statistics import median

import against_release
import harness
import nibabel
import numpy as np

import hqrf

RELEASE = "57849ea"
N_CASES, N_FEW, N_RUNS = 2000, 20, 3


def cohort(data: Path, folder: Path) -> tuple[Path, Path]:
    """A config for three `hippocampus` scans, and a manifest that repeats the set's scans."""
    rows = harness.read_rows(data / "hippocampus/cases.csv")
    training = harness.write_rows(folder / "training.csv", rows[:3])
    config = harness.write_config(folder, training, cascade={"atlases": 0, "trees": 2})
    many = [{"case": f"c{n}", "t1": rows[n % len(rows)]["t1"]} for n in range(N_CASES)]
    return config, harness.write_rows(folder / "cases.csv", many)


def cpu_seconds(checkout: Path, *arguments: object) -> float:
    os.environ["PYTHONPATH"] = str(checkout)
    before = sum(os.times()[2:4])
    against_release.hqrf(*arguments)
    return sum(os.times()[2:4]) - before


def correct(masks: Path, n_cases: int = N_CASES) -> None:
    """Change one mask in twenty."""
    for number in range(0, n_cases, 20):
        image = nibabel.load(path := masks / f"c{number}.nii.gz")
        nibabel.save(nibabel.Nifti1Image(np.roll(image.dataobj, 1, 0), image.affine), path)


def opening_seconds(masks: Path) -> float:
    def once() -> float:
        start = time.perf_counter()
        hqrf.history(masks, "c0")
        return time.perf_counter() - start

    return median(once() for _ in range(200))


def main() -> None:
    options = harness.part_options(__doc__)
    output = options.output.absolute() / "history"
    shutil.rmtree(output, ignore_errors=True)
    config, manifest = cohort(options.data.absolute(), output)
    old, new = against_release.unpack(output / "source", RELEASE), against_release.THIS
    cpu_seconds(old, "train", config)
    for checkout, masks in ((old, "old"), (new, "new")):
        cpu_seconds(checkout, "predict", output / "model.pkl", manifest, "-o", output / masks)
        correct(output / masks)
    shutil.copytree(output / "old", output / "upgraded")

    runs = {"old": old, "new": new, "upgraded": new}
    seconds: dict[str, list[float]] = {masks: [] for masks in runs}
    for _ in range(N_RUNS):  # they take turns, so that they meet the same load
        for masks, checkout in runs.items():
            arguments = ("measure", output / masks, manifest, "-o", output / f"{masks}.csv")
            seconds[masks].append(cpu_seconds(checkout, *arguments))
    theirs = median(seconds["old"])
    harness.print_header(f"`measure`, {N_CASES:,} cases; CPU time", RELEASE, "This", "Ratio")
    for title, masks in (("Each release's own masks", "new"), (f"{RELEASE}'s masks", "upgraded")):
        ours = median(seconds[masks])
        harness.print_row([title, f"{theirs:.1f} s", f"{ours:.1f} s", f"{theirs / ours:.2f}×"])

    few = harness.write_rows(output / "few.csv", harness.read_rows(manifest)[:N_FEW])
    cpu_seconds(new, "predict", output / "model.pkl", few, "-o", output / "few")
    correct(output / "few", N_FEW)
    times = [opening_seconds(output / masks) for masks in ("few", "new")]
    harness.print_header("Opening one case, among", str(N_FEW), f"{N_CASES:,}", "Ratio")
    harness.print_row(
        ["", *(f"{1000 * one:.2f} ms" for one in times), f"{times[1] / times[0]:.2f}×"]
    )


if __name__ == "__main__":
    main()

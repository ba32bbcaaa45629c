"""Whole commands against the second release, which is unpacked from this clone's history."""

import os
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from statistics import median

import harness

RELEASE = "0aa2020"
THIS = Path(__file__).absolute().parents[1]

Work = Callable[[Path], harness.Cost]
"""Runs a command with its output in the given folder."""


def unpack(folder: Path, commit: str = RELEASE) -> Path:
    archive = folder.with_suffix(".tar")
    subprocess.run(["git", "-C", THIS, "archive", "-o", archive, commit, "hqrf"], check=True)
    shutil.unpack_archive(archive, folder, filter="data")
    return folder


def hqrf(*arguments: object) -> harness.Cost:
    """The hqrf of ``PYTHONPATH``, and not that of the working folder."""
    return harness.run("-P", "-m", "hqrf", *arguments)


def predict(rows: list[dict[str, object]], n_scans: int) -> Work:
    """Each release trains its own model, once, and then segments the last `n_scans` rows."""

    def work(folder: Path) -> harness.Cost:
        splits = ["train"] * (len(rows) - n_scans) + ["test"] * n_scans
        own = [row | {"split": split} for row, split in zip(rows, splits, strict=True)]
        manifest = harness.write_rows(folder / "cases.csv", own)
        if not (folder / "model.pkl").exists():
            hqrf("train", harness.write_config(folder, manifest))
        shutil.rmtree(masks := folder / "masks", ignore_errors=True)
        return hqrf("predict", folder / "model.pkl", manifest, "--split", "test", "-o", masks)

    return work


def first_demo(folder: Path) -> harness.Cost:
    shutil.rmtree(folder, ignore_errors=True)
    os.environ["NUMBA_CACHE_DIR"] = str(folder / "compiled")
    try:
        return hqrf("demo", folder / "demo")
    finally:
        del os.environ["NUMBA_CACHE_DIR"]


def measure_sides(manifest: Path) -> Work:
    def work(folder: Path) -> harness.Cost:
        folder.mkdir(parents=True, exist_ok=True)
        for row in harness.read_rows(manifest):
            shutil.copyfile(str(row["labels"]), folder / f"{row['case']}.nii.gz")
        return hqrf("measure", folder, manifest, "--split-sides", "-o", folder / "sides.csv")

    return work


def main() -> None:
    options = harness.part_options(__doc__)
    output, data = options.output.absolute() / "release", options.data
    shutil.rmtree(output, ignore_errors=True)
    output.mkdir(parents=True)
    checkouts = {RELEASE: unpack(output / "source"), "This": THIS}
    chaos = [harness.read_rows(data / "chaos/cases.csv", split) for split in ("train", "test")]
    works = [
        ("One `chaos` scan", predict(chaos[0] + chaos[1][:1], 1), 5),
        ("One `thigh` scan", predict(harness.read_rows(data / "thigh/cases.csv"), 1), 3),
        ("The first `demo`", first_demo, 1),
        ("`measure --split-sides`, 200 scans", measure_sides(data / "hippocampus/cases.csv"), 3),
    ]
    harness.print_header("Whole process", *checkouts, "Ratio")
    for number, (title, work, n_runs) in enumerate(works):
        seconds: dict[str, list[float]] = {name: [] for name in checkouts}
        for _ in range(n_runs):  # the two take turns, so that they meet the same load
            for name, checkout in checkouts.items():
                os.environ["PYTHONPATH"] = str(checkout)
                seconds[name].append(work(output / name / str(number)).seconds)
        theirs, ours = map(median, seconds.values())
        harness.print_row([title, f"{theirs:.1f} s", f"{ours:.1f} s", f"{theirs / ours:.2f}×"])


if __name__ == "__main__":
    main()

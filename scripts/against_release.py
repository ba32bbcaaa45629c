"""Prediction against the last release, which is unpacked from this clone's history."""

import os
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from statistics import median

import harness

RELEASE = "57849ea"
N_RUNS = 3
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


def main() -> None:
    options = harness.part_options(__doc__)
    output, data = options.output.absolute() / "release", options.data
    shutil.rmtree(output, ignore_errors=True)
    output.mkdir(parents=True)
    checkouts = {RELEASE: unpack(output / "source"), "This": THIS}
    chaos, acdc = (
        [harness.read_rows(data / name / "cases.csv", split) for split in ("train", "test")]
        for name in ("chaos", "acdc")
    )
    works = [
        (f"{len(test)} `{name}` scans", predict(train + test, len(test)))
        for name, (train, test) in (("chaos", chaos), ("acdc", acdc))
    ]
    harness.print_header("Whole process", *checkouts, "Ratio")
    for number, (title, work) in enumerate(works):
        seconds: dict[str, list[float]] = {name: [] for name in checkouts}
        for _ in range(N_RUNS):  # the two take turns, so that they meet the same load
            for name, checkout in checkouts.items():
                os.environ["PYTHONPATH"] = str(checkout)
                seconds[name].append(work(output / name / str(number)).seconds)
        theirs, ours = map(median, seconds.values())
        harness.print_row([title, f"{theirs:.1f} s", f"{ours:.1f} s", f"{theirs / ours:.2f}×"])


if __name__ == "__main__":
    main()

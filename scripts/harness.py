"""What the benchmarks share: configs for the public data, and whole processes with their cost."""

import argparse
import csv
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np

from hqrf.study.cohorts.cases import read_cases


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_gb: float
    core_seconds: float = 0.0

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.peak_gb:.2f} GB"


def run(*command: object, cores: int | None = None) -> Cost:
    """Run Python with these arguments, on the first `cores` of this process's cores."""
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, command)],
        stdout=subprocess.DEVNULL,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": ""},  # as after an install
        preexec_fn=lambda: os.sched_setaffinity(0, chosen),
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(map(str, command))}")
    seconds = time.perf_counter() - start
    return Cost(seconds, usage.ru_maxrss * 1024 / 1e9, usage.ru_utime + usage.ru_stime)


def part_options(description: str) -> argparse.Namespace:
    """The arguments with which benchmark.py starts a part that has a script of its own."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that holds chaos/cases.csv")
    parser.add_argument("output", type=Path)
    return parser.parse_args()


def hqrf(*arguments: object, cores: int | None = None) -> Cost:
    return run("-m", "hqrf", *arguments, cores=cores)


def write_config(folder: Path, manifest: Path, **settings: object) -> Path:
    """A config that gives the data, its channels, `folder` as the output, and `settings`."""
    keys = {"data": str(manifest.absolute()), "channels": read_cases(manifest).channels}
    folder.mkdir(parents=True, exist_ok=True)
    config = folder / "config.yaml"
    config.write_text(json.dumps({**keys, "output": ".", **settings}, indent=1))
    return config


def write_rows(manifest: Path, rows: Sequence[dict[str, object]]) -> Path:
    manifest.parent.mkdir(parents=True, exist_ok=True)
    with manifest.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return manifest


def read_rows(manifest: Path, split: str | None = None) -> list[dict[str, object]]:
    """A manifest's rows with absolute paths."""
    return [
        {
            "case": case.name,
            **dict(zip(case.channels, case.images, strict=True)),
            "labels": case.labels,
            "split": case.split,
        }
        for case in read_cases(manifest).select(split)
    ]


def dice_on_test(masks: Path, manifest: Path) -> list[float]:
    """Each foreground class's mean Dice over the test cases."""
    hqrf("evaluate", masks, manifest, "--split", "test")
    summary = json.loads((masks / "summary.json").read_text())
    return [scores["Dice"] for scores in summary["mean"].values()]


def slice_axis(image: nibabel.Nifti1Image) -> int:
    """The axis of the thickest slices, or the last of equal ones."""
    return 2 - int(np.argmax(np.round(image.header.get_zooms()[2::-1], 2)))


def data_sets(data: Path, names: Sequence[str] = ()) -> list[Path]:
    """The manifest of each labelled data set in a folder, or of those named."""
    found = [m for m in sorted(data.glob("*/cases.csv")) if not names or m.parent.name in names]
    found = [m for m in found if any(case.labels for case in read_cases(m).cases)]
    return found or sys.exit(f"{data} holds no such folder with a cases.csv.")


def print_row(cells: Iterable[object]) -> None:
    """One row of a Markdown table."""
    texts = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def print_header(*titles: str) -> None:
    print()
    print_row(titles)
    print_row(["---"] * len(titles))

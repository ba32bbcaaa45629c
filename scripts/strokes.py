"""Dice against the number of strokes, their cost, and masks and models from people's scribbles.

Models and masks that are in the output folder already are used again.
"""

import argparse
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import harness
import nibabel
import numpy as np
from finishing import STUDIES, Subject, subjects_of
from scipy import ndimage
from simulated_users import HABITS, Corrector

import hqrf
from hqrf.core.arrays import IGNORE
from hqrf.methods.strokes.scribbles import label_scribbles
from hqrf.methods.strokes.spreading import spread_stroke

COUNTS = (0, 5, 10, 20, 40)
SCRIBBLED, FILE_BACKGROUND = "acdc", 255


@dataclass(frozen=True)
class Arrays:
    """A case with its axes towards R, A, S, and class indices for labels."""

    channels: np.ndarray
    spacing_mm: tuple[float, ...]
    truth: np.ndarray
    mask: np.ndarray

    @classmethod
    def of(cls, subject: Subject) -> "Arrays":
        truth, mask = map(turned, (nibabel.load(subject.row["labels"]), subject.mask))
        values = np.union1d(truth, mask)
        indices = (np.searchsorted(values, one).astype(np.uint8) for one in (truth, mask))
        channels = np.array([turned(one) for one in subject.images.values()], np.float32)
        return cls(channels, spacing_of(subject.mask), *indices)


def turned(image: nibabel.Nifti1Image) -> np.ndarray:
    return np.ascontiguousarray(nibabel.as_closest_canonical(image).dataobj)


def spacing_of(image: nibabel.Nifti1Image) -> tuple[float, ...]:
    return tuple(map(float, nibabel.as_closest_canonical(image).header.get_zooms()))


def scores(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    """``[Dice or error of volume, class]``."""
    parts = (truth[truth > 0], found[found > 0], truth[(truth == found) & (truth > 0)])
    counts = np.array([np.bincount(one, minlength=256) for one in parts])
    wanted, got, shared = counts[:, counts[0] > 0]
    return np.array([2 * shared / (wanted + got), np.abs(got / wanted - 1)])


def correct(case: Arrays, tool: str, count: int, habit: str = "tidy") -> tuple[np.ndarray, list]:
    """The mean scores at each of the `COUNTS` up to `count`, and each spread's CPU seconds."""
    axis = 2 - int(np.argmax(np.round(case.spacing_mm[::-1], 2)))

    def slices(volume: np.ndarray) -> np.ndarray:
        return np.moveaxis(volume, axis, 0)

    mask, tried, found, seconds = case.mask.copy(), np.zeros(case.mask.shape, bool), [], []
    user = Corrector(slices(case.truth).copy(), np.random.default_rng(0))
    for number in range(count + 1):
        if number in COUNTS:
            found.append(scores(case.truth, mask).mean(axis=1))
        if number == count or not (drawn := user.next_stroke(slices(mask), slices(tried), habit)):
            continue
        (z, line, index), stroke = drawn, np.zeros_like(tried)
        slices(stroke)[z] = line
        if tool == "brush":
            slices(mask)[z][ndimage.binary_dilation(line) & ~slices(tried)[z]] = index
        elif tool == "exact":
            error = (user.truth[z] == index) & (slices(mask)[z] != index)
            slices(mask)[z][ndimage.binary_propagation(line, mask=error)] = index
        else:
            start = time.process_time()
            mask = spread_stroke(case.channels, case.spacing_mm, mask, stroke, index, tried)
            seconds.append(time.process_time() - start)
        tried |= stroke
    return np.array(found), seconds


def cell(dice: float, error: float) -> str:
    return f"{dice:.3f}, {error:.1%}"


def by_count(name: str, subjects: list[Subject], _: Path) -> Iterator[list[object]]:
    cases = list(map(Arrays.of, subjects))
    for tool in ("brush", "spread", "exact"):
        found = np.array([correct(case, tool, COUNTS[-1])[0] for case in cases])
        worst = (found[:, COUNTS.index(20), 0] - found[:, 0, 0]).min()
        means = (cell(*one) for one in found.mean(axis=0))
        yield [f"{name} ({len(cases)})", tool, *means, f"{worst:+.3f}"]


def by_habit(name: str, subjects: list[Subject], _: Path) -> Iterator[list[object]]:
    cases, cells = list(map(Arrays.of, subjects)), []
    for habit in HABITS[1:]:
        brush, spread = (
            np.mean([correct(case, tool, 20, habit)[0][-1, 0] for case in cases])
            for tool in ("brush", "spread")
        )
        cells.append(f"{spread:.3f} ({brush:.3f})")
    yield [name, *cells]


def cost(name: str, subjects: list[Subject], folder: Path) -> Iterator[list[object]]:
    """CPU time in this process, on one core, after a first run of both."""
    model_file = subjects[0].mask_file.parents[1] / "model.pkl"
    if not model_file.exists():  # the masks are cross-validated, which keeps no model
        model_file = trained(folder / name, [one.row for one in subjects[-3:]])
    model, predictions, strokes = hqrf.load_model(model_file), [], []
    for one in (subjects[0], *subjects[:3]):
        images, start = one.images, time.process_time()
        model.segment(images, jobs=1)
        predictions.append(time.process_time() - start)
        strokes.append(correct(Arrays.of(one), "spread", 20)[1])
    ratios = np.concatenate(
        [np.divide(*pair) for pair in zip(strokes, predictions, strict=True)][1:]
    )
    times = (f"{1000 * np.mean(one):.0f} ms" for one in (predictions[1:], np.hstack(strokes[1:])))
    yield [name, *times, ratios.mean(), ratios.max()]


def trained(folder: Path, rows: list[dict[str, object]]) -> Path:
    if not (folder / "model.pkl").exists():
        manifest = harness.write_rows(folder / "cases.csv", rows)
        harness.hqrf("train", harness.write_config(folder, manifest))
    return folder / "model.pkl"


def from_scribbles(row: dict[str, object]) -> tuple[nibabel.Nifti1Image, np.ndarray]:
    """A case's true labels, and the labels that its scribbles give."""
    truth = nibabel.as_closest_canonical(nibabel.load(row["labels"]))
    marks = turned(nibabel.load(row["labels"].with_name("scribbles.nii.gz")))
    marks = np.where(marks == 0, IGNORE, marks * (marks != FILE_BACKGROUND)).astype(np.uint8)
    found = label_scribbles(turned(nibabel.load(row["cine"]))[None], spacing_of(truth), marks)
    return truth, found.labels


def scribbled_masks(manifest: Path) -> Iterator[list[object]]:
    for split in ("train", "test"):
        cases = map(from_scribbles, harness.read_rows(manifest, split))
        found = np.array([scores(turned(truth).astype(int), labels) for truth, labels in cases])
        dice = found[:, 0]
        by_class = ", ".join(f"{one:.3f}" for one in dice.mean(axis=0))
        yield [split, cell(*found.mean(axis=(0, 2))), by_class, dice.mean(axis=1).min()]


def scribbled_model(manifest: Path, folder: Path) -> Iterator[list[object]]:
    """The train cases' scribbles are finished and adopted, and the model is scored on test."""
    shutil.rmtree(folder, ignore_errors=True)
    rows, drawn = harness.read_rows(manifest, "train"), folder / "drawn"
    cases = harness.write_rows(folder / "cases.csv", [row | {"labels": ""} for row in rows])
    classes = {1: "label_1", 2: "label_2", 3: "label_3", FILE_BACKGROUND: "background"}
    config = harness.write_config(folder, cases, classes=classes)
    drawn.mkdir()
    for row in rows:
        shutil.copy(row["labels"].with_name("scribbles.nii.gz"), drawn / f"{row['case']}.nii.gz")
    harness.hqrf("finish", drawn, cases, "--config", config, "--strokes")
    harness.hqrf("adopt", drawn, cases, "--config", config)
    harness.hqrf("train", config)
    masks = folder / "masks"
    harness.hqrf("predict", folder / "model.pkl", manifest, "--split", "test", "-o", masks)
    dice = harness.dice_on_test(masks, manifest)
    yield ["scribbles", float(np.mean(dice)), ", ".join(f"{one:.3f}" for one in dice)]


def main() -> None:
    parts = {
        "counts": (by_count, ["Data (cases)", "Tool", *map(str, COUNTS), "Least gain at 20"]),
        "habits": (by_habit, ["20 strokes: spread (brush)", *HABITS[1:]]),
        "cost": (cost, ["Data", "Prediction", "Stroke", "Mean ratio", "Largest ratio"]),
    }
    everything = [*parts, "scribbles", "model"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds a folder with a cases.csv per data set")
    parser.add_argument("names", nargs="*", help="the studies to run; by default all")
    parser.add_argument("--parts", nargs="*", choices=everything, default=everything)
    parser.add_argument("--output", type=Path, default=Path("runs/finishing"))
    options = parser.parse_args()
    own_folder, manifest = options.output / "strokes", options.data / SCRIBBLED / "cases.csv"
    for part in options.parts:
        if part == "scribbles":
            harness.print_header("Scribbles", "Dice, error of volume", "By class", "Worst case")
            rows = scribbled_masks(manifest)
        elif part == "model":
            harness.print_header("Learnt from", "Dice on test", "By class")
            rows = scribbled_model(manifest, own_folder.absolute() / "scribbles")
        else:
            rows_of, titles = parts[part]
            harness.print_header(*titles)
            studies = (
                (n, subjects_of(options.data, n, options.output)) for n in options.names or STUDIES
            )
            rows = (row for name, own in studies for row in rows_of(name, list(own), own_folder))
        for row in rows:
            harness.print_row(row)


if __name__ == "__main__":
    main()

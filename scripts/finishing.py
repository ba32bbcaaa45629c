"""`finish` against the number of slices drawn, where drawing is simulated by copying labels.

Models and masks that are in the output folder already are used again.
"""

import argparse
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import habits
import harness
import nibabel
import numpy as np
from scipy import ndimage

import hqrf

# The usual gap between drawn slices, and the training scans if they are not all.
STUDIES = {
    "thigh": (4, None),
    "acdc": (3, (2, 9, 19)),
    "paraspinal": (7, None),
    "cardiac_fat": (3, None),
    "chaos": (5, None),
    "spine": (3, (0, 1, 2)),
    "hippocampus": (5, (0, 1, 2)),
    "mouse": (6, (0, 1, 2)),
}
MOST_CASES = {"spine": 10, "hippocampus": 10, "mouse": 3}
LEFT_OUT, FAR_VOXELS = "thigh", 15
SLIPS = {
    "Stray click": habits.stray_click,
    "Crossing slice": habits.crossing_slice,
    "Own slices": habits.own_slices,
    "Half the classes": habits.half_of_the_classes,
    "One side": habits.forgotten_side,
    "Whole slice": habits.forgotten_slice,
}
CORRECTIONS = {
    "Tidy": habits.tidy,
    "Patchy": habits.patchy,
    "Largest errors": habits.largest_errors,
    "One-sided": habits.one_sided,
    "Erase only": habits.erase_only,
}


@dataclass(frozen=True)
class Subject:
    """A case with a model's mask. Its arrays have the thickest slices first."""

    row: dict[str, object]
    mask_file: Path

    @cached_property
    def images(self) -> dict[str, nibabel.Nifti1Image]:
        names = self.row.keys() - {"case", "labels", "split"}
        files = {name: nibabel.load(self.row[name]) for name in sorted(names)}
        return {n: nibabel.Nifti1Image(np.asarray(f.dataobj), f.affine) for n, f in files.items()}

    @cached_property
    def mask(self) -> nibabel.Nifti1Image:
        return nibabel.load(self.mask_file)

    @cached_property
    def axis(self) -> int:
        return 2 - int(np.argmax(np.round(self.mask.header.get_zooms()[::-1], 2)))

    @cached_property
    def truth(self) -> np.ndarray:
        return self.array(nibabel.load(self.row["labels"]))

    @cached_property
    def predicted(self) -> np.ndarray:
        return self.array(self.mask)

    def array(self, image: nibabel.Nifti1Image) -> np.ndarray:
        return np.moveaxis(np.asarray(image.dataobj), self.axis, 0).astype(np.int16)

    def image(self, array: np.ndarray) -> nibabel.Nifti1Image:
        return nibabel.Nifti1Image(np.moveaxis(array, 0, self.axis), self.mask.affine)

    @property
    def extent(self) -> range:
        filled = np.flatnonzero(self.truth.any(axis=(1, 2)))
        return range(filled[0], filled[-1] + 1)

    def every(self, step: int) -> list[int]:
        return list(self.extent[step // 2 :: step])

    def pasted(self, slices: list[int], hand: np.ndarray | None = None) -> np.ndarray:
        mask = self.predicted.copy()
        mask[slices] = (self.truth if hand is None else hand)[slices]
        return mask

    def finish(self, slices: list[int], hand: np.ndarray | None = None) -> hqrf.FinishedImage:
        return self.finish_drawing(self.pasted(slices, hand), has_model=True)

    def finish_alone(self, slices: list[int]) -> hqrf.FinishedImage:
        return self.finish_drawing(habits.tidy(0 * self.truth, self.truth, slices), has_model=False)

    def finish_drawing(self, mask: np.ndarray, has_model: bool) -> hqrf.FinishedImage:
        before = self.mask if has_model else None
        return hqrf.finish_images(self.image(mask), self.images, before=before, jobs=1)

    def finish_habit(self, habit: habits.Habit, step: int, has_model: bool) -> hqrf.FinishedImage:
        drawing = habit(self.predicted * has_model, self.truth, self.every(step))
        return self.finish_drawing(drawing, has_model)

    def scores(
        self, found: np.ndarray | hqrf.FinishedImage, skip: Sequence[int] = ()
    ) -> np.ndarray:
        """``[Dice or error of volume, class]``, without the slices to `skip`."""
        found = self.array(found.image) if isinstance(found, hqrf.FinishedImage) else found
        truth, found = (np.delete(one, list(skip), axis=0) for one in (self.truth, found))
        values = np.unique(self.truth)[1:]
        wanted, got, shared = (
            np.bincount(one.ravel(), minlength=values[-1] + 1)[values]
            for one in (truth, found, truth[truth == found])
        )
        return np.array([2 * shared / (wanted + got).clip(1), np.abs(got / wanted.clip(1) - 1)])


def subjects_of(data: Path, name: str, output: Path) -> Iterator[Subject]:
    """The cases of a study, each with the mask of a model that did not learn from it."""
    rows, chosen = harness.read_rows(data / name / "cases.csv"), STUDIES[name][1]
    train, test = ([row for row in rows if row["split"] == split] for split in ("train", "test"))
    parts = [([train[i] for i in chosen] if chosen else train, test[: MOST_CASES.get(name)])]
    if name == LEFT_OUT:
        parts = [([row for row in rows if row is not out], [out]) for out in rows]
    for number, (train, test) in enumerate(parts):
        folder = output / name / str(number)
        listed = [*(r | {"split": "train"} for r in train), *(r | {"split": "test"} for r in test)]
        manifest = harness.write_rows(folder / "cases.csv", listed)
        config, masks = harness.write_config(folder, manifest), folder / "masks"
        if not test:
            if not (masks := folder / "crossval").joinpath("summary.json").exists():
                harness.hqrf("crossval", config)
        elif not all((masks / f"{row['case']}.nii.gz").exists() for row in test):
            harness.hqrf("train", config)
            harness.hqrf("predict", folder / "model.pkl", manifest, "--split", "test", "-o", masks)
        yield from (Subject(row, masks / f"{row['case']}.nii.gz") for row in test or train)


def interpolated(truth: np.ndarray, slices: list[int], step: int) -> np.ndarray:
    """What editors offer: signed distances, blended between the drawn slices.

    The outermost are repeated for half a gap, which editors do not do, and which helps.
    """
    best, found = np.zeros(truth.shape, np.float32), np.zeros_like(truth)
    distance = ndimage.distance_transform_edt
    for value in np.unique(truth[slices])[1:]:
        drawn = [
            np.where(own, distance(own) - 0.5, 0.5 - distance(~own)).clip(-FAR_VOXELS, FAR_VOXELS)
            if (own := truth[index] == value).any()
            else np.full(own.shape, -FAR_VOXELS)
            for index in slices
        ]
        for index in range(len(truth))[max(slices[0] - step // 2, 0) : slices[-1] + step // 2 + 1]:
            place = np.interp(index, slices, range(len(slices)))
            low, high = drawn[int(place)], drawn[int(np.ceil(place))]
            blend = low + place % 1 * (high - low)
            found[index][blend > best[index]] = value
            best[index] = np.maximum(best[index], blend)
    return found


def mean(scores: Sequence[np.ndarray]) -> str:
    dice, error = np.mean([one.mean(axis=1) for one in scores], axis=0)
    return f"{dice:.3f}, {error:.1%}"


def change(subjects: Sequence[Subject], results: Sequence, slices: Sequence[list[int]]) -> str:
    """What the slices that were not drawn gain in Dice: on average, and in the worst case."""
    gains = [
        (one.scores(found, own) - one.scores(one.predicted, own))[0].mean()
        for one, found, own in zip(subjects, results, slices, strict=True)
    ]
    return f"{np.mean(gains):+.3f} ({min(gains):+.3f})"


def accuracy(name: str, subjects: list[Subject]) -> Iterator[list[object]]:
    usual = STUDIES[name][0]
    for step in (2 * usual, usual, (usual + 1) // 2):
        kept = [one for one in subjects if len(one.every(step)) > 1]
        pairs = [(one, one.every(step)) for one in kept]
        finished = [one.finish(own) for one, own in pairs]
        columns = [
            [one.predicted for one in kept],
            [one.pasted(own) for one, own in pairs],
            [interpolated(one.truth, own, step) for one, own in pairs],
            [one.finish_alone(own) for one, own in pairs],
            finished,
        ]
        yield [
            f"{name} ({len(kept)})",
            f"{step} ({np.mean([len(own) for _, own in pairs]):.1f})",
            *(mean(list(map(Subject.scores, kept, column))) for column in columns),
            change(kept, finished, [own for _, own in pairs]),
        ]


def rough_drawing(name: str, subjects: list[Subject]) -> Iterator[list[object]]:
    slices, cells = [one.every(STUDIES[name][0]) for one in subjects], []
    for spoil in (habits.shifted, habits.widened):
        found = [
            one.finish(own, spoil(one.truth)) for one, own in zip(subjects, slices, strict=True)
        ]
        cells += [mean(list(map(Subject.scores, subjects, found))), change(subjects, found, slices)]
    yield [name, *cells]


def untidy_drawing(name: str, subjects: list[Subject]) -> Iterator[list[object]]:
    """Each slip's change of Dice against tidy drawing: on average, and in the worst case."""
    step = STUDIES[name][0]
    subjects = [one for one in subjects if len(one.every(step)) > 2]
    for has_model in (True, False):
        tidy, *others = (
            np.array(
                [one.scores(one.finish_habit(habit, step, has_model))[0].mean() for one in subjects]
            )
            for habit in (habits.tidy, *SLIPS.values())
        )
        cells = (f"{(dice - tidy).mean():+.3f} ({(dice - tidy).min():+.3f})" for dice in others)
        yield [name, "Model" if has_model else "None", f"{tidy.mean():.3f}", *cells]


def stated_error(name: str, subjects: list[Subject]) -> Iterator[list[object]]:
    """The shares of structures that get a figure, and that are off by over twice it and 3%."""
    cells = []
    for habit, has_model in (*((one, True) for one in CORRECTIONS.values()), (habits.tidy, False)):
        pairs = []
        for one in subjects:
            found = one.finish_habit(habit, STUDIES[name][0], has_model)
            stated = (
                found.advice.volume_errors.get(f"label_{v}", np.nan)
                for v in np.unique(one.truth)[1:]
            )
            pairs += zip(stated, one.scores(found)[1], strict=True)
        said, true = np.transpose(pairs)
        is_stated, is_off = np.isfinite(said), (true > 2 * said) & (true > 0.03)
        if not cells:
            cells += [
                f"{name} ({said.size})",
                f"{said[is_stated].mean():.1%}, {true[is_stated].mean():.1%}",
            ]
        cells.append(f"{is_stated.mean():.0%}, {is_off.mean():.0%}")
    yield cells


def next_slice(name: str, subjects: list[Subject]) -> Iterator[list[object]]:
    """Start with half of the usual slices, and add as many again, one at a time."""
    advised, halved, even = [], [], []
    for one in subjects:
        first = one.every(2 * STUDIES[name][0])
        if len(first) < 2:
            continue
        followed, split, count = list(first), list(first), 2 * len(first)
        while len(followed) < count and (advice := one.finish(followed).advice.next_slice):
            followed.append(advice.number)
        for _ in first:
            split.append(max(one.extent, key=lambda z, own=split: min(abs(z - d) for d in own)))
        spread = [one.extent[int((n + 0.5) * len(one.extent) / count)] for n in range(count)]
        for scores, slices in ((advised, followed), (halved, split), (even, spread)):
            scores.append(one.scores(one.finish(slices)))
    yield [name, mean(advised), mean(halved), mean(even)]


def fat_agreement(name: str, subjects: list[Subject], folder: Path) -> Iterator[list[object]]:
    """The core's fat fraction of each muscle and side, less that in the labels."""
    manifest = harness.write_rows(folder / "cases.csv", [one.row for one in subjects])

    def fractions(kind: str, mask_of: Callable[[Subject], nibabel.Nifti1Image]) -> np.ndarray:
        (folder / kind).mkdir(exist_ok=True)
        for one in subjects:
            nibabel.save(mask_of(one), folder / kind / one.mask_file.name)
        rows = hqrf.measure(folder / kind, manifest, folder / f"{kind}.csv", split_sides=True).rows
        return np.array([row["fat_fraction_core"] for row in rows], float)

    truth = fractions("labels", lambda one: one.image(one.truth))
    finished = fractions("finished", lambda one: one.finish(one.every(STUDIES[name][0])).image)
    for kind, found in (
        ("Model", fractions("model", lambda one: one.mask)),
        ("Finished", finished),
    ):
        errors = (found - truth)[np.isfinite(found - truth)]
        low, high = errors.mean() + np.array([-1.96, 1.96]) * errors.std(ddof=1)
        yield [kind, errors.size, f"{errors.mean():+.3f}", f"{low:+.3f} to {high:+.3f}"]


def cost(name: str, subjects: list[Subject], folder: Path) -> Iterator[list[object]]:
    """Whole processes, on one scan and one core."""
    one, masks = subjects[0], folder / "masks"
    model, manifest = one.mask_file.parents[1] / "model.pkl", folder / "cases.csv"
    for _ in range(2):  # the first time compiles
        shutil.rmtree(folder, ignore_errors=True)
        harness.write_rows(manifest, [one.row])
        predicting = harness.hqrf("predict", model, manifest, "-o", masks, cores=1)
        nibabel.save(one.image(one.pasted(one.every(STUDIES[name][0]))), masks / one.mask_file.name)
        finishing = harness.hqrf("finish", masks, manifest, cores=1)
    cells = (f"{c.core_seconds:.1f} s, {c.peak_gb:.2f} GB" for c in (predicting, finishing))
    yield [name, *cells, f"{finishing.core_seconds / predicting.core_seconds:.2f}×"]


def main() -> None:
    rest = "Undrawn slices (worst)"
    ways = ["Model", "Pasted in", "Interpolated", "`finish`, no model", "`finish`"]
    parts = {
        # First, while this process is small: a child's peak memory starts from its parent's.
        "cost": (
            lambda name, own: cost(name, own, options.output / "cost"),
            ["Data", "`predict`", "`finish`", "Ratio"],
        ),
        "accuracy": (accuracy, ["Data (cases)", "n (slices)", *ways, rest]),
        "rough": (rough_drawing, ["Data", "Moved by a voxel", rest, "A voxel too wide", rest]),
        "habits": (untidy_drawing, ["Data", "Start", "Tidy", *SLIPS]),
        "error": (
            stated_error,
            ["Data (structures)", "Tidy: stated, true", *CORRECTIONS, "No model"],
        ),
        "next": (next_slice, ["Data", "As advised", "Farthest slice", "Evenly spaced"]),
        "fat": (
            lambda name, own: fat_agreement(name, own, options.output / "fat"),
            ["thigh", "Muscles", "Bias", "Limits of agreement"],
        ),
    }
    only = {"fat": ["thigh"], "cost": ["chaos", "thigh"]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds a folder with a cases.csv per data set")
    parser.add_argument("names", nargs="*", help="the studies to run; by default all")
    parser.add_argument("--parts", nargs="*", choices=list(parts), default=list(parts))
    parser.add_argument("--output", type=Path, default=Path("runs/finishing"))
    options = parser.parse_args()
    names = options.names or list(STUDIES)
    studies = {name: list(subjects_of(options.data, name, options.output)) for name in names}
    for part in options.parts:
        rows_of, titles = parts[part]
        harness.print_header(*titles)
        for name in (name for name in names if name in only.get(part, names)):
            for row in rows_of(name, studies[name]):
                harness.print_row(row)


if __name__ == "__main__":
    main()

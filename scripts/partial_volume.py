"""The error of each fat-fraction column on phantom muscles, with their true masks."""

from collections.abc import Iterator
from functools import partial

import harness
import nibabel
import numpy as np
from muscle_phantom import make_muscle

import hqrf
from hqrf.phantom import Phantom, make_phantom

SEEDS = range(100, 110)
COLUMNS = ("mean", "median", "pooled", "core")
FIELD_OF_VIEW_MM = (384, 288, 432)
TORSO_MUSCLES, MUSCLE = (3, 4), (1,)


def torso(seed: int, spacing_mm: tuple[float, ...]) -> Phantom:
    return make_phantom(seed, np.divide(FIELD_OF_VIEW_MM, spacing_mm).astype(int), spacing_mm)


def muscle(thickness_mm: float, streaks: float = 0.0) -> partial[Phantom]:
    return partial(make_muscle, thickness_mm=thickness_mm, streaks=streaks)


SETTINGS = [
    ("Torso", torso, TORSO_MUSCLES, (3, 3, 3)),
    ("Torso", torso, TORSO_MUSCLES, (3, 3, 10)),
    ("Torso", torso, TORSO_MUSCLES, (6, 6, 6)),
    ("6 mm thin", muscle(6), MUSCLE, (2, 2, 8)),
    ("6 mm thin", muscle(6), MUSCLE, (3, 3, 3)),
    ("A quarter streaks", muscle(28, 0.25), MUSCLE, (2, 2, 5)),
    ("8 mm thin, with streaks", muscle(8, 0.25), MUSCLE, (2, 2, 5)),
    ("4 mm thin", muscle(4), MUSCLE, (3, 3, 3)),
]


def errors(phantom: Phantom, labels: tuple[int, ...]) -> Iterator[list[float]]:
    """For each muscle: each column's error, and whether it is called thin."""
    mask, fat, water = (
        nibabel.Nifti1Image(volume, phantom.affine)
        for volume in (phantom.labels, phantom.fat, phantom.water)
    )
    for row in hqrf.measure_images(mask, {"fat": fat, "water": water}):
        if row["label"] in labels:
            truth = phantom.fat_fractions[row["label"]]
            yield [*(row[f"fat_fraction_{column}"] - truth for column in COLUMNS), row["thin"]]


def main() -> None:
    harness.print_header("Muscle", "Voxels, mm", *COLUMNS, "`thin`")
    for title, make, labels, spacing_mm in SETTINGS:
        phantoms = (make(seed, spacing_mm=spacing_mm) for seed in SEEDS)
        *found, thin = np.transpose([row for one in phantoms for row in errors(one, labels)])
        cells = (f"{own.mean():+.3f} ({np.abs(own).max():.3f})" for own in found)
        size = "×".join(map(str, spacing_mm))
        harness.print_row([title, size, *cells, f"{thin.sum():.0f} of {len(thin)}"])


if __name__ == "__main__":
    main()

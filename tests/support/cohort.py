"""Tiny cases and masks on disk, with known volumes and fat fractions."""

import csv
from dataclasses import dataclass, field
from pathlib import Path

import nibabel as nib
import numpy as np

from hqrf.study.run import Run, write_run

AFFINE = np.diag([1.0, 2.0, 5.0, 1.0])
VOXEL_ML = 0.01


def two_cubes(shift=0):
    """Label 1 has 64 voxels, and label 2 has 27."""
    labels = np.zeros((16, 12, 10), np.uint8)
    labels[2 + shift : 6 + shift, 2:6, 2:6] = 1
    labels[11:14, 7:10, 5:8] = 2
    return labels


def fat_fractions():
    return np.choose(two_cubes(), [0.9, 0.25, 0.5]).astype(np.float32)


def save(path, array, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(array, affine), path)


def read_table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@dataclass
class Cohort:
    root: Path
    rows: list = field(default_factory=list)

    @property
    def masks(self):
        return self.root / "masks"

    @property
    def manifest(self):
        return self.root / "cases.csv"

    def add(self, name, mask, labels=None, images=None, split=""):
        if images is None:
            images = {"fat": 200 * fat_fractions(), "water": 200 * (1 - fat_fractions())}
        row = {"case": name, "labels": "", "split": split}
        for column, array in {**images, "labels": labels}.items():
            if array is not None:
                row[column] = f"{len(self.rows)}/{column}.nii.gz"
                save(self.root / row[column], array)
        if mask is not None:
            save(self.masks / f"{name}.nii.gz", mask)
        self.rows.append(row)
        with self.manifest.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(self.rows[0]))
            writer.writeheader()
            writer.writerows(self.rows)
        return self

    def record_run(self, names, channels=("fat", "water"), ignore=None):
        write_run(self.masks, Run(channels, names, "hash", ignore=ignore))

    def config(self, text):
        path = self.root / "config.yaml"
        path.write_text(f"data: cases.csv\n{text}\n")
        return path

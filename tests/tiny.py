"""A task that is learned in a second: a bright cube and a fatty bar in a small body."""

import nibabel as nib
import numpy as np

from hqrf.core.case import Case
from hqrf.study.cohorts.manifest import write_manifest

CHANNELS = ("fat", "water")
AFFINE = np.diag([2.0, 2.0, 2.0, 1.0])
CONFIG = """data: cases.csv
output: run
classes: {2: cube, 300: fat bar}
cascade: {trees: 3, depth: 3, cells_mm: [4, 2], samples: 1000, copies: 0}
paper: {layers: 2, depth: 2}
"""
WITHOUT_ATLASES = CONFIG.replace("copies: 0", "copies: 0, atlases: 0")
"""Its model predicts several times as fast, for tests of what becomes of the masks."""


def tiny_images(seed):
    """The fat, water and label images of one subject."""
    rng = np.random.default_rng(seed)
    x, y, z = rng.integers(3, 6, 3)
    labels = np.zeros((24, 20, 18), np.int16)
    labels[x : x + 7, y : y + 7, z : z + 7] = 2
    labels[x + 10 : x + 16, y + 2 : y + 8, 3:15] = 300
    body = np.zeros(labels.shape)
    body[1:-1, 1:-1, 1:-1] = 1
    fat = body * np.where(labels == 300, 700, 100) + rng.uniform(0, 40, labels.shape)
    water = body * np.where(labels == 2, 900, 300) + rng.uniform(0, 40, labels.shape)
    arrays = {"fat": fat, "water": water, "labels": labels}
    return {name: nib.Nifti1Image(array.astype(np.int16), AFFINE) for name, array in arrays.items()}


def write_case(folder, seed, split=None):
    folder.mkdir(parents=True, exist_ok=True)
    for name, image in tiny_images(seed).items():
        nib.save(image, folder / f"{name}.nii.gz")
    images = tuple(folder / f"{channel}.nii.gz" for channel in CHANNELS)
    return Case(folder.name, images, CHANNELS, folder / "labels.nii.gz", split)


def write_task(folder, n_train=3, n_test=1, config=CONFIG):
    """Cases s0, s1, …, their ``cases.csv``, and the config, whose path is returned."""
    splits = ["train"] * n_train + ["test"] * n_test
    cases = [write_case(folder / f"s{seed}", seed, split) for seed, split in enumerate(splits)]
    write_manifest(folder / "cases.csv", cases, CHANNELS)
    (folder / "config.yaml").write_text(config)
    return folder / "config.yaml"

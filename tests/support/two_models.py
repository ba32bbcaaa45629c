"""Two models of the tiny task that exchange its label values, and ways to tamper with a folder."""

import nibabel as nib
import numpy as np

import hqrf
from tests.tiny import WITHOUT_ATLASES, write_task

VALUES = {"a": {"cube": 2, "fat bar": 300}, "b": {"cube": 300, "fat bar": 2}}


def train_both(folder):
    first, second = (write_task(folder / name, config=WITHOUT_ATLASES) for name in "ab")
    second.write_text(WITHOUT_ATLASES.replace("{2: cube, 300: fat bar}", "{300: cube, 2: fat bar}"))
    for path in second.parent.glob("*/labels.nii.gz"):
        change(path, lambda labels: np.where(labels > 0, 302 - labels, 0))
    return {"a": hqrf.train(first, jobs=1), "b": hqrf.train(second, jobs=1)}


def change(path, edit, target=None):
    image = nib.load(path)
    nib.save(nib.Nifti1Image(edit(np.asarray(image.dataobj).copy()), image.affine), target or path)
    return (target or path).read_bytes()


def erase(slices):
    """An edit that clears the first slices along y."""
    return lambda labels: labels * (np.arange(labels.shape[1])[:, None] >= slices).astype("i2")


def shorten(value):
    """An edit that clears one label value from the lowest axial slice that has it."""

    def edit(labels):
        lowest = labels[..., np.nonzero(labels == value)[2].min()]
        lowest[lowest == value] = 0
        return labels

    return edit


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}

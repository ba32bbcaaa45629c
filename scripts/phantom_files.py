"""Phantoms as files, with their manifest."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from hqrf.core.case import Case
from hqrf.core.geometry import Geometry
from hqrf.core.parallel import each, workers
from hqrf.io.images.nifti import write_volume
from hqrf.phantom import DEFAULT_SHAPE, Phantom, make_phantom
from hqrf.study.cohorts.manifest import write_manifest

_CHANNELS = ("fat", "water")


def write_phantoms(
    folder: str | Path,
    n_train: int,
    n_test: int,
    shape: Sequence[int] = DEFAULT_SHAPE,
    seed: int = 0,
    *,
    jobs: int | None = None,
) -> Path:
    """Write labelled phantoms, numbered from `seed` on, and return the path of their manifest."""
    folder = Path(folder).absolute()
    splits = ["train"] * n_train + ["test"] * n_test
    with workers(jobs):
        task = partial(_write_subject, folder, tuple(shape))
        cases = list(each(task, enumerate(splits, start=seed), "phantoms"))
    write_manifest(folder / "cases.csv", cases, _CHANNELS)
    return folder / "cases.csv"


def write_phantom(folder: Path, phantom: Phantom, split: str | None = None) -> Case:
    """Write one phantom as the case that `folder` names, in a scanner's 16-bit integers."""
    images = tuple(folder / f"{channel}.nii.gz" for channel in _CHANNELS)
    labels = folder / "labels.nii.gz"
    geometry = Geometry.from_affine(phantom.labels.shape, phantom.affine)
    for path, image in zip(images, (phantom.fat, phantom.water), strict=True):
        write_volume(path, np.rint(image).astype(np.int16), geometry)
    write_volume(labels, phantom.labels, geometry)
    return Case(folder.name, images, _CHANNELS, labels, split)


def _write_subject(folder: Path, shape: tuple[int, ...], subject: tuple[int, str]) -> Case:
    seed, split = subject
    return write_phantom(folder / f"phantom_{seed:03d}", make_phantom(seed, shape), split)

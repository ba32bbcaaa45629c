"""The cases of a manifest, an nnU-Net v2 folder or a Medical Segmentation Decathlon folder."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from hqrf.core.case import NO_FILE, DataSet
from hqrf.core.errors import InputError
from hqrf.io.images.formats import image_suffix, is_folder
from hqrf.io.text import locate
from hqrf.study.cohorts.manifest import manifest_image_names, read_manifest
from hqrf.study.cohorts.nnunet import DESCRIPTION, FOLDS_FILE, read_dataset_json


def read_cases(path: Path, channels: Sequence[str] | None = None) -> DataSet:
    """Read the list of cases, but none of their images. All paths come back absolute.

    With `channels` left out they are the data set's own: for a manifest fat and water if it has
    them, and otherwise its columns of image paths. With ``()``, no images are needed.
    """
    path = path.absolute()
    if is_manifest(path):
        return read_manifest(path, channels)
    description = path / DESCRIPTION if is_folder(path) else path
    if is_folder(path) and not os.path.lexists(description):
        raise InputError(
            f"{path} is a folder without a {DESCRIPTION}. Give a CSV manifest, which "
            "'hqrf init' writes for a folder of scans."
        )
    return read_dataset_json(description, channels)


def image_names(path: Path) -> Sequence[str]:
    """The names under which a list of cases may hold a channel."""
    return manifest_image_names(path.absolute()) if is_manifest(path) else read_cases(path).channels


def is_manifest(path: Path) -> bool:
    """Whether `path` is to be read as a CSV manifest."""
    return not is_folder(path) and path.suffix.lower() != ".json"


def inputs_of(dataset: DataSet) -> Iterator[Path]:
    """The list of cases and every image that it names, whether or not this command reads it."""
    described = (dataset.path / DESCRIPTION, dataset.path / FOLDS_FILE)
    yield from described if is_folder(dataset.path) else [dataset.path]
    for case in dataset.cases:
        others = (cell for cell in case.extra.values() if image_suffix(cell))
        paths = (*case.images, case.labels, *(locate(c, dataset.path.parent) for c in others))
        yield from (path for path in paths if path and path != NO_FILE)

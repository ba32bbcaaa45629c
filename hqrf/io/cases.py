"""The cases of a manifest, an nnU-Net v2 folder or a Medical Segmentation Decathlon folder."""

import os
from collections.abc import Sequence
from pathlib import Path

from hqrf.errors import DataError
from hqrf.io.dataset import NO_FILE, SPLITS, Case, DataSet, Fold
from hqrf.io.formats import is_folder
from hqrf.io.manifest import read_manifest
from hqrf.io.nnunet import DESCRIPTION, read_described

__all__ = ["NO_FILE", "SPLITS", "Case", "DataSet", "Fold", "is_manifest", "read_cases"]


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
        raise DataError(
            f"{path} is a folder without a {DESCRIPTION}. Give a CSV manifest, which "
            "'hqrf init' writes for a folder of scans."
        )
    return read_described(description, channels)


def is_manifest(path: Path) -> bool:
    """Whether `path` is to be read as a CSV manifest."""
    return not is_folder(path) and path.suffix.lower() != ".json"

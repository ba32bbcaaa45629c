"""Digests of voxels. Unlike a file's hash, they stay the same when a program saves it again."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.case import Case
from hqrf.core.classes import is_placeholder, smallest_type
from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry
from hqrf.io.images.volumes import LabelMap, read_labels, read_unrepaired

DIGEST_LENGTH = 16


def voxel_digest(voxels: Array, grid: Geometry, *more: object) -> str:
    """A digest of an array, of its grid's shape and voxel size, and of any `more` values.

    It starts with a letter, so that no spreadsheet takes it for a number.
    """
    if voxels.dtype.kind in "iu":
        voxels = voxels.astype(smallest_type(int(voxels.min()), int(voxels.max())), copy=False)
    # Headers differ in their last digits, so voxel sizes are rounded to steps of 1%. No usual size
    # lies near the boundary between two steps.
    sizes = [round(100 * float(np.log(edge))) for edge in grid.spacing_mm]
    digest = hashlib.sha256(ascii((voxels.shape, grid.shape, sizes, more)).encode())
    digest.update(np.ascontiguousarray(voxels, voxels.dtype.newbyteorder("<")).ravel().data)
    return f"v{digest.hexdigest()}"[:DIGEST_LENGTH]


def mask_digest(mask: LabelMap) -> str:
    """The digest of a mask's values, and of the names that its file gives them."""
    names = sorted(pair for pair in mask.names.items() if not is_placeholder(pair[1]))
    return voxel_digest(mask.values, mask.geometry, *names)


def labels_digest(path: Path) -> str:
    return mask_digest(read_labels(path))


def has_digest(path: Path, digest: str) -> bool:
    """Whether a label file can be read, and has this digest."""
    with suppress(InputError):
        return labels_digest(path) == digest
    return False


def have_same_voxels(first: Path, second: Path) -> bool:
    """Whether two label files can be read, and hold the same labels."""
    with suppress(InputError):
        return labels_digest(first) == labels_digest(second)
    return False


def channel_digests(case: Case) -> Mapping[str, str]:
    """The digest of each of a scan's channels."""
    return {name: voxel_digest(values, grid) for name, values, grid in read_unrepaired(case)}

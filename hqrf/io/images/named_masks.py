"""One label map from a mask for each structure."""

from collections.abc import Iterable

import numpy as np

from hqrf.core.arrays import Array, Shape
from hqrf.core.errors import InputError
from hqrf.core.flags import Flag
from hqrf.core.limits import MAX_CLASSES

SLIGHT_OVERLAP = 0.05
"""How much two separately drawn structures may overlap, as a fraction of the smaller one."""


def join_masks(
    masks: Iterable[tuple[str, Array]], shape: Shape, source: str, overlap: float
) -> tuple[Array, list[Flag]]:
    """Merge masks into a label map, numbered from 1. Each is a name with flat voxel indices.

    Two masks may overlap by the fraction `overlap` of the smaller one, which gets the shared
    voxels.
    """
    values, names, sizes = np.zeros(shape, np.uint8), [""], np.zeros(1)
    flags: list[Flag] = []
    for value, (name, places) in enumerate(masks, start=1):
        if value > MAX_CLASSES:
            values = values.astype(np.int16, copy=False)
        names.append(name)
        sizes, earlier = np.append(sizes, places.size), values.flat[places]
        for other, count in zip(*np.unique(earlier[earlier > 0], return_counts=True), strict=True):
            cause = f"{source}: '{name}' and '{names[other]}' share {count} voxels"
            if count > overlap * min(sizes[value], sizes[other]):
                raise InputError(
                    f"{cause}. A voxel can have one label only: remove the overlap, or one of them."
                )
            message = f"{cause}, which go to the smaller."
            flags += (Flag.of("overlapping_masks", message, one) for one in (name, names[other]))
        values.flat[places[(earlier == 0) | (sizes[earlier] > sizes[value])]] = value
    return values, flags

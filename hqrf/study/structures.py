"""Digests of single structures, which show the classes in which two masks agree."""

from collections.abc import Sequence

import numpy as np

from hqrf.core.arrays import Array, Labels
from hqrf.core.classes import translate, values_in
from hqrf.core.geometry import Geometry
from hqrf.imaging.regions import class_boxes
from hqrf.io.images.digests import voxel_digest
from hqrf.io.images.volumes import LabelMap

ABSENT = "v0"
"""The digest of a structure without voxels."""


def structure_digests(labels: Labels, grid: Geometry, names: Sequence[str]) -> dict[str, str]:
    """The digest of each foreground class's voxels. `names` start with the background."""
    return dict(zip(names[1:], _digests(labels, grid, len(names)), strict=True))


def digests_by_value(mask: LabelMap) -> dict[int, str]:
    """The digest of the voxels of each label value that occurs, apart from 0."""
    present = values_in(mask.values)
    foreground = [value for value in present if value]
    index = {value: at for at, value in enumerate([0, *foreground])}
    indices = np.array([index[value] for value in present], np.min_scalar_type(len(index)))
    digests = _digests(translate(mask.values, present, indices), mask.geometry, len(index))
    return dict(zip(foreground, digests, strict=True))


def _digests(indices: Array, grid: Geometry, count: int) -> list[str]:
    """A structure's digest does not depend on its label value."""
    digests = []
    for index, box in enumerate(class_boxes(count, indices) if count > 1 else (), start=1):
        inside, place = indices[box] == index, [(int(s.start), int(s.stop)) for s in box]
        digests.append(voxel_digest(np.packbits(inside), grid, place) if inside.size else ABSENT)
    return digests

"""Regions of a mask: the classes' bounding boxes, connected pieces and neighbours."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import Array, Box, Labels, Mask
from hqrf.imaging.boxes import box_shape, enclosing, grow


def class_boxes(n_classes: int, *label_maps: Labels) -> list[Box]:
    """For each foreground class, a box around its voxels in all the maps, one voxel wider.

    The box of an absent class is empty.
    """
    found = [ndimage.find_objects(labels, n_classes - 1) for labels in label_maps]
    boxes = (enclosing(filter(None, own)) for own in zip(*found, strict=True))
    return [grow(box, 1, label_maps[0].shape) if all(box_shape(box)) else box for box in boxes]


def touches_faces(mask: Mask, axes: Sequence[int] = (0, 1, 2)) -> bool:
    """Whether a mask touches its array's faces. In a box of `class_boxes`, the scan ends there."""
    return bool(mask.size) and any(mask.take([0, -1], axis).any() for axis in axes)


def label_pieces(mask: Mask) -> tuple[Array, int]:
    """The connected pieces, numbered from 1, and their count. A shared corner connects."""
    if not mask.size:
        return np.zeros(mask.shape, np.int32), 0
    pieces, count = ndimage.label(mask, np.ones((3, 3, 3)))
    return pieces, int(count)


def joined_to_edge(mask: Mask) -> Mask:
    """The connected pieces of a 2-D mask that reach the edge of the slice."""
    pieces, _ = ndimage.label(np.pad(mask, 1, constant_values=True))
    return np.asarray(pieces[1:-1, 1:-1] == 1)


def count_pairs(mask: Mask, axis: int) -> int:
    """How many voxels have a neighbour in the next slice along an axis."""
    slices = np.moveaxis(mask, axis, 0)
    return int(np.count_nonzero(slices[1:] & slices[:-1]))

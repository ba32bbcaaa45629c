"""Where each class lies, so that the work on it stays inside a small box."""

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import Box, Labels

_NOWHERE = (slice(0, 0),) * 3


def class_boxes(n_classes: int, *label_maps: Labels) -> list[Box]:
    """For each foreground class, a box around its voxels in all the maps, one voxel wider.

    The box of an absent class is empty.
    """
    found = [ndimage.find_objects(labels, n_classes - 1) for labels in label_maps]
    return [
        _hull([box for box in boxes if box is not None], label_maps[0].shape)
        for boxes in zip(*found, strict=True)
    ]


def _hull(boxes: list[Box], shape: tuple[int, ...]) -> Box:
    if not boxes:
        return _NOWHERE
    start = np.min([[side.start for side in box] for box in boxes], axis=0)
    stop = np.max([[side.stop for side in box] for box in boxes], axis=0)
    return tuple(
        map(slice, np.maximum(start - 1, 0).tolist(), np.minimum(stop + 1, shape).tolist())
    )

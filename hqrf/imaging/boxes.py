"""Boxes on a grid, as one slice per axis."""

from collections.abc import Iterable

import numpy as np

from hqrf.core.arrays import Array, Box, Shape


def bounding_box(mask: Array, margin: int | Shape = 0) -> Box:
    """The box around the true cells, grown within the array; empty if there are none."""
    first = np.flatnonzero(mask.any(axis=(1, 2)))
    if first.size == 0:
        return (slice(0, 0),) * 3
    plane = np.asarray(mask[first[0] : first[-1] + 1].any(axis=0))
    hits = [first, np.flatnonzero(plane.any(axis=1)), np.flatnonzero(plane.any(axis=0))]
    return grow(tuple(slice(int(h[0]), int(h[-1]) + 1) for h in hits), margin, mask.shape)


def grow(box: Box, margin: int | Shape, shape: Shape) -> Box:
    """A box with a margin, cut to a grid of this shape."""
    margins = margin if isinstance(margin, tuple) else (margin,) * 3
    return tuple(
        slice(max(side.start - extra, 0), min(side.stop + extra, size))
        for side, extra, size in zip(box, margins, shape, strict=True)
    )


def whole(shape: Shape) -> Box:
    return tuple(slice(0, size) for size in shape)


def enclosing(boxes: Iterable[Box]) -> Box:
    """The box around all the boxes that are not empty."""
    sides = list(zip(*(box for box in boxes if all(box_shape(box))), strict=True))
    ends = (slice(min(s.start for s in axis), max(s.stop for s in axis)) for axis in sides)
    return tuple(ends) or whole((0, 0, 0))


def box_shape(box: Box) -> Shape:
    return tuple(side.stop - side.start for side in box)


def box_start(box: Box) -> Shape:
    return tuple(side.start for side in box)


def shifted(box: Box, origin: Shape) -> Box:
    """The same box, counted from `origin`."""
    return tuple(slice(s.start - o, s.stop - o) for s, o in zip(box, origin, strict=True))


def overlap(first: Box, second: Box) -> Box:
    starts = [max(a.start, b.start) for a, b in zip(first, second, strict=True)]
    return tuple(
        slice(start, max(start, min(a.stop, b.stop)))
        for start, a, b in zip(starts, first, second, strict=True)
    )

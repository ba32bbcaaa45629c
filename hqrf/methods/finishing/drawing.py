"""Which slices of which classes a person has drawn, as the changes to a mask show."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from hqrf.core.arrays import Array, Labels, Mask
from hqrf.imaging.regions import class_boxes
from hqrf.imaging.slices import sparse_axis

_FEWEST_CLEARED = 3  # slices of a class. Fewer were erased as mistakes, and not to be drawn again


class Plane(NamedTuple):
    """A slice of a volume whose axes run towards R, A, S."""

    axis: int
    place: int


Drawn = Mapping[int, frozenset[Plane]]
"""The slices on which each class is right, by class index."""


def find_drawn(given: Labels, before: Labels, usual_axis: int) -> Drawn:
    """The slices in which a class has gained voxels, or lost them to the background.

    Losing voxels to another class counts too, but only if the two were drawn together; otherwise
    the class has merely given way. One that was cleared and drawn again on separate slices was
    drawn on those alone. `usual_axis` settles a tie.
    """
    drawn = {}
    is_all_redrawn = sparse_axis(given) is not None and sparse_axis(before) is None
    n_classes = int(max(given.max(), before.max())) + 1
    for index, box in enumerate(class_boxes(n_classes, given, before), start=1):
        now, then = given[box] == index, before[box] == index
        changed = (now & ~then) | (then & (given[box] == 0))
        if changed.any():
            is_redrawn = now.any() and (is_all_redrawn or _was_redrawn(now, then))
            planes = _cover(now if is_redrawn else changed, usual_axis)
            drawn[index] = frozenset(Plane(axis, at + box[axis].start) for axis, at in planes)

    def has_changed(index: int, plane: Plane) -> bool:
        now, then = (labels.take(plane.place, plane.axis) == index for labels in (given, before))
        return bool((now != then).any())

    return {
        index: own | {one for one in held_planes(drawn, index) if has_changed(index, one)}
        for index, own in drawn.items()
    }


def is_sparse(labels: Labels) -> bool:
    """Whether a mask, or else each of its classes, was drawn on separate slices."""
    boxes = enumerate(class_boxes(int(labels.max()) + 1, labels), start=1)
    outlines = [labels[box] == index for index, box in boxes if labels[box].size]
    return sparse_axis(labels) is not None or (len(outlines) > 1 and all(map(_is_spaced, outlines)))


def joined(*drawings: Drawn) -> Drawn:
    classes = sorted({index for drawn in drawings for index in drawn})
    return {i: frozenset().union(*(drawn.get(i, ()) for drawn in drawings)) for i in classes}


def main_axis(drawn: Drawn, usual_axis: int) -> int:
    """The axis along which most was drawn."""
    counts = Counter(plane.axis for planes in drawn.values() for plane in planes)
    return max((usual_axis, 2, 1, 0), key=lambda axis: counts[axis])


def along(planes: Iterable[Plane], axis: int) -> list[int]:
    return sorted(plane.place for plane in planes if plane.axis == axis)


def held_planes(drawn: Drawn, index: int) -> frozenset[Plane]:
    """The slices on which a class must not change: its own, and those of classes drawn with it.

    Two classes were drawn apart if, where both were drawn, they share under half of their slices.
    """
    held = set(drawn[index])
    for axis, planes in product({plane.axis for plane in held}, drawn.values()):
        own, other = set(along(drawn[index], axis)), set(along(planes, axis))
        stretch = range(max(min(own), min(other)), min(max(own), max(other)) + 1) if other else ()
        if 2 * len(own & other) >= len((own | other).intersection(stretch)):
            held.update(Plane(axis, place) for place in other)
    return frozenset(held)


def filled(mask: Array, axis: int) -> list[int]:
    """The slices along an axis that hold anything."""
    return np.flatnonzero(np.moveaxis(mask, axis, 0).any(axis=(1, 2))).tolist()


def _is_spaced(outline: Mask) -> bool:
    axis = sparse_axis(outline.view(np.uint8))
    return axis is not None and len(filled(outline, axis)) > 1


def _was_redrawn(now: Mask, then: Mask) -> bool:
    axis = sparse_axis(now.view(np.uint8))
    if axis is None or not _is_spaced(now) or _is_spaced(then):
        return False
    return len({*filled(then, axis)} - {*filled(now, axis)}) >= _FEWEST_CLEARED


def _cover(changed: Mask, axis: int) -> list[Plane]:
    """Slices that hold all the changed voxels, each along the axis across which they are thinnest.

    Drawing on one slice leaves mere lines on those that cross it. So the slices with patches are
    taken first, and the axis is then chosen again for the rest.
    """
    changed, planes = changed.copy(), []
    while changed.any():
        axis = min((axis, 2, 1, 0), key=lambda one: _count_pairs(changed, one))
        slices = np.moveaxis(changed, axis, 0)
        pairs = slices[:, 1:] & slices[:, :-1]
        found = filled(pairs[:, :, 1:] & pairs[:, :, :-1], 0) or filled(slices, 0)
        slices[found] = False
        planes += [Plane(axis, place) for place in found]
    return planes


def _count_pairs(mask: Mask, axis: int) -> int:
    slices = np.moveaxis(mask, axis, 0)
    return int(np.count_nonzero(slices[1:] & slices[:-1]))

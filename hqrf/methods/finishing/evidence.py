"""What is known of a mask: the voxels that a person set, and the slices that they confirmed."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from hqrf.core.arrays import Box, Labels, Mask, Shape

UNKNOWN, SET, STROKE = 0, 1, 2
"""The values of `Evidence.marks`."""


class Plane(NamedTuple):
    """A slice of a volume whose axes run towards R, A, S."""

    axis: int
    place: int


class SlicePart(NamedTuple):
    """The part of a slice from `start` to `stop` along the first axis, which runs to the right.

    It is a whole slice, or one limb's side of it. Its four numbers can be stored as JSON.
    """

    axis: int
    place: int
    start: int
    stop: int

    @classmethod
    def whole(cls, plane: Plane, shape: Shape) -> Self:
        return cls(*plane, 0, shape[0])

    @property
    def plane(self) -> Plane:
        return Plane(self.axis, self.place)

    @property
    def box(self) -> Box:
        sides = [slice(self.start, self.stop), slice(None), slice(None)]
        sides[self.axis] = slice(self.place, self.place + 1)
        return tuple(sides)


Parts = Mapping[int, frozenset[SlicePart]]
"""Parts of slices, by class index."""


@dataclass(frozen=True)
class Evidence:
    """What a person has set or confirmed in a mask. All else is unknown, and may be estimated.

    A voxel that `marks` has as `SET` or `STROKE` never changes, but does not confirm the voxels
    around it. A class is right throughout its `confirmed` parts of slices, also where it is absent.
    """

    marks: Labels
    confirmed: Parts = field(default_factory=dict)

    @classmethod
    def none(cls, shape: Shape) -> Self:
        return cls(np.zeros(shape, np.uint8))

    def __bool__(self) -> bool:
        return any(self.confirmed.values()) or bool(self.marks.any())

    def __or__(self, later: "Evidence") -> "Evidence":
        """This evidence and some `later` evidence together."""
        marks = np.where(later.marks, later.marks, self.marks)
        return Evidence(marks, joined(self.confirmed, later.confirmed))

    def confirmed_voxels(self, index: int) -> Mask:
        """The voxels of which it is known whether they belong to the class of this index."""
        known = np.zeros(self.marks.shape, bool)
        for part in self.confirmed.get(index, ()):
            known[part.box] = True
        return known

    def impose(self, estimate: Labels, given: Labels) -> Labels:
        """A copy of an estimate, in which all that is set or confirmed is as it was `given`."""
        labels = np.where(self.marks, given, estimate)
        for index, parts in self.confirmed.items():
            for part in parts:
                found, wanted = labels[part.box], given[part.box]
                differs = (found == index) != (wanted == index)
                found[differs] = wanted[differs]
        return labels


def joined(*several: Parts) -> Parts:
    classes = sorted({index for parts in several for index, own in parts.items() if own})
    return {i: frozenset().union(*(parts.get(i, ()) for parts in several)) for i in classes}


def along(planes: Iterable[Plane | SlicePart], axis: int) -> list[int]:
    """The ascending indices of those slices that are perpendicular to an axis."""
    return sorted({plane.place for plane in planes if plane.axis == axis})


def main_axes(parts: Parts) -> list[int]:
    """The axes along which something was drawn, the most used one first."""
    counts = Counter(part.axis for own in parts.values() for part in own)
    return sorted(counts, key=lambda axis: (-counts[axis], -axis))

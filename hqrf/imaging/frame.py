"""One order of axes for a cohort, which keeps the slice axis in place in oblique scans.

Snapping each scan to the nearest of R, A and S would not do: near 45°, the same kind of stack would
land with its thick axis on R in one scan and on A in the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import TypeVar

import numpy as np

from hqrf.core import records
from hqrf.core.arrays import Array
from hqrf.core.geometry import Geometry
from hqrf.core.records import Record, require

_Side = TypeVar("_Side")

_STACK = 1.5  # the ratio of a voxel's longest side to its next, from which slices are thick


@dataclass(frozen=True)
class Order:
    """For each axis of a frame, the matching axis of the scan, and whether it is flipped."""

    axes: tuple[int, ...] = (0, 1, 2)
    flips: tuple[bool, ...] = (False, False, False)

    def of(self, sides: Sequence[_Side]) -> tuple[_Side, ...]:
        """A scan's shape, spacing or box, in the order of the frame's axes."""
        return tuple(sides[axis] for axis in self.axes)

    def apply(self, volumes: Array) -> Array:
        """A view of ``volumes[..., x, y, z]`` in the frame."""
        moved = np.moveaxis(volumes, [axis - 3 for axis in self.axes], [-3, -2, -1])
        return np.flip(moved, tuple(axis - 3 for axis, flip in enumerate(self.flips) if flip))

    @property
    def inverse(self) -> "Order":
        axes = tuple(np.argsort(self.axes).tolist())
        return Order(axes, tuple(self.flips[axis] for axis in axes))

    @property
    def matrix(self) -> Array:
        """The matrix that maps index steps in the frame to index steps in the scan."""
        return np.asarray(np.eye(3)[:, self.axes] * np.where(self.flips, -1, 1))


@dataclass(frozen=True, eq=False)
class Frame:
    """The cohort's mean `directions` ``[RAS, axis]``, and the axis across its slices, if any.

    `slice_weight` is the weight of that axis when a scan's axes are matched. With 3, a scan's slice
    axis stays the slice axis until it lies about 60° off the cohort's. Without `directions`, every
    scan keeps its own axes.
    """

    directions: Array | None
    slice_axis: int | None = None
    slice_weight: float = 3.0

    @classmethod
    def plan(cls, geometries: Sequence[Geometry]) -> "Frame":
        stacks = [g for g in geometries if _slice_axis(g) is not None]
        stacks = stacks if 2 * len(stacks) > len(geometries) else []
        typical = _most_typical(stacks) if stacks else None
        frame = cls(_directions(typical), _slice_axis(typical)) if typical else cls(np.eye(3))
        for _ in range(3):
            aligned = [_directions(g) @ frame.order_of(g).matrix for g in stacks or geometries]
            left, _, right = np.linalg.svd(np.sum(aligned, axis=0))
            frame = cls(mean := left @ right, frame.slice_axis)
        order = _closest(mean, np.eye(3), np.ones((3, 3)))
        axis = None if frame.slice_axis is None else order.axes.index(frame.slice_axis)
        return cls((mean @ order.matrix).round(6), axis)

    def order_of(self, geometry: Geometry) -> Order:
        """The order that brings a scan's axes closest to the cohort's."""
        if self.directions is None:
            return Order()
        weights, own = np.ones((3, 3)), _slice_axis(geometry)
        if own is not None and self.slice_axis is not None:
            weights[own, self.slice_axis] = self.slice_weight
        return _closest(_directions(geometry), self.directions, weights)

    def to_record(self) -> Record:
        if self.directions is None:
            return {}
        return {
            "directions": self.directions,
            "slice_axis": -1 if self.slice_axis is None else self.slice_axis,
            "slice_weight": self.slice_weight,
        }

    @classmethod
    def from_record(cls, record: Record) -> "Frame":
        if not record:
            return cls(None)
        directions = records.array(record, "directions", np.float64, 3, 3)
        require(np.abs(directions).max() <= 1, "directions of unit length")
        axis = records.integer(record, "slice_axis", -1, 2)
        weight = records.number(record, "slice_weight", 1, 100)
        return cls(directions, None if axis < 0 else axis, weight)


def _directions(geometry: Geometry) -> Array:
    steps = geometry.affine[:3, :3]
    return np.asarray(steps / np.linalg.norm(steps, axis=0))


def _slice_axis(geometry: Geometry) -> int | None:
    _, second, longest = sorted(geometry.spacing_mm)
    return geometry.spacing_mm.index(longest) if longest >= _STACK * second else None


def _most_typical(stacks: Sequence[Geometry]) -> Geometry:
    normals = np.array([_directions(g)[:, _slice_axis(g)] for g in stacks])
    return stacks[int(((normals @ (normals.T @ normals)) * normals).sum(axis=1).argmax())]


def _closest(own: Array, wanted: Array, weights: Array) -> Order:
    """The order with the greatest weighted sum of cosines, among those that do not mirror."""
    cosines, best = own.T @ wanted * weights, []
    handedness = np.linalg.det(own) * np.linalg.det(wanted)
    for axes in permutations(range(3)):
        along = cosines[axes, range(3)]
        flips = along < 0
        if np.linalg.det(Order(axes, tuple(flips)).matrix) * handedness < 0:
            flips[np.abs(along).argmin()] ^= True
        best.append(
            (float(np.where(flips, -along, along).sum()), Order(axes, tuple(flips.tolist())))
        )
    return max(best, key=lambda pair: pair[0])[1]

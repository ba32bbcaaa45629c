"""Stitching stations: their places on a joint grid, their overlaps, and their blending."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
from nibabel.affines import apply_affine

from hqrf.core.arrays import Array, Box, Floats, Mask
from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry
from hqrf.imaging.boxes import box_shape, box_start

_ON_LATTICE = 0.02  # voxels; nearer than this, a station is copied and not interpolated
_BLOCK_MM = 8  # stations are compared in blocks, so that breathing and noise count for little
_TISSUE = 0.25  # of the signal of bright tissue
_LEAST_BLOCKS = 8
_LAST_RESORT = 1e-6  # the weight of a voxel that counts only if no other station has it


@dataclass(frozen=True, eq=False)
class Station:
    """A station's own `grid`, its `box` on the joined grid, and the affine `to_own` from that."""

    grid: Geometry
    box: Box
    to_own: Array
    axis: int
    """Its own axis along which the stations follow each other."""

    def sample(self, volume: Floats, box: Box | None = None) -> Floats:
        """Its volume in a box of the joined grid. Beyond its edge, the edge is repeated."""
        box = box or self.box
        matrix = self.to_own[:3, :3]
        start, shape = apply_affine(self.to_own, box_start(box)), box_shape(box)
        if np.abs(matrix - np.diag(np.diag(matrix))).max() * max(shape) > _ON_LATTICE:
            from scipy import ndimage

            turned: Floats = ndimage.affine_transform(
                volume, matrix, start, shape, order=1, mode="nearest"
            )
            return turned
        for axis, length in enumerate(shape):
            places = start[axis] + matrix[axis, axis] * np.arange(length)
            volume = _interpolate(volume, places, axis)
        return volume

    def weights(self, signal: Floats) -> Floats:
        """The blending weights, which fade towards the station's ends as a coil's signal does.

        `signal` is zero where the scanner has blanked the corners after correcting distortion.
        """
        indices = np.ogrid[self.box]
        weights = np.where(self.sample(signal) != 0, np.float32(1), np.float32(_LAST_RESORT))
        for axis, (row, length) in enumerate(zip(self.to_own, self.grid.shape, strict=False)):
            terms = (step * at for step, at in zip(row, indices, strict=False) if abs(step) > 1e-7)
            depth = length / 2 - np.abs(sum(terms) + row[3] - (length - 1) / 2)
            if axis == self.axis:  # half a voxel more closes the cracks between abutting stations
                depth_mm = np.maximum(depth * self.grid.spacing_mm[axis], 0.01)
                weights *= (depth > -0.5) * np.square(depth_mm, dtype=np.float32)
            else:
                weights *= depth > -_ON_LATTICE
        return weights


@dataclass(frozen=True, eq=False)
class Seam:
    """The `boxes` in which two neighbouring stations are compared, as means over a `block`."""

    first: Station
    second: Station
    boxes: tuple[Box, Box]
    block: tuple[int, ...]

    def blocks(self, first: Floats, second: Floats) -> tuple[Array, Array]:
        one = _block_means(self.first.sample(first, self.boxes[0]), self.block)
        return one, _block_means(self.second.sample(second, self.boxes[1]), self.block)


@dataclass(frozen=True, eq=False)
class Layout:
    """The joined `grid` has the voxels of the finest station. `stations` run along its `axis`."""

    grid: Geometry
    axis: int
    stations: tuple[Station, ...]

    @classmethod
    def of(cls, grids: Sequence[Geometry]) -> Self:
        finest = min(grids, key=lambda grid: round(grid.voxel_ml, 9))
        maps = [np.linalg.inv(finest.affine) @ grid.affine for grid in grids]
        corners = np.array([apply_affine(m, g.corners) for m, g in zip(maps, grids, strict=True)])
        lows = np.floor(corners.min(axis=1) + 0.5 + _ON_LATTICE).astype(int)
        highs = np.ceil(corners.max(axis=1) + 0.5 - _ON_LATTICE).astype(int)
        # A voxel belongs to the joined grid if its centre lies in a station.
        first = np.ceil(corners.min(axis=(0, 1))).astype(int)
        last = np.floor(corners.max(axis=(0, 1))).astype(int)
        shift = np.eye(4)
        shift[:3, 3] = first
        grid = Geometry.from_affine(last + 1 - first, finest.affine @ shift, "the joined stations")
        centres = corners.mean(axis=1)
        axis = int(np.argmax(np.ptp(centres, axis=0) / (highs - lows).min(axis=0)))
        stations = []
        for index in np.argsort(centres[:, axis], kind="stable"):
            low, high = np.maximum(lows[index], first), np.minimum(highs[index], last + 1)
            box = tuple(map(slice, (low - first).tolist(), (high - first).tolist()))
            to_own = np.linalg.inv(maps[index]) @ shift
            own_axis = int(np.argmax(np.abs(to_own[:3, axis] * grids[index].spacing_mm)))
            stations.append(Station(grids[index], box, to_own, own_axis))
        return cls(grid, axis, tuple(stations))

    def overlap_mm(self, first: Station, second: Station) -> float:
        """The least overlap in the middle of the first station's far face. A gap is negative."""
        shape = np.array(first.grid.shape)
        points = (first.grid.corners - (shape - 1) / 2) * 0.6 + (shape - 1) / 2
        is_forward = first.to_own[first.axis, self.axis] > 0
        points[:, first.axis] = shape[first.axis] - 0.5 if is_forward else -0.5
        depths = apply_affine(second.to_own @ np.linalg.inv(first.to_own), points)[:, second.axis]
        if second.to_own[second.axis, self.axis] < 0:
            depths = second.grid.shape[second.axis] - 1 - depths
        return float((depths.min() + 0.5) * second.grid.spacing_mm[second.axis])

    def seam(self, first: Station, second: Station) -> Seam | None:
        """The middle of the overlap, where both signals have faded alike; `None` if they miss."""
        sides = [
            slice(max(a.start, b.start), min(a.stop, b.stop))
            for a, b in zip(first.box, second.box, strict=True)
        ]
        along = sides[self.axis]
        if along.stop > along.start:
            trim = (along.stop - along.start) // 4
            ends = [slice(along.start + trim, along.stop - trim)] * 2
        else:
            ends = [slice(along.stop - 1, along.stop), slice(along.start, along.start + 1)]
        one, other = ((*sides[: self.axis], end, *sides[self.axis + 1 :]) for end in ends)
        if any(side.stop <= side.start for side in one):
            return None
        block = tuple(max(1, round(_BLOCK_MM / step)) for step in self.grid.spacing_mm)
        return Seam(first, second, (one, other), block)

    def shares(self, signals: Sequence[Floats]) -> list[Floats]:
        """Each station's weights, which add up to 1 wherever there is a station."""
        weights = [s.weights(signal) for s, signal in zip(self.stations, signals, strict=True)]
        total = np.zeros(self.grid.shape, np.float32)
        for station, own in zip(self.stations, weights, strict=True):
            total[station.box] += own
        for station, own in zip(self.stations, weights, strict=True):
            np.divide(own, total[station.box], out=own, where=own > 0)
        return weights

    def blend(
        self, volumes: Iterable[Floats], shares: Sequence[Floats], gains: Sequence[float]
    ) -> Floats:
        joined = np.zeros(self.grid.shape, np.float32)
        for station, volume, share, gain in zip(self.stations, volumes, shares, gains, strict=True):
            joined[station.box] += station.sample(volume) * share * np.float32(gain)
        return joined


def is_one_grid(one: Geometry, other: Geometry) -> bool:
    """Whether both have the same voxels, in any order of axes."""
    with suppress(InputError):
        return bool(one.aligned_to(other))
    return False


def shared_tissue(one: Array, other: Array) -> Mask | None:
    """The blocks that are bright in both; `None` if they are too few to compare."""
    both: Mask = _is_bright(one) & _is_bright(other)
    return both if np.count_nonzero(both) >= min(_LEAST_BLOCKS, both.size) else None


def _is_bright(blocks: Array) -> Mask:
    bright = blocks[blocks >= min(blocks.mean(), blocks.max())]
    return blocks > _TISSUE * max(float(np.quantile(bright, 0.9)), 0)


def _interpolate(volume: Floats, places: Array, axis: int) -> Floats:
    last = volume.shape[axis] - 1
    if np.abs(places - np.rint(places)).max() < _ON_LATTICE:
        nearest = np.rint(places).astype(int).clip(0, last)
        if (np.diff(nearest) == 1).all():
            return volume[(slice(None),) * axis + (slice(nearest[0], nearest[-1] + 1),)]
        return volume.take(nearest, axis)
    places = places.clip(0, last)
    below = places.astype(int)
    share = (places - below).astype(np.float32).reshape(-1, *[1] * (2 - axis))
    lower = volume.take(below, axis)
    mixed: Floats = lower + share * (volume.take(np.minimum(below + 1, last), axis) - lower)
    return mixed


def _block_means(volume: Floats, block: Sequence[int]) -> Array:
    means: Array = volume
    for axis, size in enumerate(block):
        starts = np.arange(0, volume.shape[axis], size)
        counts = np.diff(starts, append=volume.shape[axis]).reshape(-1, *[1] * (2 - axis))
        means = np.add.reduceat(means, starts, axis) / counts
    return means.ravel()

"""Regular grids in millimetres, and reading volumes between their cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hqrf.core.arrays import Array, Floats, Mask, Shape, Spacing
from hqrf.core.jit import kernel

_STRIP = 512  # points whose places stay in the first-level cache


@dataclass(frozen=True)
class Grid:
    """A grid of `shape` cells of `cell_mm` from `corner_mm`. Points are ``[axis, ...]``, in mm."""

    shape: Shape
    cell_mm: Array
    corner_mm: Array

    @classmethod
    def over(cls, extent_mm: Array, shape: Shape) -> "Grid":
        """The grid of this shape from the origin to `extent_mm`."""
        return cls(shape, extent_mm / shape, np.zeros(3))

    @classmethod
    def between(cls, low_mm: Array, high_mm: Array, cell_mm: Spacing | Array) -> "Grid":
        """The grid that fills a box with cells of about `cell_mm`."""
        shape = np.maximum(np.rint((high_mm - low_mm) / cell_mm), 1).astype(int)
        return cls(tuple(shape.tolist()), (high_mm - low_mm) / shape, low_mm)

    @property
    def extent_mm(self) -> Array:
        return self.cell_mm * self.shape

    def axes(self) -> list[Array]:
        """The cells' centres along each axis."""
        sides = zip(self.shape, self.cell_mm, self.corner_mm, strict=True)
        return [corner + (np.arange(size) + 0.5) * cell for size, cell, corner in sides]

    def points(self) -> Floats:
        x, y, z = self.axes()
        return affine_field(np.eye(3, 4, dtype=np.float32), (x, y, z))

    def contains(self, points: Floats) -> Mask:
        low, high = np.array([self.corner_mm, self.corner_mm + self.extent_mm], np.float32)
        flat = _flat(points)
        inside = (flat >= low[:, None]) & (flat <= high[:, None])
        return np.reshape(inside.all(axis=0), points.shape[1:])

    def indexing(self) -> Floats:
        """``[2, axis]``: a point's fractional index is the point times row 0, plus row 1."""
        return np.array([1 / self.cell_mm, -self.corner_mm / self.cell_mm - 0.5], np.float32)

    def read(self, volumes: Floats, points: Floats) -> Floats:
        """Interpolate ``volumes[volume]`` of this grid at the points. Edge values are repeated."""
        values = _read(np.ascontiguousarray(volumes, np.float32), _flat(points), self.indexing())
        return values.reshape(len(volumes), *points.shape[1:])


def transform(matrix: Array, points: Floats) -> Floats:
    """Apply a 3 × 4 affine matrix, without waking the threads of BLAS."""
    return _transform(matrix.astype(np.float32), _flat(points)).reshape(points.shape)


def _flat(points: Array) -> Floats:
    return np.ascontiguousarray(points, np.float32).reshape(3, -1)


@kernel
def affine_field(matrix: Floats, axes: tuple[Array, Array, Array]) -> Floats:
    """Apply `transform` to every point of the grid whose centres are `axes`."""
    xs, ys, zs = axes[0], axes[1], axes[2].astype(np.float32)
    out = np.empty((3, xs.size, ys.size, zs.size), np.float32)
    for axis, x, y in np.ndindex(3, xs.size, ys.size):
        base = np.float32(matrix[axis, 0] * xs[x] + matrix[axis, 1] * ys[y] + matrix[axis, 3])
        for z in range(zs.size):
            out[axis, x, y, z] = base + matrix[axis, 2] * zs[z]
    return out


@kernel
def _transform(matrix: Floats, points: Floats) -> Floats:
    out = np.empty_like(points)
    for axis in range(3):
        a, b, c, d = matrix[axis]
        for i in range(points.shape[1]):
            out[axis, i] = a * points[0, i] + b * points[1, i] + c * points[2, i] + d
    return out


@kernel
def bracket(index: np.float32, size: int) -> tuple[np.uint64, np.uint64, np.float32]:
    """The cells on either side of a fractional index, and the share of the second."""
    within = min(index, np.float32(size - 1)) if index > 0 else np.float32(0)  # NaN gives 0
    low = int(within)
    return np.uint64(low), np.uint64(min(low + 1, size - 1)), within - np.float32(low)


@kernel
def _read(volumes: Floats, points: Floats, indexing: Floats) -> Floats:
    n_volumes, nx, ny, nz = volumes.shape
    flat, n_points = volumes.reshape(n_volumes, -1), points.shape[1]
    out = np.empty((n_volumes, n_points), np.float32)
    corners, shares = np.empty(_STRIP, np.uint32), np.empty((3, _STRIP), np.float32)
    dx, dy, dz = np.uint64(ny * nz * (nx > 1)), np.uint64(nz * (ny > 1)), np.uint64(nz > 1)
    for first in range(0, n_points, _STRIP):
        count = min(_STRIP, n_points - first)
        corners[:] = 0
        for axis, size in enumerate((nx, ny, nz)):
            along, share = points[axis, first : first + count], shares[axis]
            _locate(along, indexing[0, axis], indexing[1, axis], size, corners, share)
        for n in range(n_volumes):
            v, row = flat[n], out[n, first:]
            for i in range(count):
                at, w = np.uint64(corners[i]), shares[2, i]
                a, b = _mix(v, at, dz, w), _mix(v, at + dy, dz, w)
                c, d = _mix(v, at + dx, dz, w), _mix(v, at + dx + dy, dz, w)
                near, far = a + shares[1, i] * (b - a), c + shares[1, i] * (d - c)
                row[i] = near + shares[0, i] * (far - near)
    return out


@kernel
def _mix(values: Floats, at: np.uint64, step: np.uint64, share: np.float32) -> Any:
    return values[at] + share * (values[at + step] - values[at])


@kernel
def _locate(
    along: Floats, scale: np.float32, shift: np.float32, size: int, corners: Array, shares: Floats
) -> None:
    """Extend each point's flat index by one axis, and write the share of the next cell along it."""
    last, last_pair = np.float32(size - 1), np.int32(max(size - 2, 0))
    for i in range(along.size):
        index = along[i] * scale + shift
        index = index if index > 0 else np.float32(0)  # NaN gives 0
        index = index if index < last else last
        low = min(np.int32(index), last_pair)
        corners[i] = corners[i] * np.uint32(size) + np.uint32(low)
        shares[i] = index - np.float32(low)

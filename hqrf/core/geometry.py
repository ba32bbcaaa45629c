"""Where a scan's voxels lie, and how its file orders them."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hqrf.core.arrays import Array, Shape, Spacing
from hqrf.core.errors import DataError
from hqrf.core.limits import MAX_SPACING_MM, MAX_VOXELS, MIN_SPACING_MM

_SAME_GRID_VOXELS = 0.1  # above what exporters round away, far below a half-voxel shift
_MIN_SQUARENESS = 0.1  # a voxel's volume over that of a box with the same edges


@dataclass(frozen=True, eq=False)
class Geometry:
    """A grid. `shape`, `spacing_mm` and `affine` describe it with its axes nearest to R, A, S."""

    source: str
    """The file that it was read from, for messages."""
    stored_shape: Shape
    stored_affine: Array
    """From the file's voxel indices to RAS millimetres."""
    axes: tuple[int, ...]
    """The file's axis for each of R, A and S."""
    flips: tuple[bool, ...]
    """For each of R, A and S, whether the file runs the other way."""
    header: Any = None
    """The NIfTI header whose forms and units an output repeats, if there was one."""

    @classmethod
    def from_affine(
        cls, shape: Shape, affine: Array, source: str = "the image", header: Any = None
    ) -> Self:
        """The grid of an array of this shape. One that no scan can have is refused."""
        shape, affine = tuple(map(int, shape)), np.array(affine, np.float64)
        _check_size(shape, source)
        _check_affine(affine, source)
        return cls(source, shape, affine, *_nearest_axes(affine[:3, :3]), header)

    @property
    def shape(self) -> Shape:
        return tuple(self.stored_shape[axis] for axis in self.axes)

    @property
    def spacing_mm(self) -> Spacing:
        """Voxel edges to six digits, which drops the noise of a single-precision header."""
        edges = np.linalg.norm(self.stored_affine[:3, :3], axis=0)
        return tuple(float(f"{edges[axis]:.6g}") for axis in self.axes)

    @property
    def voxel_ml(self) -> float:
        return abs(float(np.linalg.det(self.stored_affine[:3, :3]))) / 1000

    @property
    def affine(self) -> Array:
        """From the indices of a reoriented array to RAS millimetres."""
        affine = self.stored_affine[:, [*self.axes, 3]]
        for axis in np.flatnonzero(self.flips):
            affine[:, 3] += affine[:, axis] * (self.shape[axis] - 1)
            affine[:, axis] *= -1
        return affine

    def to_ras(self, stored: Array) -> Array:
        """A view of a volume in the file's order, with its axes towards R, A, S."""
        return stored.transpose(self.axes)[self._steps]

    def to_stored(self, volume: Array) -> Array:
        """The inverse of `to_ras`."""
        return volume[self._steps].transpose(np.argsort(self.axes))

    @property
    def _steps(self) -> tuple[slice, ...]:
        return tuple(slice(None, None, -1 if flip else 1) for flip in self.flips)

    def aligned_to(self, other: "Geometry") -> Self:
        """This grid with the axes of `other`. Refused unless both have the same voxels."""
        # Relative to `other`, since at 45° two files of one grid can differ in their nearest axes.
        to_other = np.linalg.inv(other.affine)
        axes, flips = _nearest_axes((to_other @ self.stored_affine)[:3, :3])
        aligned = replace(self, axes=axes, flips=flips)
        if aligned.shape != other.shape:
            difference = f"has {aligned} where {other.source} has {other}"
        else:
            corners = itertools.product(*((-0.5, n - 0.5) for n in other.shape), [1])
            gaps_mm = (aligned.affine - other.affine) @ np.array(list(corners)).T
            if np.abs(to_other @ gaps_mm).max() <= _SAME_GRID_VOXELS:
                return aligned
            if np.allclose(aligned.spacing_mm, other.spacing_mm, rtol=1e-3):
                gap_mm = np.linalg.norm(gaps_mm, axis=0).max()
                difference = f"lies {gap_mm:.1f} mm away from {other.source} (same shape)"
            else:
                difference = f"has {aligned} where {other.source} has {other}"
        raise DataError(f"{self.source} {difference}. Export both from the same series.")

    def __str__(self) -> str:
        return f"{_times(self.shape)} voxels of {_times(self.spacing_mm)} mm"


def _times(numbers: tuple[float, ...]) -> str:
    return "×".join(f"{number:g}" for number in numbers)


def _nearest_axes(matrix: Array) -> tuple[tuple[int, ...], tuple[bool, ...]]:
    """For each row, the column that points most nearly along it, and whether against it."""
    cosines = matrix / np.linalg.norm(matrix, axis=0)
    axes = max(itertools.permutations(range(3)), key=lambda p: np.abs(cosines[range(3), p]).sum())
    return axes, tuple(bool(cosine < 0) for cosine in cosines[range(3), axes])


def _check_size(shape: Shape, source: str) -> None:
    if min(shape) < 1:
        raise DataError(f"{source} has no voxels: its header gives the shape {_times(shape)}.")
    if math.prod(shape) > MAX_VOXELS:
        raise DataError(f"{source} claims {_times(shape)} voxels; the limit is {MAX_VOXELS:,}.")


def _check_affine(affine: Array, source: str) -> None:
    if not np.isfinite(affine).all():
        raise DataError(f"{source} has a position or voxel size that is not a number.")
    edges = tuple(math.hypot(*column) for column in affine[:3, :3].T)
    if not all(MIN_SPACING_MM <= edge <= MAX_SPACING_MM for edge in edges):
        raise DataError(
            f"{source} has a voxel spacing of {_times(edges)} mm; the limits are "
            f"{MIN_SPACING_MM:g} and {MAX_SPACING_MM:g} mm. Mend its header's spacing or units."
        )
    if abs(np.linalg.det(affine[:3, :3] / edges)) < _MIN_SQUARENESS:
        raise DataError(f"{source} has an affine whose axes do not span a volume.")


def reordered(volume: Array, out: Array) -> Array:
    """Copy a view with permuted axes into the C-ordered `out`, in pieces that fit the cache."""
    if volume.size < 2**16 or np.argmin(np.abs(volume.strides)) == 2:
        out[...] = volume
    elif abs(volume.strides[0]) < abs(volume.strides[1]):
        for y in range(volume.shape[1]):
            out[:, y] = volume[:, y].copy(order="K")
    else:
        for x in range(volume.shape[0]):
            out[x] = volume[x].copy(order="K")
    return out

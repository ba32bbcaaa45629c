"""Where a scan's voxels lie, and how its file orders them."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from nibabel.affines import apply_affine

from hqrf.core.arrays import Array, Box, Shape, Spacing
from hqrf.core.errors import InputError
from hqrf.core.flags import Flag
from hqrf.core.limits import MAX_SPACING_MM, MAX_VOXELS, MIN_SPACING_MM

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""From the millimetres of DICOM and ITK to those of NIfTI, and back."""

SAME_GRID_VOXELS = 0.1  # more than exporters' rounding, far less than a half-voxel shift
_MIN_SQUARENESS = 0.1  # a voxel's volume over that of a box with the same edges

PlaneName = Literal["sagittal", "coronal", "axial"]
PLANES: tuple[PlaneName, ...] = ("sagittal", "coronal", "axial")
"""The slices across R, A and S."""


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
    rival_affine: Array | None = None
    """The qform, if it disagrees with the sform. Programs that are built on ITK may use it."""
    doubts: tuple[Flag, ...] = ()
    """Flags that were raised on reading the file, as for a missing voxel size."""

    @classmethod
    def from_affine(
        cls, shape: Shape, affine: Array, source: str = "the image", header: Any = None
    ) -> Self:
        """The grid of an array of this shape. An impossible size or affine is refused."""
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

    def affine_of(self, box: Box) -> Array:
        """From the indices within a box to RAS millimetres."""
        affine = self.affine
        affine[:, 3] = affine @ [*(side.start for side in box), 1]
        return affine

    @property
    def corners(self) -> Array:
        """``[corner, axis]``: the grid's outer corners, as indices of a reoriented array."""
        return np.array(list(itertools.product(*((-0.5, n - 0.5) for n in self.shape))))

    @property
    def usual_axis(self) -> int:
        """The axis across the thickest slices, which are the ones that people usually draw on."""
        return max(range(3), key=lambda axis: (round(self.spacing_mm[axis], 2), self.axes[axis]))

    def slice_number(self, axis: int, place: int) -> int:
        """Convert a slice's index along R, A or S to the file's own index, or the reverse."""
        return self.shape[axis] - 1 - place if self.flips[axis] else place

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
        """This grid, reoriented like `other`. Raises unless both cover the same voxels."""
        aligned, _ = self.within(other)
        if aligned.shape != other.shape:
            raise self._mismatch(other)
        return aligned

    def within(self, other: "Geometry") -> tuple[Self, Box]:
        """This grid, reoriented like `other`, and the box of `other` that it covers."""
        found, by_qform = self._place_in(other), None
        if other.rival_affine is not None and self.rival_affine is None:
            by_qform = self._place_in(replace(other, stored_affine=other.rival_affine))
        if found and by_qform:
            # ITK would have written the scan's qform, so a file with its sform is not ITK's.
            if np.allclose(self.stored_affine, other.stored_affine, atol=1e-3):
                return found
            one, rival = ((own.axes, own.flips, box) for own, box in (found, by_qform))
            if one != rival:
                raise InputError(
                    f"{self.source} fits {other.source} in two ways, as the qform and the sform of "
                    "that scan disagree: it could be read mirrored. Make them equal in the scan."
                )
        if placed := found or by_qform:
            return placed
        raise self._mismatch(other)

    def _turned_to(self, other: "Geometry") -> Self:
        # Relative to `other`, since at 45° two files of one grid can differ in their nearest axes.
        axes, flips = _nearest_axes((np.linalg.inv(other.affine) @ self.stored_affine)[:3, :3])
        return replace(self, axes=axes, flips=flips)

    def _place_in(self, other: "Geometry") -> tuple[Self, Box] | None:
        turned = self._turned_to(other)
        corners = turned.corners
        shifts = apply_affine(np.linalg.inv(other.affine) @ turned.affine, corners) - corners
        start = np.rint(shifts[0])
        fits = (start >= 0).all() and (start + turned.shape <= other.shape).all()
        if not fits or np.abs(shifts - start).max() > SAME_GRID_VOXELS:
            return None
        return turned, tuple(
            slice(int(s), int(s) + n) for s, n in zip(start, turned.shape, strict=True)
        )

    def _mismatch(self, other: "Geometry") -> InputError:
        turned = self._turned_to(other)
        difference = f"has {turned} where {other.source} has {other}"
        if turned.shape == other.shape and np.allclose(turned.spacing_mm, other.spacing_mm, 1e-3):
            gaps = apply_affine(turned.affine - other.affine, other.corners)
            gap_mm = np.linalg.norm(gaps, axis=1).max()
            difference = f"lies {gap_mm:.1f} mm away from {other.source} (same shape)"
        return InputError(f"{self.source} {difference}. Export both from the same series.")

    def __str__(self) -> str:
        return f"{_times(self.shape)} voxels of {_times(self.spacing_mm)} mm"


def _times(numbers: tuple[float, ...]) -> str:
    return "×".join(f"{number:g}" for number in numbers)


def _nearest_axes(matrix: Array) -> tuple[tuple[int, ...], tuple[bool, ...]]:
    """For each row, the column that is most nearly parallel to it, and whether it is flipped."""
    cosines = matrix / np.linalg.norm(matrix, axis=0)
    axes = max(itertools.permutations(range(3)), key=lambda p: np.abs(cosines[range(3), p]).sum())
    return axes, tuple(bool(cosine < 0) for cosine in cosines[range(3), axes])


def _check_size(shape: Shape, source: str) -> None:
    if min(shape) < 1:
        raise InputError(f"{source} has no voxels: its header gives the shape {_times(shape)}.")
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"{source} claims {_times(shape)} voxels; the limit is {MAX_VOXELS:,}.")


def _check_affine(affine: Array, source: str) -> None:
    if not np.isfinite(affine).all():
        raise InputError(f"{source} has a position or voxel size that is not a number.")
    edges = tuple(math.hypot(*column) for column in affine[:3, :3].T)
    if not all(MIN_SPACING_MM <= edge <= MAX_SPACING_MM for edge in edges):
        raise InputError(
            f"{source} has a voxel spacing of {_times(edges)} mm; the limits are "
            f"{MIN_SPACING_MM:g} and {MAX_SPACING_MM:g} mm. Correct its spacing or units."
        )
    if abs(np.linalg.det(affine[:3, :3] / edges)) < _MIN_SQUARENESS:
        raise InputError(f"{source} has an affine whose axes do not span a volume.")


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

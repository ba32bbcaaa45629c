"""Heights in a scan, such as a vertebra's or mid-thigh, and the axial slices at or between them."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import Array, Mask, Spacing
from hqrf.core.flags import Flag
from hqrf.core.geometry import Geometry
from hqrf.imaging.boxes import bounding_box, box_start
from hqrf.imaging.regions import label_pieces, touches_faces

_LARGE_PIECE = 0.2  # of the largest piece
_CORE = 0.5  # of the greatest depth. It separates touching vertebrae, and splits no single one
_LEAST_CORED = 1 / 3  # of the height: a long bone has two cores as well, but only at its ends
_OBLIQUE_DEGREES = 20
_TIE = 1e-3  # of a slice, so that a header's rounding does not choose between two


@dataclass(frozen=True)
class Distance:
    """A distance below a structure's top: in mm across the slices, or in percent of its length."""

    amount: float
    unit: Literal["%", "mm"]

    def height(self, bottom: float, top: float, grid: Geometry) -> float:
        """The height at this distance below `top`. All heights are fractional slice indices."""
        slices_per_mm = float(np.linalg.norm(np.linalg.inv(grid.affine)[2, :3]))
        return top - self.amount * ((top - bottom) / 100 if self.unit == "%" else slices_per_mm)

    def __str__(self) -> str:
        return f"{self.amount:g}{self.unit}"


@dataclass(frozen=True)
class Landmark:
    """A `point` in RAS. If it `is_top` of a structure, it belongs to the slice below it."""

    point: Array
    is_top: bool = False


@dataclass(frozen=True)
class Slab:
    """The axial slices at one level, or between two.

    `shares` says how much of each slice counts. It is `None` if the level was not found, and the
    `flags` then say why. `index` is the slice's, if the slab `is_slice`.
    """

    name: str
    is_slice: bool
    shares: Array | None = None
    flags: tuple[Flag, ...] = ()
    index: int | None = None


def landmark_of(name: str, mask: Mask, grid: Geometry, down: Distance | None) -> Landmark | Flag:
    """A structure's centroid, or the point `down` from its top. A flag says why there is none."""
    if not mask.any():
        return Flag.of("level_missing", f"There is no {name}.")
    box = bounding_box(mask)
    pieces, sizes, is_beside = _pieces(mask[box])
    if (sizes[~is_beside] >= _LARGE_PIECE).any():
        return Flag.of("level_ambiguous", f"{name} has pieces at several heights.")
    # Only the pieces at the height of the largest count, and for a length only the large ones.
    own, least_size = np.zeros_like(mask), _LARGE_PIECE if down else 0
    own[box] = np.r_[False, is_beside & (sizes >= least_size)][pieces]
    return _along_structure(name, own, grid, down) if down else _middle_of(name, own, grid)


def _middle_of(name: str, own: Mask, grid: Geometry) -> Landmark | Flag:
    if touches_faces(own, [2]):
        return Flag.of("level_cut_off", f"{name} reaches the end of its scan.")
    box = bounding_box(own)
    if _has_two_bodies(own[box], grid.spacing_mm):
        return Flag.of("level_ambiguous", f"{name} looks like two bodies, one above the other.")
    centre = np.add(ndimage.center_of_mass(own[box]), box_start(box))
    return Landmark(grid.affine[:3] @ [*centre, 1])


def _along_structure(name: str, own: Mask, grid: Geometry, down: Distance) -> Landmark | Flag:
    slices = np.flatnonzero(own.any(axis=(0, 1)))
    needs_top = down != Distance(100, "%")
    needs_bottom = down.unit == "%" and down.amount > 0
    if (needs_top and own[..., -1].any()) or (needs_bottom and own[..., 0].any()):
        return Flag.of("level_cut_off", f"{name} reaches the end of its scan.")
    height = down.height(slices[0] - 0.5, slices[-1] + 0.5, grid)
    # On the structure, so that the point holds on a grid that is tilted against this one.
    x, y = ndimage.center_of_mass(own[..., slices[np.abs(slices - height).argmin()]])
    return Landmark(grid.affine[:3] @ [x, y, height, 1], is_top=down.amount == 0)


def along_slices(bottom: float, top: float, grid: Geometry, down: Distance) -> Landmark:
    """The point at the distance `down` below the height `top`, in the middle of its slice."""
    x, y, _ = grid.corners.mean(axis=0)
    point = grid.affine[:3] @ [x, y, down.height(bottom, top, grid), 1]
    return Landmark(point, is_top=down.amount == 0)


def slab_of(name: str, landmarks: list[Landmark], grid: Geometry) -> Slab:
    """The slice nearest to one landmark (the upper, in a tie), or the slices between two."""
    to_slices, length = np.linalg.inv(grid.affine)[2], grid.shape[2]
    heights = [float(to_slices @ [*one.point, 1]) for one in landmarks]
    is_slice = len(landmarks) == 1
    nearest = [
        math.floor(height + 0.5 + (-_TIE if one.is_top else _TIE))
        for height, one in zip(heights, landmarks, strict=True)
    ]
    if min(nearest) < 0 or max(nearest) >= length:
        outside = Flag.of("level_outside", f"{name} is outside the scan.")
        return Slab(name, is_slice, None, (outside,))
    upright = to_slices[2] / np.linalg.norm(to_slices[:3])
    flags: tuple[Flag, ...] = ()
    if upright < math.cos(math.radians(_OBLIQUE_DEGREES)):
        flags = (Flag.of("oblique_slice", f"The slices lean by over {_OBLIQUE_DEGREES}°."),)
    if is_slice:
        return Slab(name, True, np.arange(length) == nearest[0], flags, nearest[0])
    edges = np.clip(np.arange(length + 1) - 0.5, *np.round(sorted(heights), 3))
    return Slab(name, False, np.diff(edges), flags)


def _has_two_bodies(mask: Mask, spacing_mm: Spacing) -> bool:
    """Whether a piece has two cores, one above the other, as two vertebrae that touch do."""
    pieces, sizes, _ = _pieces(mask)
    depth_mm = ndimage.distance_transform_edt(np.pad(pieces == sizes.argmax() + 1, 1), spacing_mm)
    cores = depth_mm > _CORE * depth_mm.max()
    _, sizes, is_beside = _pieces(cores)
    n_cored, n_slices = (np.count_nonzero(one.any(axis=(0, 1))) for one in (cores, depth_mm))
    return bool((sizes[~is_beside] >= _LARGE_PIECE).any() and n_cored >= _LEAST_CORED * n_slices)


def _pieces(mask: Mask) -> tuple[Array, Array, Array]:
    """The numbered pieces, their relative sizes, and whether each is level with the largest."""
    pieces, _ = label_pieces(mask)
    sizes, spans = np.bincount(pieces.ravel())[1:], [b[2] for b in ndimage.find_objects(pieces)]
    main = spans[sizes.argmax()]
    is_beside = np.array([span.start < main.stop and main.start < span.stop for span in spans])
    return pieces, sizes / sizes.max(), is_beside

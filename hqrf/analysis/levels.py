"""The height of a landmark, such as a vertebra, and the axial slices at and between heights."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hqrf.analysis.regions import label_pieces, touches_faces
from hqrf.core.arrays import Array, Mask
from hqrf.core.flags import Flag
from hqrf.core.geometry import Geometry

_LARGE_PIECE = 0.2  # of the largest piece
_OBLIQUE_DEGREES = 20
_TIE = 1e-3  # of a slice, so that a header's rounding does not choose between two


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


def middle_of(name: str, mask: Mask, grid: Geometry) -> Array | Flag:
    """The centroid in RAS of the largest piece and of those at its height, or why there is none."""
    if not mask.any():
        return Flag.of("level_missing", f"There is no {name}.")
    (box,) = ndimage.find_objects(mask.view(np.uint8))
    pieces, _ = label_pieces(mask[box])
    sizes, spans = np.bincount(pieces.ravel())[1:], [b[2] for b in ndimage.find_objects(pieces)]
    main = spans[sizes.argmax()]
    is_beside = np.array([span.start < main.stop and main.start < span.stop for span in spans])
    if (sizes[~is_beside] >= _LARGE_PIECE * sizes.max()).any():
        return Flag.of("level_ambiguous", f"{name} has pieces at several heights.")
    own = np.zeros_like(mask)
    own[box] = np.r_[False, is_beside][pieces]
    if touches_faces(own, [2]):
        return Flag.of("level_cut_off", f"{name} reaches the end of its scan.")
    centre = np.add(ndimage.center_of_mass(own[box]), [side.start for side in box])
    point: Array = grid.affine[:3] @ [*centre, 1]
    return point


def slab_of(name: str, points: list[Array], grid: Geometry) -> Slab:
    """The slice nearest to one point, the upper of two as near; or all between two points."""
    to_slices, length = np.linalg.inv(grid.affine)[2], grid.shape[2]
    heights, is_slice = sorted(float(to_slices @ [*point, 1]) for point in points), len(points) == 1
    nearest = [math.floor(height + 0.5 + _TIE) for height in heights]
    if nearest[0] < 0 or nearest[-1] >= length:
        return Slab(
            name, is_slice, None, (Flag.of("level_outside", f"{name} is outside the scan."),)
        )
    upright = to_slices[2] / np.linalg.norm(to_slices[:3])
    flags: tuple[Flag, ...] = ()
    if upright < math.cos(math.radians(_OBLIQUE_DEGREES)):
        flags = (Flag.of("oblique_slice", f"The slices lean by over {_OBLIQUE_DEGREES}°."),)
    if is_slice:
        return Slab(name, True, np.arange(length) == nearest[0], flags, nearest[0])
    edges = np.clip(np.arange(length + 1) - 0.5, *np.round(heights, 3))
    return Slab(name, False, np.diff(edges), flags)

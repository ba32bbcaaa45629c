"""Split a structure by side and by piece. Arrays cover its box, which `affine` maps to RAS."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from hqrf.analysis.regions import label_pieces
from hqrf.core.arrays import Array, Mask
from hqrf.imaging.midline import Midline

_FRAGMENT = 0.03  # of the largest piece
_ONE_SIDED = 0.75
_ON_THE_LINE = 0.25  # voxels
_UNEVEN = 1.7  # two vertebrae that touch are twice their neighbours' size


def right_shares(mask: Mask, affine: Array, midline: Midline) -> Array:
    """How much of each voxel is on the patient's right: none, half or all.

    Where the pieces form a pair, each goes whole to its side, even if it leans over the midline.
    """
    steps, start = midline.normal @ affine[:3, :3], midline.normal @ (affine[:3, 3] - midline.point)
    distances = (np.argwhere(mask) @ steps + start) / np.abs(steps).max()
    right = 0.5 + np.sign(distances) * (np.abs(distances) > _ON_THE_LINE) / 2
    if mask.any():
        piece = label_pieces(mask)[0][mask] - 1
        sizes = np.bincount(piece)
        leaning = np.bincount(piece, right) / sizes
        is_sided = np.maximum(leaning, 1 - leaning) >= _ONE_SIDED
        if len(set(leaning[is_sided & (sizes >= _FRAGMENT * sizes.max())].round())) == 2:
            right = np.where(is_sided[piece], leaning.round()[piece], right)
    shares = np.zeros(mask.shape, np.float32)
    shares[mask] = right
    return shares


@dataclass(frozen=True)
class Pieces:
    """A structure's pieces, `numbered` from 1, and their `order` from head to foot.

    They `are_uneven` if one, away from the scan's ends, is far from its neighbours' usual size.
    """

    numbered: Array
    order: Array
    are_uneven: bool

    @classmethod
    def of(cls, mask: Mask, affine: Array) -> Self:
        numbered, _ = label_pieces(mask)
        sizes = np.bincount(numbered[mask])
        large = np.flatnonzero(sizes >= _FRAGMENT * sizes.max())
        centres = np.array(ndimage.center_of_mass(mask, numbered, large)) @ affine[:3, :3].T
        order = large[np.lexsort(-centres.round(3).T)]
        whole = order[~np.isin(order, numbered[..., [0, -1]])]
        return cls(numbered, order, _are_uneven(sizes[whole]))

    def __iter__(self) -> Iterator[tuple[int, Mask]]:
        """Each piece with its number from 1. The fragments come last, together, as number 0."""
        for place, own in enumerate(self.order, start=1):
            yield place, self.numbered == own
        if self.numbered.max() > len(self.order):
            yield 0, ~np.isin(self.numbered, [0, *self.order])


def _are_uneven(sizes: Array) -> bool:
    for place, size in enumerate(sizes if len(sizes) > 2 else ()):
        nearest = np.argsort(np.abs(np.arange(len(sizes)) - place), kind="stable")[1:5]
        if not 1 / _UNEVEN < size / np.median(sizes[nearest]) < _UNEVEN:
            return True
    return False

"""Split a structure by side and by piece. Arrays cover its box, which `affine` maps to RAS."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import Array, Box, Mask
from hqrf.core.limits import MAX_PIECES
from hqrf.imaging.boxes import grow, whole
from hqrf.imaging.midline import Midline
from hqrf.imaging.regions import label_pieces

_FRAGMENT = 0.03  # of the largest piece
_ONE_SIDED = 0.75
_ON_THE_LINE = 0.25  # voxels
_UNEVEN = 1.7  # two vertebrae that touch are twice their neighbours' size


@dataclass(frozen=True)
class Halves:
    """The `shares` of each voxel, by the patient's side: none, half or all.

    Where the pieces form a pair, each goes whole to its side, even if it leans over the midline.
    A structure `lies_across` the midline if its largest piece belongs to neither side.
    """

    shares: dict[str, Array]
    is_pair: bool = False
    lies_across: bool = False

    @classmethod
    def of(cls, mask: Mask, affine: Array, midline: Midline) -> Self:
        shares = np.zeros(mask.shape, np.float32)
        if not mask.any():
            return cls({"left": shares, "right": shares})
        steps = midline.normal @ affine[:3, :3]
        start = midline.normal @ (affine[:3, 3] - midline.point)
        distances = (np.argwhere(mask) @ steps + start) / np.abs(steps).max()
        right = 0.5 + np.sign(distances) * (np.abs(distances) > _ON_THE_LINE) / 2
        piece = label_pieces(mask)[0][mask] - 1
        sizes = np.bincount(piece)
        leaning = np.bincount(piece, right) / sizes
        is_sided = np.maximum(leaning, 1 - leaning) >= _ONE_SIDED
        is_pair = len(set(leaning[is_sided & (sizes >= _FRAGMENT * sizes.max())].round())) == 2
        shares[mask] = np.where(is_pair & is_sided[piece], leaning.round()[piece], right)
        return cls({"left": mask - shares, "right": shares}, is_pair, not is_sided[sizes.argmax()])


@dataclass(frozen=True)
class Pieces:
    """A structure's pieces, `numbered` from 1, and their `order` from head to foot.

    They `are_uneven` if a piece that the scan does not cut differs much in size from its
    neighbours.
    """

    numbered: Array
    order: Array
    are_uneven: bool

    @classmethod
    def of(cls, mask: Mask, affine: Array) -> Self:
        numbered, _ = label_pieces(mask)
        sizes = np.bincount(numbered[mask])
        largest = np.argsort(-sizes, kind="stable")[:MAX_PIECES]
        large = np.sort(largest[sizes[largest] >= _FRAGMENT * sizes.max()])
        centres = np.array(ndimage.center_of_mass(mask, numbered, large)) @ affine[:3, :3].T
        order = large[np.lexsort(-centres.round(3).T)]
        uncut = order[~np.isin(order, numbered[..., [0, -1]])]
        return cls(numbered, order, _are_uneven(sizes[uncut]))

    def __iter__(self) -> Iterator[tuple[int, Box, Mask]]:
        """Each piece's number from 1, a box around it, and its voxels there.

        The fragments come last, together, as number 0.
        """
        boxes, shape = ndimage.find_objects(self.numbered), self.numbered.shape
        for place, own in enumerate(self.order, start=1):
            box = grow(boxes[own - 1], 1, shape)
            yield place, box, self.numbered[box] == own
        if len(boxes) > len(self.order):
            yield 0, whole(shape), ~np.isin(self.numbered, [0, *self.order])


def ends_of(mask: Mask) -> tuple[float, float]:
    """The bottom and the top of a structure without its fragments, as fractional slices."""
    pieces, _ = label_pieces(mask)
    sizes = np.bincount(pieces[mask])
    slices = np.flatnonzero((sizes >= _FRAGMENT * sizes.max())[pieces].any(axis=(0, 1)))
    return slices[0] - 0.5, slices[-1] + 0.5


def _are_uneven(sizes: Array) -> bool:
    for place, size in enumerate(sizes if len(sizes) > 2 else ()):
        nearest = np.argsort(np.abs(np.arange(len(sizes)) - place), kind="stable")[1:5]
        if not 1 / _UNEVEN < size / np.median(sizes[nearest]) < _UNEVEN:
            return True
    return False

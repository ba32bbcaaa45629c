"""Reslicing a tilted scan along the patient's axial, coronal or sagittal planes."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from hqrf.core.arrays import Array, Mask

_THICKEST = 2.3  # slices: the most that a drawing on one plane spans
_FAR_APART = 0.5  # slices: a wider gap in height lies between two planes
_FEWEST_VOXELS = 30  # fewer on one plane were drawn by accident
_ON_PLANES = 0.95  # of the drawn voxels
_ON_GRID = 0.95  # if as many of the scan's own slices hold this share, those were drawn on


@dataclass(frozen=True)
class Reslicing:
    """Tilted slices at ascending `heights` along an `axis`. `drawn` has those that were drawn on.

    A voxel's height is its index along the axis, plus the `rise` of its row and column.
    """

    axis: int
    rise: Array
    heights: Array
    drawn: list[int]

    @classmethod
    def find(cls, drawn: Mask, affine: Array) -> Self | None:
        """The reslicing whose slices hold the drawn voxels, if they lie on tilted planes."""
        for normal in affine[:3, :3]:
            axis = int(np.argmax(np.abs(normal) / np.linalg.norm(affine[:3, :3], axis=0)))
            slopes, turned = np.delete(normal, axis) / normal[axis], np.moveaxis(drawn, axis, 0)
            rise = np.tensordot(slopes, np.indices(turned.shape[1:]), 1)
            if np.ptp(rise) < 1:
                continue
            places, rows, columns = np.nonzero(turned)
            planes = _planes(places + rise[rows, columns])
            on_grid = np.sort(np.bincount(places))[::-1][: len(planes)].sum()
            if planes and on_grid < _ON_GRID * places.size:
                ends = [
                    min(rise.min(), planes[0] - 1),
                    max(rise.max() + len(turned), planes[-1] + 1),
                ]
                knots = pairwise([ends[0], *planes, ends[1]])
                steps = [np.linspace(a, b, max(round(b - a), 1), endpoint=False) for a, b in knots]
                firsts = np.cumsum([len(one) for one in steps])[:-1]
                return cls(axis, rise, np.concatenate(steps), firsts.tolist())
        return None

    def apply(self, volume: Array) -> Array:
        """A volume on the tilted slices. Beyond the scan, its last slice is repeated."""
        turned = np.moveaxis(volume, self.axis, 0)
        places = np.rint(self.heights[:, None, None] - self.rise).astype(int)
        found = np.take_along_axis(turned, places.clip(0, len(turned) - 1), 0)
        return np.ascontiguousarray(np.moveaxis(found, 0, self.axis))

    def undo(self, resliced: Array, count: int) -> Array:
        """A volume back on the scan's `count` slices."""
        heights = np.arange(count)[:, None, None] + self.rise
        nearest = np.searchsorted((self.heights[1:] + self.heights[:-1]) / 2, heights)
        for place in self.drawn:
            nearest[np.abs(heights - self.heights[place]) <= 0.5] = place
        found = np.take_along_axis(np.moveaxis(resliced, self.axis, 0), nearest, 0)
        return np.ascontiguousarray(np.moveaxis(found, 0, self.axis))


def _planes(heights: Array) -> list[float]:
    """The heights of the thin layers in which voxels lie; none unless nearly all of them do."""
    heights = np.sort(heights)
    layers = np.split(heights, np.flatnonzero(np.diff(heights) > _FAR_APART) + 1)
    layers = [one for one in layers if one.size >= _FEWEST_VOXELS and np.ptp(one) < _THICKEST]
    if sum(one.size for one in layers) < _ON_PLANES * heights.size:
        return []
    found = []
    for layer in layers:
        count, middle = max(round(np.ptp(layer)), 1), (layer[0] + layer[-1]) / 2
        found += (middle + np.arange(count) - (count - 1) / 2).tolist()
    return found

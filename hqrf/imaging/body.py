"""A scan at a glance: a coarse copy, and where in it the body is."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.geometry import Geometry
from hqrf.imaging import filters

_CELLS = 64  # along the longest side but one, so that a whole body keeps its width
_TISSUE = 0.15  # of the bright end: noise lies under it, and muscle over


@dataclass(frozen=True)
class Body:
    """The coarse `channels`, with the bright end of their sum at 1, and the share of `tissue`.

    `affine` leads from their indices to RAS millimetres.
    """

    channels: Floats
    tissue: Floats
    affine: Array

    @classmethod
    def of(cls, channels: Floats, grid: Geometry) -> Self:
        extent_mm = np.multiply(grid.shape, grid.spacing_mm)
        sizes = np.clip(np.rint(extent_mm / np.sort(extent_mm)[1] * _CELLS), 1, grid.shape)
        shape, steps = tuple(sizes.astype(int).tolist()), np.divide(grid.shape, sizes)
        coarse = np.array([filters.resize(channel, shape) for channel in channels])
        # Less the air's level, which z-scoring has moved below zero.
        coarse -= np.minimum(coarse.min(axis=(1, 2, 3), keepdims=True), 0)
        total = coarse.sum(axis=0)
        bright = np.quantile(total[total >= total.mean() * 0.999], 0.9) or 1
        tissue = np.clip(2 * total / (_TISSUE * bright) - 1.5, 0, 1).astype(np.float32)
        to_fine = np.vstack([np.column_stack([np.diag(steps), (steps - 1) / 2]), [0, 0, 0, 1]])
        return cls(coarse / np.float32(bright), tissue, grid.affine @ to_fine)

    def moments(self) -> tuple[Array, Array]:
        """The tissue's centre and its SD along each axis, in cells."""
        weights = self.tissue.astype(np.float64) + 1e-9
        profiles = [weights.sum(axis=tuple({0, 1, 2} - {axis})) for axis in range(3)]
        centre = [np.average(np.arange(len(p)), weights=p) for p in profiles]
        variances = [
            np.average((np.arange(len(p)) - middle) ** 2, weights=p) + 1 / 12
            for p, middle in zip(profiles, centre, strict=True)
        ]
        return np.array(centre), np.sqrt(variances)

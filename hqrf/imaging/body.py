"""Finding the body: the voxels whose signal exceeds a share of that of bright tissue."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import Array, Floats, Mask
from hqrf.core.geometry import Geometry
from hqrf.imaging import filters

_CELLS = 64  # along the second longest side, so that a whole-body scan is not too coarse
TISSUE = 0.15
"""The share of `bright_end` above which a voxel is tissue: noise lies below, muscle above."""


def bright_end(signal: Array, quantile: float = 0.9) -> float:
    """The signal of bright tissue, however much air surrounds the body; 0 in an empty image."""
    signal = np.abs(signal)
    return float(np.quantile(signal[signal >= min(signal.mean(), signal.max())], quantile))


def tissue_mask(channels: Array, threshold: float | None = None) -> Mask:
    """Where the channels' mean exceeds `threshold`: by default, `TISSUE` times its `bright_end`."""
    signal = np.abs(channels).mean(axis=0)
    return np.asarray(signal > (TISSUE * bright_end(signal) if threshold is None else threshold))


def body_mask(channels: Floats, threshold: float | None = None) -> Mask:
    """`tissue_mask`, with what it encloses in an axial slice, such as lungs and bowel gas."""
    in_plane = ndimage.generate_binary_structure(3, 1)
    in_plane[:, :, [0, 2]] = False
    return np.asarray(ndimage.binary_fill_holes(tissue_mask(channels, threshold), in_plane))


@dataclass(frozen=True)
class Body:
    """A coarse copy of a scan, and each of its cells' share of `tissue`.

    The `channels` are scaled so that their sum is 1 in bright tissue. `affine` maps cells to RAS
    millimetres.
    """

    channels: Floats
    tissue: Floats
    affine: Array

    @classmethod
    def of(cls, channels: Floats, grid: Geometry, n_cells: int = _CELLS) -> Self:
        extent_mm = np.multiply(grid.shape, grid.spacing_mm)
        sizes = np.clip(np.rint(extent_mm / np.sort(extent_mm)[1] * n_cells), 1, grid.shape)
        shape, steps = tuple(sizes.astype(int).tolist()), np.divide(grid.shape, sizes)
        coarse = np.array([filters.resize(channel, shape) for channel in channels])
        # Subtract the level of air, which is negative in a z-scored image.
        coarse -= np.minimum(coarse.min(axis=(1, 2, 3), keepdims=True), 0)
        total = coarse.sum(axis=0)
        # This differs slightly from `bright_end`, and must stay so: its last digits can move an
        # uncertain midline, and with it the sides in a table.
        bright = np.quantile(total[total >= total.mean() * 0.999], 0.9) or 1
        tissue = np.clip(2 * total / (TISSUE * bright) - 1.5, 0, 1).astype(np.float32)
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

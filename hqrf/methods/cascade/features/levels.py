"""The cascade's pyramid: a scan pooled into cells of several sizes, and the body in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import Array, Floats, Shape
from hqrf.imaging import filters
from hqrf.imaging.body import body_mask
from hqrf.imaging.image import Image

VOXEL = (1, 1, 1)


@dataclass(frozen=True)
class Scale:
    """A layer's nominal cell size, and the voxels that make up a cell."""

    cell_mm: float
    cell: Shape


@dataclass(frozen=True)
class Level:
    """A scan in cells of `cell` voxels: mean intensities, and the mean gradient of the voxels."""

    cell: Shape
    spacing_mm: Array
    channels: Floats
    edges: Floats

    @property
    def shape(self) -> Shape:
        return self.edges.shape

    @cached_property
    def unit(self) -> Array:
        """The shortest side of a cell, in cells along each axis: the unit of isotropic filters."""
        return np.asarray(self.spacing_mm.min() / self.spacing_mm)

    def centres_mm(self, axis: int) -> Array:
        return (np.arange(self.shape[axis]) + 0.5) * float(self.spacing_mm[axis])


def build_levels(image: Image, cells: Sequence[Shape]) -> dict[Shape, Level]:
    """The level of each cell size, and of single voxels. Each size divides the next larger."""
    spacing = np.array(image.spacing_mm)
    edges = np.zeros(image.shape, np.float32)
    for channel in image.channels:
        edges += filters.gradient_magnitude(channel, tuple(spacing / spacing.min()))
    finer = Level(VOXEL, spacing, image.channels, edges)
    levels = {finer.cell: finer}
    for cell in sorted(set(cells) - {VOXEL}):
        step = tuple(a // b for a, b in zip(cell, finer.cell, strict=True))
        channels = np.stack([filters.pool(channel, step) for channel in finer.channels])
        finer = levels[cell] = Level(
            cell, spacing * cell, channels, filters.pool(finer.edges, step)
        )
    return levels


def body_depth(level: Level, tissue_threshold: float) -> Floats:
    """Each cell's depth under the skin in mm. The edge of the scan does not count as skin."""
    body = body_mask(level.channels, tissue_threshold)
    if body.all() or not body.any():
        return np.full(level.shape, level.spacing_mm.min(), np.float32)
    depth: Array = ndimage.distance_transform_edt(body, level.spacing_mm)
    return depth.astype(np.float32)

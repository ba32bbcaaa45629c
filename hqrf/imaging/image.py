"""A prepared scan, which is the input of every method."""

from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Box, Floats, Shape, Spacing
from hqrf.imaging.boxes import bounding_box, box_shape, whole

_THICK = 2.0


@dataclass(frozen=True)
class Image:
    """``channels[channel, x, y, z]`` on a working grid, scaled so that tissue is near 1."""

    channels: Floats
    spacing_mm: Spacing

    @property
    def shape(self) -> Shape:
        return self.channels.shape[1:]

    def cropped(self, box: Box) -> "Image":
        return Image(np.ascontiguousarray(self.channels[:, *box]), self.spacing_mm)

    def filled_box(self) -> Box:
        """The box around the non-zero voxels, or the whole image if there are none."""
        box = bounding_box(np.asarray(self.channels.any(axis=0)))
        return box if all(box_shape(box)) else whole(self.shape)


def thick_axes(spacing_mm: Spacing | Array) -> Array:
    """Whether each axis is sampled so coarsely that neighbouring slices differ much."""
    return np.asarray(spacing_mm) > _THICK * min(spacing_mm)

"""A scan, made ready to be compared with atlases.

Descriptors change when anatomy is rotated or stretched. So the pyramid keeps the image, and each
comparison warps it to the atlas and computes new descriptors. The origin is the corner of the box
around the non-zero voxels, so that empty slices do not change the result.
"""

from dataclasses import dataclass, field
from functools import partial
from itertools import product

import numpy as np

from hqrf.core.arrays import Array, Box, Floats, Shape
from hqrf.core.parallel import share
from hqrf.imaging import filters
from hqrf.imaging.boxes import box_shape, box_start
from hqrf.imaging.image import Image
from hqrf.imaging.registration.descriptors import Descriptors, encode
from hqrf.imaging.registration.grid import Grid, transform
from hqrf.imaging.registration.settings import RegistrationSettings
from hqrf.imaging.registration.warp import Warp


@dataclass(frozen=True)
class ScanPyramid:
    """``levels[level][channel]``: the `box` of the image, blurred for each cell size."""

    levels: tuple[Floats, ...]
    box: Box
    shape: Shape
    spacing_mm: Array
    _views: dict[bytes, tuple[Grid, Descriptors]] = field(default_factory=dict, repr=False)

    @property
    def origin_mm(self) -> Array:
        """Where the pyramid starts, from the corner of the image."""
        return self.spacing_mm * box_start(self.box)

    @property
    def extent_mm(self) -> Array:
        return self.spacing_mm * box_shape(self.box)

    def descriptors(
        self, level: int, warp: Warp, grid: Grid, settings: RegistrationSettings
    ) -> Descriptors:
        """The descriptors of the scan, pulled back through `warp` onto `grid`."""
        channels, points = self.levels[level], warp.on(grid)
        own = Grid.over(self.extent_mm, channels.shape[1:])
        return encode(own.read(channels, points), own.contains(points), grid.cell_mm, settings)

    def view(self, turn: Array, settings: RegistrationSettings) -> tuple[Grid, Descriptors]:
        """The whole scan's coarsest descriptors on a grid rotated by `turn`, computed once."""
        key = turn.tobytes()
        if key not in self._views:
            corners = np.array(list(product((0, 1), repeat=3))) * self.extent_mm
            turned = transform(np.column_stack([turn.T, np.zeros(3)]), corners.T).astype(float)
            cell_mm = np.maximum(settings.cell_mm(0), self.spacing_mm.min() / 2)
            grid = Grid.between(turned.min(axis=1), turned.max(axis=1), cell_mm)
            warp = Warp.affine(np.column_stack([turn, np.zeros(3)]))
            self._views[key] = grid, self.descriptors(0, warp, grid, settings)
        return self._views[key]


def build_pyramid(image: Image, settings: RegistrationSettings) -> ScanPyramid:
    box = image.filled_box()
    spacing_mm = np.array(image.spacing_mm, np.float64)
    extent_mm = spacing_mm * box_shape(box)
    channels = share(partial(_logarithm, settings.log_offset), image.channels[:, *box])
    levels: list[Floats] = []
    for level in reversed(range(len(settings.levels_mm))):
        # Two samples to a cell, so that reading between them adds little blur.
        cell_mm = settings.cell_mm(level)
        grid = Grid.between(np.zeros(3), extent_mm, np.maximum(cell_mm / 2, spacing_mm))
        sigmas = np.sqrt(np.maximum((cell_mm / grid.cell_mm) ** 2 - 1, 0) / 12)
        channels = share(partial(filters.resize, shape=grid.shape), channels)
        levels.insert(0, np.array(share(partial(filters.smooth, sigmas=sigmas), channels)))
    return ScanPyramid(tuple(levels), box, image.shape, spacing_mm)


def _logarithm(log_offset: float, channel: Floats) -> Floats:
    out = channel * np.float32(1 / log_offset)
    out += 1
    np.log(np.maximum(out, 1, out=out), out=out)
    return out

"""A scan as the methods see it."""

from dataclasses import dataclass

from hqrf.arrays import Floats, Shape, Spacing


@dataclass(frozen=True)
class Image:
    """``channels[channel, x, y, z]`` on a working grid, scaled so that tissue is near 1."""

    channels: Floats
    spacing_mm: Spacing

    @property
    def shape(self) -> Shape:
        return self.channels.shape[1:]

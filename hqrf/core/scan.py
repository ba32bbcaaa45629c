"""A scan as it was read, with its axes towards R, A, S."""

from dataclasses import dataclass

from hqrf.core.arrays import Floats, Mask
from hqrf.core.flags import Flag
from hqrf.core.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Scan:
    """The channels [channel, x, y, z] of one case."""

    name: str
    channels: Floats
    channel_names: tuple[str, ...]
    geometry: Geometry
    valid: Mask | None = None
    """False where a channel held no usable value and was filled in; `None` if nowhere."""
    doubts: tuple[Flag, ...] = ()
    """What had to be assumed to read it."""

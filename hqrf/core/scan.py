"""A scan as it was read, with its axes towards R, A, S."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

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
    """Flags that were raised on reading it, as for a missing orientation."""


def twin_flags(channels: Floats, names: Sequence[str]) -> Iterator[Flag]:
    """A flag for each pair of channels that hold the same image."""
    for (first, one), (second, other) in combinations(zip(names, channels, strict=True), 2):
        if all(map(np.array_equal, one, other)) and np.ptp(one):  # stops at the first difference
            yield Flag.of("identical_channels", f"{first} and {second} have the same voxels.")

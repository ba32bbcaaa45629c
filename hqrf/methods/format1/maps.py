"""The maps that context features read, computed only in a window around one structure."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Box, Floats
from hqrf.imaging import filters
from hqrf.imaging.boxes import box_shape
from hqrf.imaging.probabilities import Field
from hqrf.methods.cascade.features.levels import Level

_DARK = np.float32(0.3)  # added before the logarithm, so that noise in the dark does not dominate
_SOFT, _WIDE, _LOCAL = 1.0, 2.5, 6.0  # σ in cells


def contrast_names(channels: Sequence[str]) -> list[str]:
    """The images that stand for a scan: its channels, and the ratio of the first two."""
    return [*channels, *([f"{channels[0]}/{channels[1]}"] if len(channels) > 1 else [])]


def map_names(channels: Sequence[str]) -> list[str]:
    """A name for each map of `image_maps` and then `class_maps`."""
    contrasts = contrast_names(channels)
    return [
        *(f"{scale}{name}" for scale in ("", "soft ", "wide ") for name in [*contrasts, "edges"]),
        "depth",
        *(f"class mean of {name}" for name in contrasts),
        *("unlikeness", "soft unlikeness", "probability", "soft probability", "wide probability"),
        *("other classes", "soft other classes", "near spread", "far spread"),
    ]


@dataclass(frozen=True)
class Layout:
    """Where each map lies in a window's stack."""

    n_contrasts: int

    @classmethod
    def of(cls, n_channels: int) -> "Layout":
        return cls(n_channels + (n_channels > 1))

    @property
    def edges(self) -> int:
        return self.n_contrasts

    def soft(self, image: int) -> int:
        return self.n_contrasts + 1 + image

    def wide(self, image: int) -> int:
        return 2 * (self.n_contrasts + 1) + image

    @property
    def depth(self) -> int:
        return 3 * (self.n_contrasts + 1)

    def class_mean(self, contrast: int) -> int:
        return self.depth + 1 + contrast

    @property
    def unlikeness(self) -> int:
        return self.class_mean(self.n_contrasts)

    @property
    def probability(self) -> int:
        return self.unlikeness + 2

    @property
    def others(self) -> int:
        return self.probability + 3

    @property
    def spread(self) -> int:
        return self.others + 2

    def size(self, inherits: bool) -> int:
        return self.spread + 2 if inherits else self.depth + 1


def contrasts(channels: Floats) -> Floats:
    """Logarithms, in which a bias field cancels out of every difference."""
    out = np.empty((len(channels) + (len(channels) > 1), *channels.shape[1:]), np.float32)
    logs = out[: len(channels)]
    np.divide(channels, _DARK, out=logs)
    np.log1p(np.maximum(logs, -0.5, out=logs), out=logs)
    if len(channels) > 1:
        np.subtract(out[0], out[1], out=out[-1])
    return out


def class_statistics(level: Level, field: Field) -> tuple[Array, Array]:
    """The mean and standard deviation of each contrast where a class is most probable."""
    step = max(round((field.values.size / 50_000) ** (1 / 3)), 1)
    every = (slice(None, None, step),) * 3
    values = contrasts(level.channels[:, *field.box][:, *every])
    weights = field.values[every].astype(np.float64).ravel() ** 3 + 1e-20
    values = values.reshape(len(values), -1)
    mean = values @ weights / weights.sum()
    return mean, np.sqrt((values - mean[:, None]) ** 2 @ weights / weights.sum()) + 0.02


def image_maps(level: Level, window: Box, depth: Floats, inherits: bool) -> Floats:
    """A window's stack of maps, filled as far as the image alone decides them."""
    layout = Layout.of(len(level.channels))
    maps = np.empty((layout.size(inherits), *box_shape(window)), np.float32)
    maps[: layout.edges] = contrasts(level.channels[:, *window])
    np.sqrt(level.edges[window], out=maps[layout.edges])
    for image in range(layout.edges + 1):
        maps[layout.soft(image)] = filters.smooth(maps[image], _SOFT * level.unit)
        maps[layout.wide(image)] = filters.smooth(maps[image], _WIDE * level.unit)
    maps[layout.depth] = depth
    return maps


def add_class_maps(
    maps: Floats, level: Level, own: Floats, others: Floats, statistics: tuple[Array, Array]
) -> None:
    """Fill the rest of the stack from the inherited probabilities of this class and the others."""
    layout, unit = Layout.of(len(level.channels)), level.unit
    means, deviations = (values.astype(np.float32) for values in statistics)

    core = own * own * own
    prior = np.float32(0.02 * core.max() + 1e-12)  # far from the class, its mean over the scan
    total = _local(core, unit) + prior
    squares = np.zeros_like(own)
    for contrast in range(layout.n_contrasts):
        local = (_local(core * maps[contrast], unit) + prior * means[contrast]) / total
        maps[layout.class_mean(contrast)] = mean = _enlarge(local, own.shape, unit)
        squares += np.square((maps[contrast] - mean) / deviations[contrast])
    np.log1p(squares, out=maps[layout.unlikeness])
    maps[layout.unlikeness + 1] = filters.smooth(maps[layout.unlikeness], 1.5 * unit)

    maps[layout.probability] = own
    maps[layout.probability + 1] = filters.smooth(own, 1.5 * unit)
    maps[layout.probability + 2] = _enlarge(_local(own, unit, 4.0), own.shape, unit)
    maps[layout.others] = others
    maps[layout.others + 1] = filters.smooth(others, _WIDE * unit)

    n_channels, scale = len(level.channels), float(deviations[: len(level.channels)].sum())
    soft = maps[layout.soft(0) : layout.soft(n_channels)]
    maps[layout.spread] = filters.spread(own, maps[:n_channels], 5 * unit, 1.5 * scale)
    maps[layout.spread + 1] = filters.spread(own, soft, 20 * unit, scale)


def _halving(unit: Array) -> tuple[int, ...]:
    return tuple(2 if step > 0.5 else 1 for step in unit)


def _local(volume: Floats, unit: Array, sigma: float = _LOCAL) -> Floats:
    """A wide blur, at half the resolution."""
    return filters.smooth(filters.pool(volume, _halving(unit)), sigma * unit / _halving(unit))


def _enlarge(volume: Floats, shape: tuple[int, ...], unit: Array) -> Floats:
    steps = zip(shape, _halving(unit), strict=True)
    return filters.interpolate(volume, [(np.arange(n) + 0.5) / step - 0.5 for n, step in steps])

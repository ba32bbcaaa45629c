"""The maps that context features read, by name: those of the image, and those of one class."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Box, Floats
from hqrf.core.parallel import share
from hqrf.imaging import filters
from hqrf.imaging.boxes import box_shape, box_start, shifted
from hqrf.imaging.probabilities import Field
from hqrf.methods.cascade.constants import Constants
from hqrf.methods.cascade.features.levels import Level


@dataclass(frozen=True)
class Maps:
    """``volumes[map]`` in a `box` of a level."""

    names: tuple[str, ...]
    volumes: Floats
    box: Box

    @classmethod
    def blank(cls, names: Sequence[str], box: Box) -> "Maps":
        return cls(tuple(names), np.empty((len(names), *box_shape(box)), np.float32), box)

    def __getitem__(self, name: str) -> Floats:
        volume: Floats = self.volumes[self.names.index(name)]
        return volume

    def __setitem__(self, name: str, volume: Array | float) -> None:
        self.volumes[self.names.index(name)] = volume

    def part(self, names: Sequence[str], box: Box) -> Floats:
        """A copy of some maps in a box within this one."""
        return np.stack([self[name][shifted(box, box_start(self.box))] for name in names])


def contrast_names(n_channels: int) -> list[str]:
    """The names of a scan's contrasts: its channels, and the ratio of the first two."""
    names = [f"channel {n + 1}" for n in range(n_channels)]
    if n_channels > 1:
        names.append("ratio")
    return names


def image_map_names(n_channels: int) -> list[str]:
    images = [*contrast_names(n_channels), "edges"]
    blurred = [blur + name for blur in ("", "soft ", "wide ") for name in images]
    return [*blurred, "depth", "foreground", "soft foreground"]


def class_map_names(n_channels: int) -> list[str]:
    return [
        *(f"class mean of {name}" for name in contrast_names(n_channels)),
        *("unlikeness", "soft unlikeness", "probability", "soft probability", "wide probability"),
        *("near spread", "far spread", "prior", "soft prior"),
    ]


def contrasts(channels: Floats, log_offset: float) -> Floats:
    """Logarithms, in which a bias field cancels out of every difference."""
    out = np.empty((len(channels) + (len(channels) > 1), *channels.shape[1:]), np.float32)
    logs = out[: len(channels)]
    np.divide(channels, np.float32(log_offset), out=logs)
    logs += 1  # NumPy vectorises `log` on more processors than `log1p`
    np.log(np.maximum(logs, 0.5, out=logs), out=logs)
    if len(channels) > 1:
        np.subtract(out[0], out[1], out=out[-1])
    return out


def image_maps(
    level: Level, box: Box, depth: Floats, foreground: Floats, constants: Constants
) -> Maps:
    """The maps that all classes share. `foreground` is the sum of their probabilities."""
    n_channels = len(level.channels)
    maps, names = Maps.blank(image_map_names(n_channels), box), contrast_names(n_channels)
    maps.volumes[: len(names)] = contrasts(level.channels[:, *box], constants.log_offset)
    np.sqrt(level.edges[box], out=maps["edges"])
    maps["depth"], maps["foreground"] = depth, foreground
    sigmas = {"soft": constants.soft_sigma, "wide": constants.wide_sigma}
    blurs = [(b, n, sigma) for b, sigma in sigmas.items() for n in (*names[:n_channels], "edges")]

    def add(task: tuple[str, str, float]) -> None:
        blur, name, sigma = task
        maps[f"{blur} {name}"] = filters.smooth(maps[name], sigma * level.unit)

    share(add, [*blurs, ("soft", "foreground", constants.wide_sigma)])
    for blur in sigmas if n_channels > 1 else ():
        first, second = (maps[f"{blur} {name}"] for name in names[:2])
        np.subtract(first, second, out=maps[f"{blur} ratio"])
    return maps


def class_statistics(level: Level, field: Field, constants: Constants) -> tuple[Floats, Floats]:
    """The mean and standard deviation of each contrast where a class is most probable."""
    step = max(round((field.values.size / 20_000) ** (1 / 3)), 1)
    every = (slice(None, None, step),) * 3
    values = contrasts(level.channels[:, *field.box][:, *every], constants.log_offset)
    weights = field.values[every].astype(np.float64).ravel() ** 3 + 1e-20
    weights /= max(weights.sum(), 1e-20)
    values = values.reshape(len(values), -1)
    mean = values @ weights
    deviation = np.sqrt((values - mean[:, None]) ** 2 @ weights) + constants.min_sd
    return mean.astype(np.float32), deviation.astype(np.float32)


def class_maps(
    level: Level, image: Maps, box: Box, field: Field, prior: Field, constants: Constants
) -> Maps:
    """The maps of a class with this inherited `field`, in a box within the `image`'s."""
    n_channels, unit = len(level.channels), level.unit
    maps, names = Maps.blank(class_map_names(n_channels), box), contrast_names(n_channels)
    own, values = field.within(box), image.part(names, box)
    means, deviations = class_statistics(level, field, constants)
    half = HalfResolution(own.shape, unit)

    core = own * own * own
    global_mean_weight = np.float32(constants.global_mean_weight * core.max() + 1e-12)
    total = half.blur(core, constants.local_mean_sigma) + global_mean_weight
    for c in range(n_channels):
        maps.volumes[c] = half.enlarge(
            (
                half.blur(core * values[c], constants.local_mean_sigma)
                + global_mean_weight * means[c]
            )
            / total
        )
    if n_channels > 1:
        np.subtract(maps.volumes[0], maps.volumes[1], out=maps.volumes[n_channels])
    gaps = values - maps.volumes[: len(names)]
    maps["unlikeness"] = np.log(
        sum(np.square(gap / sd) for gap, sd in zip(gaps, deviations, strict=True)) + 1
    )

    maps["probability"], maps["prior"] = own, prior.within(box)
    for name in ("unlikeness", "probability", "prior"):
        maps[f"soft {name}"] = filters.smooth(maps[name], constants.class_soft_sigma * unit)
    maps["wide probability"] = half.enlarge(half.blur(own, constants.class_wide_sigma))

    scale = float(deviations[:n_channels].sum())
    guides = values[:n_channels], image.part([f"soft {name}" for name in names[:n_channels]], box)
    for name, guide, reach, contrast in zip(
        ("near", "far"), guides, constants.spread_reaches, constants.spread_contrasts, strict=True
    ):
        maps[f"{name} spread"] = filters.spread(own, guide, reach * unit, contrast * scale)
    return maps


@dataclass(frozen=True)
class HalfResolution:
    """Wide blurs of volumes of `shape`, at half their resolution."""

    shape: tuple[int, ...]
    unit: Array

    @property
    def _cell(self) -> tuple[int, ...]:
        return tuple(2 if step > 0.5 else 1 for step in self.unit)

    def blur(self, volume: Floats, sigma: float) -> Floats:
        return filters.smooth(filters.pool(volume, self._cell), sigma * self.unit / self._cell)

    def enlarge(self, volume: Array) -> Floats:
        steps = zip(self.shape, self._cell, strict=True)
        return filters.interpolate(volume, [(np.arange(n) + 0.5) / step - 0.5 for n, step in steps])

"""The maps that context features read, computed only in a window around one structure."""

import numpy as np

from hqrf.core.arrays import Box, Floats
from hqrf.imaging import filters
from hqrf.imaging.boxes import box_shape
from hqrf.imaging.probabilities import Field
from hqrf.methods.cascade.features.levels import Level
from hqrf.methods.cascade.features.maps import HalfResolution, Maps, contrast_names
from hqrf.methods.cascade.layer_input import LayerInput

_DARK = np.float32(0.3)  # added before the logarithm, so that noise in the dark does not dominate
_SOFT, _WIDE, _LOCAL = 1.0, 2.5, 6.0  # σ in cells


def map_names(n_channels: int, inherits: bool) -> tuple[str, ...]:
    """The maps in the order by which a model numbers them. The first layer inherits nothing."""
    contrasts = contrast_names(n_channels)
    blurred = (blur + name for blur in ("", "soft ", "wide ") for name in [*contrasts, "edges"])
    of_class = (
        *(f"class mean of {name}" for name in contrasts),
        *("unlikeness", "soft unlikeness", "probability", "soft probability", "wide probability"),
        *("other classes", "soft other classes", "near spread", "far spread"),
    )
    of_image = (*blurred, "depth")
    return (*of_image, *of_class) if inherits else of_image


def window_maps(given: LayerInput, index: int, window: Box) -> Maps:
    """The maps of the image and of one class, in a window."""
    level, names = given.level, contrast_names(len(given.level.channels))
    maps = Maps.blank(map_names(len(level.channels), given.inherited is not None), window)
    maps.volumes[: len(names)] = _contrasts(level.channels[:, *window])
    maps["edges"] = np.sqrt(level.edges[window])
    maps["depth"] = given.overview.depth_in(level, window)
    for name in (*names, "edges"):
        maps[f"soft {name}"] = filters.smooth(maps[name], _SOFT * level.unit)
        maps[f"wide {name}"] = filters.smooth(maps[name], _WIDE * level.unit)
    if given.inherited is not None:
        field, others = given.field(index), np.zeros(box_shape(window), np.float32)
        for other in given.inherited.fields:
            if other is not field:
                other.add_to(others, window)
        maps["other classes"] = others
        maps["soft other classes"] = filters.smooth(others, _WIDE * level.unit)
        _add_class_maps(maps, level, field)
    return maps


def _contrasts(channels: Floats) -> Floats:
    """Logarithms, in which a bias field cancels out of every difference."""
    logs: Floats = np.log1p(np.maximum(channels / _DARK, -0.5), order="C")
    return np.concatenate([logs, logs[:1] - logs[1:2]]) if len(channels) > 1 else logs


def _class_statistics(level: Level, field: Field) -> tuple[Floats, Floats]:
    """The mean and standard deviation of each contrast where a class is most probable."""
    step = max(round((field.values.size / 50_000) ** (1 / 3)), 1)
    every = (slice(None, None, step),) * 3
    values = _contrasts(level.channels[:, *field.box][:, *every])
    weights = field.values[every].astype(np.float64).ravel() ** 3 + 1e-20
    values = values.reshape(len(values), -1)
    mean = values @ weights / weights.sum()
    deviation = np.sqrt((values - mean[:, None]) ** 2 @ weights / weights.sum()) + 0.02
    return mean.astype(np.float32), deviation.astype(np.float32)


def _add_class_maps(maps: Maps, level: Level, field: Field) -> None:
    """Fill in the maps that follow from a class's inherited `field`."""
    n_channels, unit, own = len(level.channels), level.unit, field.within(maps.box)
    names, half = contrast_names(n_channels), HalfResolution(own.shape, unit)
    means, deviations = _class_statistics(level, field)

    core = own * own * own
    prior = np.float32(0.02 * core.max() + 1e-12)  # far from the class, its mean over the scan
    total = half.blur(core, _LOCAL) + prior
    squares = np.zeros_like(own)
    for name, mean, deviation in zip(names, means, deviations, strict=True):
        local = half.enlarge((half.blur(core * maps[name], _LOCAL) + prior * mean) / total)
        maps[f"class mean of {name}"] = local
        squares += np.square((maps[name] - local) / deviation)
    maps["unlikeness"], maps["probability"] = np.log1p(squares), own
    for name in ("unlikeness", "probability"):
        maps[f"soft {name}"] = filters.smooth(maps[name], 1.5 * unit)
    maps["wide probability"] = half.enlarge(half.blur(own, 4.0))

    scale = float(deviations[:n_channels].sum())
    soft = maps.part([f"soft {name}" for name in names[:n_channels]], maps.box)
    maps["near spread"] = filters.spread(own, maps.volumes[:n_channels], 5 * unit, 1.5 * scale)
    maps["far spread"] = filters.spread(own, soft, 20 * unit, scale)

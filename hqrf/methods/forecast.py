"""A model's expected accuracy on other subjects, from its out-of-bag results."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import product

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.records import Record
from hqrf.core.words import aligned
from hqrf.imaging.overlap import known_mean
from hqrf.methods.method import OutOfBag

Forecast = Mapping[str, Mapping[str, float | None]]
"""Figures by class name."""


def forecast_record(found: OutOfBag | None, classes: Sequence[str]) -> Record:
    """The out-of-bag entries of a model's `origin`. They are empty if there are no results."""
    if found is None or not np.isfinite(found.dice).any():
        return {"out_of_bag_dice": {}, "forecast": {}, "out_of_bag": {}}
    columns = zip(classes, found.dice.T, found.volume_error.T, strict=True)
    forecast = {name: _figures(dice, errors) for name, dice, errors in columns}
    return {
        "out_of_bag_dice": {name: figures["dice"] or 0.0 for name, figures in forecast.items()},
        "forecast": forecast,
        "out_of_bag": {
            key: [list(map(_plain, row)) for row in table.tolist()]
            for key, table in vars(found).items()
        },
    }


def out_of_bag_table(origin: Record) -> Array:
    """A model's Dice [case, class], which is empty if it has none."""
    with suppress(KeyError, TypeError, ValueError):
        shape = origin["n_scans"], len(origin["out_of_bag_dice"])
        return np.array(origin["out_of_bag"]["dice"], float).reshape(shape)
    return np.empty((0, 0))


def scored_classes(origin: Record) -> dict[str, float]:
    """The out-of-bag Dice of each class that has one. A class that nobody confirmed has none."""
    dice, forecast = origin["out_of_bag_dice"], origin.get("forecast", {})
    return {name: dice[name] for name in dice if forecast.get(name, {}).get("dice", 0) is not None}


def scored_scans(origin: Record) -> int:
    """How many training scans have an out-of-bag score. Those that hqrf labelled may have none."""
    table = out_of_bag_table(origin)
    return int(np.isfinite(table).any(axis=1).sum()) if table.size else int(origin["n_scans"])


def with_change(origin: Record, earlier: Record) -> Forecast:
    """The forecast, with an `earlier` model's Dice and the change on the scans that both share.

    New scans are often the hard ones, so the two means alone would hide a gain. A scan whose labels
    have changed counts as another scan.
    """
    now, then = (_by_scan(one) for one in (origin, earlier))
    found = {}
    for name, figures in origin["forecast"].items():
        changes = [now[key] - then[key] for key in now.keys() & then.keys() if key[1] == name]
        before = scored_classes(earlier).get(name)
        found[name] = {**figures, "before": before, "change": _plain(known_mean(sorted(changes)))}
    return found


def _by_scan(origin: Record) -> dict[tuple[str, str], float]:
    """The Dice by the hash of a scan's labels, and by class."""
    keys = product(origin["labels"], origin["out_of_bag_dice"])
    return dict(zip(keys, out_of_bag_table(origin).ravel().tolist(), strict=False))


def format_forecast(forecast: Forecast) -> str:
    """The forecast as a table of text."""
    titles = {
        "dice": ("Dice", ".3f"),
        "dice_sd": ("SD", ".3f"),
        "worst_dice": ("worst", ".3f"),
        "volume_error": ("volume off by", ".1%"),
        "volume_bias": ("volume bias", "+.1%"),
        "before": ("Dice before", ".3f"),
        "change": ("change on the same scans", "+.3f"),
    }
    titles = {key: title for key, title in titles.items() if key in next(iter(forecast.values()))}
    rows = [["class", *(title for title, _ in titles.values())]]
    for name, figures in forecast.items():
        values = ((figures[key], style) for key, (_, style) in titles.items())
        rows.append([name, *("-" if v is None else format(v, style) for v, style in values)])
    return aligned(rows, indent="  ")


def _figures(dice: Array, volume_errors: Array) -> dict[str, float | None]:
    dice, errors = dice[np.isfinite(dice)], volume_errors[np.isfinite(volume_errors)]
    figures = {
        "dice": dice.mean() if dice.size else math.nan,
        "dice_sd": dice.std(ddof=1) if dice.size > 1 else math.nan,
        "worst_dice": dice.min() if dice.size else math.nan,
        "volume_error": np.abs(errors).mean() if errors.size else math.nan,
        "volume_bias": errors.mean() if errors.size else math.nan,
    }
    return {key: _plain(value) for key, value in figures.items()}


def _plain(value: float) -> float | None:
    return round(float(value), 4) if math.isfinite(value) else None

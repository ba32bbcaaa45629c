"""Results on standard output."""

import math
from collections.abc import Mapping
from dataclasses import astuple
from typing import TYPE_CHECKING

import click

from hqrf.core.words import aligned

if TYPE_CHECKING:
    from hqrf.measuring.agreement import Agreement
    from hqrf.training.crossval import Estimate

_Scores = Mapping[str, "float | Estimate"]
_SCORES = {
    "dice": ("Dice", ".3f"),
    "precision": ("precision", ".3f"),
    "recall": ("recall", ".3f"),
    "hd95_mm": ("HD95 mm", ".1f"),
    "surface_dice": ("surface Dice", ".3f"),
    "volume_error_ml": ("volume error ml", "+.2f"),
    "fat_fraction_error": ("FF error", "+.3f"),
    "missed": ("missed", ".0%"),
}
_WITH_INTERVALS = ("dice", "hd95_mm", "fat_fraction_error")
_MEASURES = {
    "volume_ml": ("volume ml", "+.2f"),
    "fat_fraction": ("fat fraction", "+.3f"),
    "fat_fraction_core": ("core fat fraction", "+.3f"),
}


def echo_scores(by_class: Mapping[str, _Scores], mean: _Scores, *, intervals: bool = False) -> None:
    """Print the main scores of each class, and their mean. With `intervals` there are fewer."""
    columns = [key for key in (_WITH_INTERVALS if intervals else _SCORES) if key in mean]
    rows = [["class", *(_SCORES[key][0] for key in columns)]]
    for name, scores in (*by_class.items(), ("mean", mean)):
        rows.append([name, *(_formatted(scores[key], _SCORES[key][1]) for key in columns)])
    click.echo(aligned(rows))


def echo_agreement(by_class: Mapping[str, Mapping[str, "Agreement"]]) -> None:
    """Print a table for each measure that has two pairs or more."""
    for measure, (title, style) in _MEASURES.items():
        found = {name: own[measure] for name, own in by_class.items() if measure in own}
        if any(one.cases > 1 for one in found.values()):
            rows = [[title, "cases", "bias", "limits of agreement", "ICC", "CV"]]
            for name, one in found.items():
                bias, low, high = (_formatted(value, style) for value in astuple(one)[1:4])
                ratios = _formatted(one.icc, ".3f"), _formatted(one.cv, ".1%")
                rows.append([name, str(one.cases), bias, f"{low} to {high}", *ratios])
            click.echo()
            click.echo(aligned(rows))


def _formatted(value: "float | Estimate", style: str) -> str:
    if not isinstance(value, float | int):
        return "{} ({} to {})".format(*(_formatted(one, style) for one in astuple(value)))
    return "-" if math.isnan(value) else format(value, style)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def size(n_bytes: float) -> str:
    return f"{max(n_bytes / 1e6, 1):.0f} MB" if n_bytes < 1e9 else f"{n_bytes / 1e9:.1f} GB"

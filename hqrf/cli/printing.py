"""Results on standard output."""

import math
from collections.abc import Callable, Mapping
from dataclasses import astuple
from typing import TYPE_CHECKING, TypeVar

import click

if TYPE_CHECKING:
    from hqrf.analysis.agreement import Agreement
    from hqrf.workflows.crossval import Estimate

_Score = TypeVar("_Score")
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
_MEASURES = {"volume_ml": ("volume ml", "+.2f"), "fat_fraction": ("fat fraction", "+.3f")}


def echo_scores(by_class: Mapping[str, Mapping[str, float]], mean: Mapping[str, float]) -> None:
    """Print the main scores of each class, and their mean."""
    columns = {key: column for key, column in _SCORES.items() if key in mean}
    _echo_classes(by_class, mean, columns, _formatted)


def echo_estimates(
    by_class: Mapping[str, Mapping[str, "Estimate"]], mean: Mapping[str, "Estimate"]
) -> None:
    """Print fewer scores, each with its interval."""

    def interval(estimate: "Estimate", style: str) -> str:
        centre, low, high = (_formatted(value, style) for value in astuple(estimate))
        return f"{centre} ({low} to {high})"

    columns = {key: _SCORES[key] for key in _WITH_INTERVALS if key in mean}
    _echo_classes(by_class, mean, columns, interval)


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
            _echo_table(rows)


def _echo_classes(
    by_class: Mapping[str, Mapping[str, _Score]],
    mean: Mapping[str, _Score],
    columns: Mapping[str, tuple[str, str]],
    cell: Callable[[_Score, str], str],
) -> None:
    rows = [["class", *(title for title, _ in columns.values())]]
    for name, scores in (*by_class.items(), ("mean", mean)):
        rows.append([name, *(cell(scores[key], style) for key, (_, style) in columns.items())])
    _echo_table(rows)


def _echo_table(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *figures in rows:
        click.echo("  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:])]))


def _formatted(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def size(n_bytes: float) -> str:
    return f"{max(n_bytes / 1e6, 1):.0f} MB" if n_bytes < 1e9 else f"{n_bytes / 1e9:.1f} GB"

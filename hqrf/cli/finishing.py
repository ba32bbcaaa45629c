"""The command that completes masks from their drawn slices."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

import click

import hqrf
from hqrf.cli import options
from hqrf.cli.process import exit_if_failed
from hqrf.core.notices import inform
from hqrf.core.words import aligned, counted, some_of

if TYPE_CHECKING:
    from hqrf.finishing.advice import Advice, Slice

_REASONS = {
    "speck": "a speck of {}, which is kept but not spread. Erase it if it is a slip",
    "partial": "{} changed in part. If the slice is right as it stands, name it with --slices",
    "missing": "{} missing, and so filled in. If that is wrong, erase it",
}


def _slices(_: object, __: object, text: str | None) -> list[int] | dict[str, list[int]] | None:
    if text is None:
        return None
    plane, _, rest = text.rpartition(":")
    words = re.split(r"[,;\s]+", rest.strip(", "))
    if not all(re.fullmatch(r"[0-9]{1,9}", word) for word in words):
        raise click.BadParameter(
            f"expected numbers from 0 up, as in 3,8,13 or coronal:3,8, not '{text}'."
        )
    numbers = list(map(int, words))
    return {plane.strip().lower(): numbers} if plane else numbers


@click.command()
@options.folder_argument
@options.cases_argument
@click.option("--model", type=options.PATH, metavar="MODEL", help="Start from this model's masks.")
@options.case
@click.option(
    "--slices",
    metavar="[PLANE:]3,8",
    callback=_slices,
    help="Slices on which the drawn classes are right, counted from 0 as in the scan's file.",
)
@click.option("--strokes", is_flag=True, help="Treat each change as a stroke in a region.")
@options.config
@options.jobs
def finish(**arguments: Any) -> None:
    """Complete masks from a few drawn slices.

    Keeps all that you have drawn or corrected in the masks of DIR, and estimates the rest from
    the image. Your files are kept in DIR/replaced. Prints the slices that it took as complete,
    what it set aside, the error of volume that probably remains, and the slice to draw next.

    \b
    Example:
      hqrf finish masks cases.csv
      hqrf finish masks cases.csv --case s01 --slices 3,8
      hqrf finish masks cases.csv --strokes
    """
    result = hqrf.finish(**options.given(arguments))
    for case, advice in result.advice.items():
        if case not in result.skipped or arguments["case"]:
            _echo_advice(case, advice)
    skipped = f" Up to date: {len(result.skipped)}." if result.skipped else ""
    undrawn = f" With nothing drawn: {len(result.undrawn)}." if result.undrawn else ""
    new = counted(len(result.masks) - len(result.skipped), "mask")
    inform(f"Finished {new}.{skipped}{undrawn}")
    exit_if_failed(result.failures)


def _echo_advice(case: str, advice: "Advice") -> None:
    click.echo(f"{case}: draw {advice.next_slice} next" if advice.next_slice else f"{case}:")
    set_aside: dict[tuple[Slice, str], dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for one in advice.set_aside:
        set_aside[one.slice, one.reason][one.name].add(one.side)
    for (where, reason), sides in sorted(set_aside.items()):
        names = [
            f"{name} ({side})" if (side := _only(own)) else name for name, own in sides.items()
        ]
        click.echo(f"  Set aside on {where}: {_REASONS[reason].format(some_of(names))}.")
    rows = [["class", "slices drawn", "taken as complete", "likely error of volume"]]
    for name, slices in advice.drawn.items():
        complete = _listed([one for one in advice.confirmed.get(name, ()) if one in slices])
        error = advice.volume_errors.get(name)
        rows.append([name, str(len(slices)), complete, "-" if error is None else f"{error:.1%}"])
    if advice.drawn:
        click.echo(aligned(rows, indent="  "))
    if advice.drawn.keys() - advice.volume_errors.keys():
        click.echo("  An error is stated once most drawn slices, and two at least, are complete.")


def _only(sides: set[str]) -> str:
    return next(iter(sides)) if len(sides) == 1 else ""


def _listed(slices: Sequence["Slice"]) -> str:
    """Slices as ``--slices`` takes them, such as ``axial:3,8``."""
    by_plane = groupby(slices, key=lambda one: one.plane)
    lists = (f"{plane}:{','.join(str(one.number) for one in own)}" for plane, own in by_plane)
    return " ".join(lists) or "none"

"""The command that completes masks from their drawn slices."""

import re
from typing import TYPE_CHECKING, Any

import click

import hqrf
from hqrf.cli import options
from hqrf.cli.process import exit_if_failed
from hqrf.core.notices import inform
from hqrf.core.words import aligned, counted

if TYPE_CHECKING:
    from hqrf.finishing.advice import Advice


def _numbers(_: object, __: object, text: str | None) -> list[int] | None:
    if text is None:
        return None
    words = re.split(r"[,;\s]+", text.strip(", "))
    if not all(re.fullmatch(r"[0-9]{1,9}", word) for word in words):
        raise click.BadParameter(f"expected numbers from 0 up, as in 3,8,13, not '{text}'.")
    return list(map(int, words))


@click.command()
@options.folder_argument
@options.cases_argument
@click.option("--model", type=options.PATH, metavar="MODEL", help="Start from this model's masks.")
@click.option("--case", multiple=True, metavar="NAME", help="Finish only this case. Repeatable.")
@click.option(
    "--slices",
    metavar="3,8,13",
    callback=_numbers,
    help="Slices that are right as they stand, counted from 0 as in the scan's file.",
)
@options.config
@options.jobs
def finish(**arguments: Any) -> None:
    """Draw a few slices, and get the rest.

    Keeps the slices that you have drawn or corrected in the masks of DIR, and mends the others
    from the image. Your files are kept in DIR/replaced. Prints the error of volume that probably
    remains, and the slice to draw next.

    \b
    Example:
      hqrf finish masks cases.csv
      hqrf finish masks cases.csv --case s01 --slices 3,8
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
    if one := advice.next_slice:
        click.echo(f"{case}: draw {one} next; the report and ITK-SNAP call it {one.number + 1}")
    else:
        click.echo(f"{case}:")
    rows = [["class", "slices drawn", "likely error of volume"]]
    for name, slices in advice.drawn.items():
        error = advice.volume_errors.get(name)
        rows.append([name, str(len(slices)), "-" if error is None else f"{error:.1%}"])
    click.echo(aligned(rows, indent="  "))

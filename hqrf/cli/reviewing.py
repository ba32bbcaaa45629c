"""The command that makes the page on which masks are reviewed."""

import logging
from typing import Any

import click

import hqrf
from hqrf.cli import options
from hqrf.cli.printing import count
from hqrf.cli.process import exit_if_failed

logger = logging.getLogger(__name__)


@click.command()
@options.folder_argument
@options.cases_argument
@options.split
@options.config
@click.option(
    "--pictures", type=int, metavar="N", help="Show slices of the N worst cases.  [default: 200]"
)
@click.option(
    "--random", type=int, metavar="N", help="Add a seeded sample of N cases, for an error rate."
)
@click.option("--case", multiple=True, metavar="NAME", help="Add this case's slices. Repeatable.")
@options.qc
@options.jobs
def report(**arguments: Any) -> None:
    """Review the masks on one page, the worst cases first.

    Writes DIR/report.html, which opens offline. Scroll through the slices, accept or reject cases
    and structures, and download the verdicts as qc.csv.

    \b
    Example:
      hqrf report masks cases.csv --random 30
    """
    result = hqrf.report(**options.given(arguments))
    flagged, cases = len(result.flagged), count(len(result.ranking), "case")
    logger.info("Wrote %s: %s, %d flagged.", result.report_file, cases, flagged)
    exit_if_failed(result.failures)

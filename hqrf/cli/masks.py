"""Commands that read a folder of masks."""

from typing import Any

import click

import hqrf
from hqrf.cli import options
from hqrf.cli.printing import echo_agreement, echo_scores
from hqrf.cli.process import exit_if_failed
from hqrf.core.notices import inform
from hqrf.core.words import counted


@click.command()
@options.folder_argument
@options.cases_argument
@options.split
@options.config
@click.option(
    "--tolerance-mm", type=float, metavar="MM", help="Tolerance of the surface Dice.  [default: 2]"
)
@click.option("--split-sides", is_flag=True, help="Score left and right separately.")
@options.jobs
def evaluate(**arguments: Any) -> None:
    """Score masks against the reference labels.

    Writes summary.json, metrics.csv and agreement.csv into DIR, and prints each class's means and
    the agreement of its volume and fat fraction.

    \b
    Example:
      hqrf evaluate masks cases.csv --split test
    """
    result = hqrf.evaluate(**options.given(arguments))
    echo_scores(result.mean, result.foreground_mean)
    echo_agreement(result.agreement)
    inform(f"Wrote {result.summary_file} and {result.metrics_file}.")
    exit_if_failed(result.failures)


@click.command()
@options.folder_argument
@options.cases_argument
@options.output("TABLE.csv", "The table to write. A .tsv has tabs.", required=True)
@options.split
@options.config
@click.option(
    "--erode-mm", type=float, metavar="MM", help="Shrink structures for their fat fraction only."
)
@click.option(
    "--per-slice",
    type=options.PATH,
    metavar="TABLE.csv",
    help="Also write area and fat fraction per axial slice, along each structure.",
)
@click.option(
    "--fat-fraction-map",
    metavar="COLUMN",
    help="Use the scanner's own maps, from this column of CASES.",
)
@click.option(
    "--fat-fraction-scale",
    type=float,
    metavar="VALUE",
    help="The value of pure fat in those maps, such as 100.  [default: 1]",
)
@click.option(
    "--fatty-above",
    type=float,
    metavar="FRACTION",
    help="Split each volume into fatty and lean voxels at this fat fraction.",
)
@click.option(
    "--at",
    multiple=True,
    metavar="LEVEL",
    help="Measure areas at a level, such as L3, femur:50%, femur:150mm or scan:50%.",
)
@click.option("--between", nargs=2, metavar="LEVEL LEVEL", help="Measure between two levels.")
@click.option(
    "--levels-from", type=options.PATH, metavar="DIR", help="Take the levels from these masks."
)
@click.option(
    "--levels-config",
    type=options.PATH,
    metavar="CONFIG",
    help="A config that names those masks' classes.",
)
@click.option("--split-sides", is_flag=True, help="Measure left and right separately.")
@click.option("--split-components", is_flag=True, help="Number and measure each piece.")
@options.use_labels
@click.option(
    "--shared-coverage", is_flag=True, help="Measure a subject's scans over the part that all show."
)
@click.option("--columns", multiple=True, metavar="A,B", help="Write only these figures.")
@click.option("--wide", is_flag=True, help="Write one row per case.")
@options.qc
@options.jobs
def measure(**arguments: Any) -> None:
    """Tabulate each structure's volume and fat fraction.

    Writes one row per case and structure, for hqrf's masks or any others, and TABLE.json, which
    explains the columns and how they were made.

    \b
    Example:
      hqrf measure masks cases.csv -o table.csv
      hqrf measure muscles cases.csv -o l3.csv --at L3 --levels-from spine --split-sides --wide
      hqrf measure thighs cases.csv -o visits.csv --shared-coverage --split-sides
    """
    result = hqrf.measure(**options.given(arguments))
    inform(f"Wrote {counted(len(result.rows), 'row')} to {result.table_file}.")
    exit_if_failed(result.failures)


@click.command()
@options.folder_argument
@options.cases_argument
@options.split
@options.config
@click.option(
    "--pictures", type=int, metavar="N", help="Show slices of the N worst cases.  [default: 200]"
)
@click.option(
    "--random", type=int, metavar="N", help="Add a random sample of N cases, for an error rate."
)
@click.option(
    "--case", multiple=True, metavar="NAME", help="Add all this case's slices. Repeatable."
)
@options.qc
@options.jobs
def report(**arguments: Any) -> None:
    """Write a page that shows the masks, the worst cases first.

    DIR/report.html is a read-only copy of the workbench's review, and opens offline. It offers a
    qc.csv, in which a colleague can give verdicts with a spreadsheet.

    \b
    Example:
      hqrf report masks cases.csv --random 30
    """
    result = hqrf.report(**options.given(arguments))
    flagged, cases = len(result.flagged), counted(len(result.ranking), "case")
    inform(f"Wrote {result.report_file}: {cases}, {flagged} flagged.")
    if (rate := result.error_rate) and rate.judged:
        errors = counted(rate.errors, "error")
        click.echo(f"random sample: {rate.judged} of {rate.size} judged, {errors}")
    exit_if_failed(result.failures)


@click.command()
@options.folder_argument
@options.cases_argument
@click.option("--to", type=click.Choice(["bids", "dicom-seg"]), required=True, help="The format.")
@click.option(
    "--source",
    type=options.PATH,
    metavar="EXPORT",
    help="For dicom-seg: the scanner's export that the cases were made from.",
)
@options.output("OUT", "The folder to write.", required=True)
@options.split
@options.config
@options.use_labels
@options.qc
@options.jobs
def convert(**arguments: Any) -> None:
    """Write the masks as BIDS, or as DICOM for a PACS.

    What was rejected is left out. DICOM segmentations hold the patients' names and IDs.

    \b
    Example:
      hqrf convert masks cases.csv --to bids -o derivatives/hqrf
      hqrf convert masks cases.csv --to dicom-seg --source export -o segs --qc qc.csv
    """
    result = hqrf.convert(**options.given(arguments))
    inform(f"Wrote {counted(len(result.files), 'case')} to {arguments['output']}.")
    exit_if_failed(result.failures)


@click.command()
@options.folder_argument
@click.option("--case", required=True, metavar="NAME", help="The case, as its mask is named.")
@click.option("--restore", type=int, metavar="N", help="Restore revision N, as a new revision.")
def history(**arguments: Any) -> None:
    """List a mask's revisions, or go back to one.

    Every prediction, edit and finished mask that hqrf has seen is kept, with its verdicts. A star
    marks the present one.

    \b
    Example:
      hqrf history masks --case s01
      hqrf history masks --case s01 --restore 2
    """
    result = hqrf.history(**options.given(arguments))
    for one in result.revisions:
        mark = "*" if one.number == result.current else " "
        saved = f"{one.saved:%Y-%m-%d %H:%M}" if one.saved else ""
        source = f"{one.source} from {one.parent}" if one.parent else one.source
        click.echo(
            f"{mark}{one.number:3}  {saved:16}  {source:16}  {'; '.join(one.remarks)}".rstrip()
        )

"""Commands that make and update a list of cases."""

from typing import Any

import click

import hqrf
from hqrf.cli import options
from hqrf.cli.process import exit_if_failed
from hqrf.core.errors import InputError
from hqrf.core.notices import inform, warn
from hqrf.core.words import counted, some_of


def _roles_by_series(_: object, __: object, pairs: tuple[str, ...]) -> dict[str, str]:
    roles: dict[str, str] = {}
    for pair in pairs:
        role, _, pattern = pair.partition("=")
        if not role or not pattern:
            raise click.BadParameter(f"expected ROLE=SERIES, not '{pair}'.")
        if roles.setdefault(pattern, role) != role:
            raise click.BadParameter(f"'{pattern}' is given two roles.")
    return roles


@click.command("import")
@click.argument("source", type=options.PATH)
@options.output("DIR", "The folder for the cases.", required=True)
@click.option(
    "--role",
    "roles",
    multiple=True,
    metavar="ROLE=SERIES",
    callback=_roles_by_series,
    help="Say that a series is fat, water, inphase, opposed or fat_fraction, or skip it.",
)
@click.option("--series", multiple=True, metavar="SERIES", help="Use only these series.")
@click.option(
    "--stations",
    type=click.Choice(["join", "apart"]),
    help="Join a study's stations, or make a case of each.  [default: join]",
)
@click.option("--join-studies", is_flag=True, help="Join a patient's studies of one hour.")
@click.option(
    "--redo", multiple=True, metavar="CASE", help="Replace a case's images; * is a wildcard."
)
@click.option("--dry-run", is_flag=True, help="Print what would be made, and write nothing.")
@options.shard
@options.jobs
def import_scans(**arguments: Any) -> None:
    """Convert a scanner's export to NIfTI cases.

    SOURCE is a folder or a zip archive of DICOM, or of NIfTI from dcm2niix or BIDS. Writes
    DIR/<case>/<role>.nii.gz and DIR/cases.csv, and lists what it left out in DIR/skipped.csv.
    DICOM SEG and RTSTRUCT files become their case's labels.

    SERIES is a series' number or description, as in skipped.csv, and * is a wildcard. Write
    CASE/SERIES for a series of one case.

    \b
    Example:
      hqrf import export -o cohort
      hqrf import export -o cohort --series '*dixon_pre*' --role skip=P07/12
    """
    result = hqrf.import_scans(**options.given(arguments))
    if arguments["dry_run"]:
        for case, description in result.cases.items():
            click.echo(f"{case}: {description}")
        for study in result.unused:
            warn("\n  ".join([f"Nothing to import for {study}:", *result.skipped[study]]))
    else:
        new = counted(len(result.cases) - len(result.up_to_date), "case")
        kept = f"; {len(result.up_to_date)} more were up to date" if result.up_to_date else ""
        inform(f"Imported {new} to {arguments['output']}{kept}.")
        if flagged := [case for case, flags in result.flags.items() if flags]:
            inform(f"Flagged {some_of(flagged)}: see import_flags in {result.manifest_file}.")
        if result.unused:
            warn(
                f"Found nothing to import for {some_of(result.unused)}: {result.skipped_file} says "
                "why."
            )
    exit_if_failed(result.failures)
    if not result.cases and not arguments["shard"]:
        raise InputError(
            "no study has a fat, water, in-phase or opposed-phase series. Name them with --role."
        )


@click.command()
@click.argument("data", type=options.PATH)
@options.output("CONFIG", "The config to write.  [default: config.yaml]")
@options.images("PATTERN", "Where a channel's files are, below DATA. Repeat for each.")
@click.option("--labels", metavar="PATTERN", help="Where the label files are, below DATA.")
@click.option("--overwrite", is_flag=True, help="Set an existing config and cases.csv aside.")
@click.option("--update", is_flag=True, help="Add new scans and labels, and keep your edits.")
def init(**arguments: Any) -> None:
    """Write a manifest and a config for a folder of scans.

    DATA may also be a manifest, or an nnU-Net or Decathlon folder. Files with unusual names need
    patterns, in which {case} is the case's name and * is anything.

    \b
    Example:
      hqrf init scans
      hqrf init scans --update
      hqrf init scans --image 't2={case}/tse_*.nii.gz' --labels '{case}/roi.nrrd'
    """
    hqrf.init(**options.given(arguments))


@click.command()
@options.cases_argument
@click.option("-n", type=int, metavar="N", help="How many scans to name.  [default: 5]")
@click.option("--masks", type=options.PATH, metavar="DIR", help="A model's masks of these scans.")
@options.output("FILE.csv", "Also write the cases and reasons as a table.")
@options.jobs
def suggest(**arguments: Any) -> None:
    """Name the scans to label next.

    They are drawn at random or, with --masks, are those of the lowest confidence.

    \b
    Example:
      hqrf suggest cases.csv -n 3
      hqrf suggest cases.csv --masks masks -n 5
    """
    result = hqrf.suggest(**options.given(arguments))
    for case, reason in result.reasons.items():
        click.echo(f"{case}: {reason}")
    exit_if_failed(result.failures)


@click.command()
@options.folder_argument
@options.cases_argument
@options.case
@options.qc
@options.config
@options.jobs
def adopt(**arguments: Any) -> None:
    """Take corrected masks into the training set.

    Copies the edited and the accepted masks of DIR to adopted/ beside the manifest CASES, and
    names them in its column labels. What was rejected is left out.

    \b
    Example:
      hqrf adopt masks cases.csv
    """
    result = hqrf.adopt(**options.given(arguments))
    for case, path in result.labels.items():
        kind = "finished" if case in result.finished else "edited"
        kind = "accepted" if case in result.accepted else kind
        part = f" ({result.labelled[case]} only)" if case in result.labelled else ""
        click.echo(f"{case}: {kind}{part}, now {path}")
    if result.labels:
        inform(f"Adopted {counted(len(result.labels), 'mask')}. Now train again.")
    elif not result.failures:
        inform(f"There is nothing new to adopt in {arguments['folder']}.")
    exit_if_failed(result.failures)

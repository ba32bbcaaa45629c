"""Commands that read a model."""

import json
from pathlib import Path
from typing import Any

import click

import hqrf
from hqrf.cli import options
from hqrf.cli.process import exit_if_failed
from hqrf.core.notices import inform
from hqrf.core.words import counted


@click.command()
@options.model_argument
@click.argument("cases", type=options.PATH, required=False)
@options.images("FILE", "In place of CASES: one channel of a single scan. Repeat for each.")
@options.output("DIR|FILE", "The folder for the masks; with --image, the mask.", required=True)
@options.split
@options.case
@options.pairs(
    "--channel",
    metavar="MODELS_NAME=YOUR_COLUMN",
    meaning="Read one of the model's channels from a column of another name. Repeatable.",
)
@click.option(
    "--probabilities", is_flag=True, help="Also write class probabilities and an uncertainty map."
)
@options.refine
@click.option("--overwrite", is_flag=True, help="Redo every mask. Edited ones go to DIR/replaced.")
@options.shard
@options.jobs
@options.scheduler
def predict(cases: Path | None, images: dict[str, str], **arguments: Any) -> None:
    """Segment scans with a model.

    Writes DIR/<case>.nii.gz. A bad case is listed in DIR/failures.csv and the others go on. A
    rerun does only what is missing or out of date, and keeps the masks that you have edited.

    \b
    Example:
      hqrf predict runs/config/model.pkl cases.csv -o masks
      hqrf predict model.pkl --image fat=f.nii.gz --image water=w.nii.gz -o mask.nii.gz
    """
    if (cases is None) == (not images):
        raise click.UsageError("Give either CASES, or --image NAME=FILE for each channel.")
    result = hqrf.predict(cases=cases or images, **options.given(arguments))
    output, written = arguments["output"], len(result.masks) - len(result.skipped + result.kept)
    if images:
        inform(f"Wrote {output}.")
        return
    skipped = f"; {len(result.skipped)} more were up to date" if result.skipped else ""
    inform(f"Wrote {counted(written, 'mask')} to {output}{skipped}.")
    if flagged := sum(map(bool, result.flags.values())):
        inform(f"Flagged {counted(flagged, 'case')}. Look with 'hqrf report'.")
    exit_if_failed(result.failures)


@click.command()
@options.model_argument
@options.cases_argument
@options.output("DIR", "The folder for the samples.", required=True)
@options.split
@click.option("--softmax", is_flag=True, help="Normalise the priors by softmax, as the paper does.")
@options.jobs
def export(**arguments: Any) -> None:
    """Write the paper's graph-ready samples.

    Writes DIR/<case>/layer<r>.npz, from a model trained with 'method: paper'.

    \b
    Example:
      hqrf export runs/paper/model.pkl cases.csv -o samples
    """
    result = hqrf.export(**options.given(arguments))
    inform(f"Wrote {counted(len(result.folders), 'case')} to {arguments['output']}.")
    exit_if_failed(result.failures)


@click.command()
@options.model_argument
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--methods", is_flag=True, help="Print a paragraph for a paper's methods section.")
@click.option(
    "--table",
    type=options.PATH,
    metavar="TABLE.csv",
    help="With --methods: add this table's finishing, review and fat fraction.",
)
def inspect(model: Path, as_json: bool, **arguments: Any) -> None:
    """Show what a model was trained on, and what it learned.

    \b
    Example:
      hqrf inspect runs/config/model.pkl
      hqrf inspect runs/config/model.pkl --methods --table table.csv
    """
    from hqrf.training.inspect import format_inspection

    found = hqrf.inspect(model, **options.given(arguments))
    if as_json:
        click.echo(json.dumps(found, indent=2))
    else:
        click.echo(found if isinstance(found, str) else format_inspection(found))

"""Commands that lead from labelled scans to a model."""

import logging
from typing import Any

import click

import hqrf
from hqrf.cli import options
from hqrf.cli.printing import count, duration, size
from hqrf.cli.process import FAILED

logger = logging.getLogger(__name__)


@click.command()
@click.argument("data", type=options.PATH)
@options.output("CONFIG", "The config to write.  [default: config.yaml]")
@options.images("PATTERN", "Where a channel's files are, below DATA. Repeat for each.")
@click.option("--labels", metavar="PATTERN", help="Where the label files are, below DATA.")
@click.option("--overwrite", is_flag=True, help="Replace an existing config and cases.csv.")
def init(**arguments: Any) -> None:
    """Write a manifest and a config for a folder of scans.

    DATA may also be a manifest, or an nnU-Net or Decathlon folder. Files with unusual names need
    patterns, in which {case} is the case's name and * is anything.

    \b
    Example:
      hqrf init scans
      hqrf init scans --image 't2={case}/tse_*.nii.gz' --labels '{case}/roi.nrrd'
    """
    hqrf.init(**options.given(arguments))


@click.command()
@options.config_argument
@options.jobs
def check(**arguments: Any) -> None:
    """List every problem in the data, and the cost of training.

    \b
    Example:
      hqrf check config.yaml
    """
    found = hqrf.check(**options.given(arguments))
    for warning in found.warnings:
        logger.warning("%s", warning)
    for problem in found.problems:
        logger.error("%s", problem)
    click.echo(f"cases: {found.n_cases}, of which {found.n_training_cases} to train on")
    click.echo(f"channels: {', '.join(found.channels)}")
    if found.classes and found.cost:
        names = (n if n == str(value) else f"{n} ({value})" for value, n in found.classes.items())
        click.echo(f"classes: {', '.join(names)}")
        click.echo(f"expected time: about {duration(found.cost.core_seconds)} on one core")
        click.echo(f"expected memory: about {size(found.cost.memory_bytes)} with two jobs")
        click.echo(f"expected disk: about {size(found.cost.disk_bytes)}")
    click.echo(f"{count(len(found.problems), 'problem')} found")
    if found.problems:
        raise SystemExit(FAILED)


@click.command()
@options.config_argument
@options.jobs
@options.scheduler
def pyramid(**arguments: Any) -> None:
    """Cache the training scans' pyramids.

    Optional: train runs this step if it is missing.

    \b
    Example:
      hqrf pyramid config.yaml
    """
    logger.info("Cached the pyramids in %s.", hqrf.pyramid(**options.given(arguments)))


@click.command()
@options.config_argument
@options.jobs
@options.scheduler
def extract(**arguments: Any) -> None:
    """Cache the training scans' features.

    Optional: train runs this step if it is missing.

    \b
    Example:
      hqrf extract config.yaml
    """
    logger.info("Cached the features in %s.", hqrf.extract(**options.given(arguments)))


@click.command()
@options.config_argument
@options.jobs
@options.scheduler
def train(**arguments: Any) -> None:
    """Train a model.

    Learns from the labelled cases outside the test split, and writes model.pkl into the config's
    output folder.

    \b
    Example:
      hqrf train config.yaml
    """
    logger.info("Wrote %s.", hqrf.train(**options.given(arguments)))

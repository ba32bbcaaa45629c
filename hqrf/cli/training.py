"""Commands that lead from labelled scans to a model."""

from typing import Any

import click

import hqrf
from hqrf.cli import options
from hqrf.cli.printing import duration, echo_agreement, echo_scores, size
from hqrf.cli.process import FAILED, exit_if_failed
from hqrf.core.notices import inform, logger, warn
from hqrf.core.words import counted


@click.command()
@click.argument("folder", metavar="[DIR]", type=options.PATH, required=False)
@options.jobs
def demo(**arguments: Any) -> None:
    """Run every step on synthetic scans.

    Imports DICOM stations, trains, predicts, finishes a corrected mask, rejects a faulty scan, and
    writes a table and a report, all in DIR, by default hqrf-demo. It also writes the tutorial's
    scans there.

    \b
    Example:
      hqrf demo
    """
    result = hqrf.demo(**options.given(arguments))
    echo_scores(result.evaluation.mean, result.evaluation.foreground_mean)
    inform(f"Wrote {result.model_file}, {result.table_file} and {result.report_file}.")
    config = f'"{result.config_file}"' if " " in str(result.config_file) else result.config_file
    inform(f"To see this study in the workbench, run: hqrf open {config}")
    exit_if_failed(result.evaluation.failures)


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
        warn(warning)
    for problem in found.problems:
        logger.error("%s", problem)
    click.echo(f"cases: {found.n_cases}, of which {found.n_training_cases} to train on")
    click.echo(f"channels: {', '.join(found.channels)}")
    if found.classes and found.cost:
        names = (f"{name} ({value})" for value, name in found.classes.items())
        click.echo(f"classes: {', '.join(names)}")
        click.echo(f"expected time: about {duration(found.cost.core_seconds)} on one core")
        click.echo(f"expected memory: about {size(found.cost.memory_bytes)} with two jobs")
        click.echo(f"expected disk: about {size(found.cost.disk_bytes)}")
    click.echo(f"{counted(len(found.problems), 'problem')} found")
    if found.problems:
        raise SystemExit(FAILED)


@click.command()
@options.config_argument
@options.jobs
@options.scheduler
def pyramid(**arguments: Any) -> None:
    """Cache the training scans' atlases or pyramids.

    Optional: train runs this step if it is missing.

    \b
    Example:
      hqrf pyramid config.yaml
    """
    inform(f"Cached the pyramids in {hqrf.pyramid(**options.given(arguments))}.")


@click.command()
@options.config_argument
@options.shard
@options.jobs
@options.scheduler
def extract(**arguments: Any) -> None:
    """Cache the training scans' registrations or features.

    Optional: train runs this step if it is missing.

    \b
    Example:
      hqrf extract config.yaml
    """
    inform(f"Cached the features in {hqrf.extract(**options.given(arguments))}.")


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
    inform(f"Wrote {hqrf.train(**options.given(arguments))}.")


@click.command()
@options.config_argument
@click.option("--minutes", type=float, metavar="N", help="Start no trial after this time.")
@options.jobs
@options.scheduler
def tune(**arguments: Any) -> None:
    """Search for better settings on validation subjects.

    Writes trials.csv, and tuned.yaml for train, into the config's output folder. A rerun goes on
    where the last one stopped.

    \b
    Example:
      hqrf tune config.yaml --minutes 30
    """
    result = hqrf.tune(**options.given(arguments))
    inform(f"Wrote {result.trials_file} and {result.config_file}.")


@click.command()
@options.config_argument
@click.option(
    "--folds", type=int, metavar="N", help="Folds by subject.  [default: the data set's own, or 5]"
)
@options.jobs
@options.scheduler
def crossval(**arguments: Any) -> None:
    """Estimate the accuracy by cross-validation.

    Writes out-of-fold masks and their scores to crossval/ in the config's output folder, and
    prints each class's means with 95% intervals.

    \b
    Example:
      hqrf crossval config.yaml --folds 5
    """
    result = hqrf.crossval(**options.given(arguments))
    echo_scores(result.mean, result.foreground_mean, intervals=True)
    echo_agreement(result.agreement)
    inform(f"Wrote {result.intervals_file}, and agreement.csv beside it.")
    exit_if_failed(result.failures)

"""The `hqrf` command. Each subcommand parses, calls one function and prints.

Nothing here imports NumPy before a subcommand runs, which keeps ``--help`` quick.
"""

import os
import sys

import click

from hqrf.cli import cohorts, finishing, masks, models, training, workbench
from hqrf.cli.process import Commands, prepare_process
from hqrf.core.version import __version__


@click.group(
    cls=Commands,
    commands=[
        training.demo,
        cohorts.import_scans,
        cohorts.init,
        workbench.open_workbench,
        cohorts.suggest,
        training.check,
        training.pyramid,
        training.extract,
        training.train,
        training.tune,
        training.crossval,
        models.predict,
        finishing.finish,
        masks.evaluate,
        masks.measure,
        masks.report,
        masks.history,
        cohorts.adopt,
        masks.convert,
        models.export,
        models.inspect,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="hqrf")
def commands() -> None:
    """Learn to segment 3-D MR scans from a few labelled ones, on a CPU.

    \b
    Example:
      hqrf init scans
      hqrf train config.yaml
      hqrf predict runs/config/model.pkl cases.csv -o masks
      hqrf measure masks cases.csv -o table.csv
      hqrf report masks cases.csv
      hqrf adopt masks cases.csv
    """


def main() -> None:
    """Run the command line, and exit."""
    prepare_process()
    arguments = sys.argv[1:]  # given to click, they keep their *, which it would expand on Windows
    if sys.platform == "win32":  # whose shells leave ~ to the program
        arguments = list(map(os.path.expanduser, arguments))
    commands(arguments, prog_name="hqrf")

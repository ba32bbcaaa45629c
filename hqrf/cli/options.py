"""Arguments and options that several commands share, so that one thing has one name."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path, readable=False)  # the commands say what is wrong with a file

config_argument = click.argument("config", type=PATH)
model_argument = click.argument("model", type=PATH)
cases_argument = click.argument("cases", type=PATH)
folder_argument = click.argument("folder", metavar="DIR", type=PATH)

jobs = click.option(
    "-j",
    "--jobs",
    type=click.IntRange(min=1),
    metavar="N",
    help="Cores to use.  [default: all that are available]",
)
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."
)
shard = click.option("--shard", metavar="I/N", help="Only the I-th of N parts, for a job array.")
case = click.option("--case", multiple=True, metavar="NAME", help="Only this case. Repeatable.")
split = click.option("--split", metavar="NAME", help="Only the train, val or test cases.")
refine = click.option(
    "--refine",
    type=click.Choice(["none", "graph"]),
    help="Refine the forest's result on graphs, or not.  [default: as the model says]",
)
config = click.option(
    "--config",
    type=PATH,
    metavar="CONFIG",
    help="Take channels and classes from this config, as for masks from elsewhere.",
)
use_labels = click.option(
    "--use-labels", is_flag=True, help="Use a case's own complete labels in place of its mask."
)


def qc(command: Callable[..., Any]) -> Any:
    record = click.option(
        "--qc", type=PATH, metavar="QC.csv", help="Record these verdicts. They apply from now on."
    )
    set_aside = click.option("--no-qc", is_flag=True, help="Set all verdicts aside for this run.")
    return record(set_aside(command))


def output(metavar: str, meaning: str, **settings: Any) -> Callable[[Any], Any]:
    return click.option("-o", "--output", type=PATH, metavar=metavar, help=meaning, **settings)


def pairs(*names: str, metavar: str, meaning: str) -> Callable[[Any], Any]:
    """A repeatable option that gives a channel a value, and arrives as a dictionary."""

    def by_name(_: object, __: object, typed: tuple[str, ...]) -> dict[str, str]:
        named: dict[str, str] = {}
        for pair in typed:
            name, _, text = pair.partition("=")
            if not name or not text:
                raise click.BadParameter(f"expected {metavar}, not '{pair}'.")
            if name in named:
                raise click.BadParameter(f"the channel '{name}' is given twice.")
            named[name] = text
        return named

    return click.option(*names, multiple=True, metavar=metavar, callback=by_name, help=meaning)


def images(value: str, meaning: str) -> Callable[[Any], Any]:
    return pairs("--image", "images", metavar=f"NAME={value}", meaning=meaning)


def given(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that were typed. Defaults are left to the Python function."""
    return {name: value for name, value in arguments.items() if value is not None}

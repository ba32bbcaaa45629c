"""The command that opens the workbench."""

from typing import Any

import click

import hqrf
from hqrf.cli import options
from hqrf.cli.process import share_freed_memory


@click.command("open")
@options.config_argument
@click.option(
    "--masks",
    type=options.PATH,
    metavar="DIR",
    help="The folder of masks.  [default: masks, beside CONFIG]",
)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    metavar="N",
    help="The port to serve on; 0 takes a free one.  [default: 8642, if it is free]",
)
@click.option("--no-browser", is_flag=True, help="Only print the address, as for an SSH tunnel.")
def open_workbench(**arguments: Any) -> None:
    """Draw, train, review and measure in a browser.

    Serves a page on this machine until you press Ctrl-C. Everything is saved as you go, in the
    files that the other commands use.

    \b
    Example:
      hqrf open config.yaml
    """
    share_freed_memory()
    hqrf.open_workbench(**options.given(arguments))

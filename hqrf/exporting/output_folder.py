"""The output folder of `convert`. It holds only the last run's files, so no rejected mask stays."""

import os
from collections.abc import Iterable
from pathlib import Path

from hqrf.core.errors import ConfigError
from hqrf.core.notices import warn
from hqrf.importing.listing import CONVERT_MARKER
from hqrf.io.atomic import write_text
from hqrf.io.guards import set_aside
from hqrf.io.images.formats import is_folder, visible_entries


def check_output(folder: Path, inputs: Iterable[Path]) -> None:
    """Refuse a folder that holds an input, lies in one, or holds files that are not `convert`'s."""
    for path in inputs:
        real = Path(os.path.realpath(path))
        if real.is_relative_to(folder) or folder.is_relative_to(real):
            raise ConfigError(f"{folder} overlaps {path}, which is an input. Write elsewhere.")
    is_free = not os.path.lexists(folder) or (is_folder(folder) and not visible_entries(folder))
    if not is_free and not os.path.lexists(folder / CONVERT_MARKER):
        raise ConfigError(f"{folder} is in use, and not by 'hqrf convert'. Give a new folder.")


def start_output(folder: Path) -> None:
    """Set an earlier run's folder aside, whole, as somebody may have edited its files."""
    if is_folder(folder) and visible_entries(folder):
        warn(f"The earlier {folder.name} is now {set_aside(folder)}.")
    write_text(folder / CONVERT_MARKER, "'hqrf convert' made this folder, and may set it aside.\n")

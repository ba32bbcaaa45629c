"""Tables of results, which replace only their own kind."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hqrf.io.atomic import Staging
from hqrf.io.guards import publish_keeping_earlier, set_aside_if_foreign
from hqrf.io.images.hashing import file_hash
from hqrf.io.tables import csv_text

_STAMP = "user.hqrf.sha256"


def write_table(
    path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any] | Sequence[Any]]
) -> None:
    """An earlier table that somebody has edited is set aside.

    A table carries its hash as an extended attribute. Where the system has none, the headings must
    tell; an earlier release's lack the last few.
    """
    with Staging() as staging:
        with staging.writing(path) as file:
            file.write(csv_text(columns, rows).encode())
        if not _stamp(staging.hidden[path]):
            shortest = 2 * len(columns) // 3
            set_aside_if_foreign(
                path, *(csv_text(columns[:n], []) for n in range(shortest, len(columns) + 1))
            )
        elif not _is_as_stamped(path):
            publish_keeping_earlier(staging, path)
            return
        staging.publish(path)


def _stamp(path: Path) -> bool:
    if sys.platform == "linux":
        with suppress(OSError):
            os.setxattr(path, _STAMP, file_hash(path).encode())
            return True
    return False


def _is_as_stamped(path: Path) -> bool:
    if sys.platform == "linux":
        with suppress(OSError):
            return os.getxattr(path, _STAMP).decode() == file_hash(path)
    return False

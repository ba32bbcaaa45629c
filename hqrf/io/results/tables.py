"""Write tables of results, without overwriting one that somebody has edited."""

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

_HASH_ATTRIBUTE = "user.hqrf.sha256"


def write_table(
    path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any] | Sequence[Any]]
) -> None:
    """Write a CSV table. An earlier one that somebody has edited is set aside.

    A table carries its hash as an extended attribute, which shows an edit. Where the system has no
    such attributes, the headings are compared. An earlier release's table lacks the last few.
    """
    with Staging() as staging:
        with staging.writing(path) as file:
            file.write(csv_text(columns, rows).encode())
        if not _store_hash(staging.hidden[path]):
            shortest = 2 * len(columns) // 3
            headings = (csv_text(columns[:n], []) for n in range(shortest, len(columns) + 1))
            set_aside_if_foreign(path, *headings)
        elif not _matches_stored_hash(path):
            publish_keeping_earlier(staging, path)
            return
        staging.publish(path)


def _store_hash(path: Path) -> bool:
    if sys.platform == "linux":
        with suppress(OSError):
            os.setxattr(path, _HASH_ATTRIBUTE, file_hash(path).encode())
            return True
    return False


def _matches_stored_hash(path: Path) -> bool:
    if sys.platform == "linux":
        with suppress(OSError):
            return os.getxattr(path, _HASH_ATTRIBUTE).decode() == file_hash(path)
    return False

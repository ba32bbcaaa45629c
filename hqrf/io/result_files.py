"""Write tables of results, without overwriting one that somebody has edited."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hqrf.core.errors import InputError
from hqrf.io.atomic import Staging
from hqrf.io.guards import publish_keeping_earlier, set_aside_if_foreign
from hqrf.io.images.hashing import file_hash
from hqrf.io.tables import csv_text, json_bytes, read_json

_HASH_ATTRIBUTE = "user.hqrf.sha256"
_OTHER_RESULTS = ("run.json", "summary.json", "dataset.json")  # which are read or written by name


def write_table(
    path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any] | Sequence[Any]]
) -> None:
    """Write a CSV table, or one with tabs if its name ends in ``.tsv``."""
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    # An earlier release's table lacks the last few headings.
    counts = range(2 * len(columns) // 3, len(columns) + 1)
    headings = (csv_text(columns[:count], [], delimiter) for count in counts)
    write_result(path, csv_text(columns, rows, delimiter).encode(), headings)


def dictionary_path(table: Path) -> Path:
    """``T.json`` for ``T.csv``; but ``T.csv.json`` if another kind of file has that name."""
    short, long = table.with_suffix(".json"), table.with_name(f"{table.name}.json")
    if table.suffix.lower() not in (".csv", ".tsv") or short.name in _OTHER_RESULTS:
        return long
    with suppress(InputError, KeyError, TypeError, IndexError):
        if not os.path.lexists(short) or "Options" in read_json(short)["GeneratedBy"][0]:
            return short
    return long


def write_dictionary(path: Path, content: Mapping[str, Any]) -> None:
    write_result(path, json_bytes(content), ['"Name": "hqrf"'])


def write_result(path: Path, content: bytes, markers: Iterable[str]) -> None:
    """Write a file. An earlier one that somebody has edited is set aside.

    The file carries its hash as an extended attribute, which shows an edit. Where the system has no
    such attributes, the earlier one is taken for hqrf's if it holds one of the `markers`.
    """
    with Staging() as staging:
        with staging.writing(path) as file:
            file.write(content)
        if not _store_hash(staging.hidden[path]):
            set_aside_if_foreign(path, *markers)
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

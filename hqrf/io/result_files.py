"""Writing results, without overwriting a file that somebody has edited."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hqrf.core.errors import InputError
from hqrf.io.atomic import Staging, writing
from hqrf.io.guards import publish_keeping_earlier
from hqrf.io.images.hashing import file_hash
from hqrf.io.tables import csv_text, json_bytes, read_json
from hqrf.io.text import read_bytes

_OTHER_RESULTS = ("run.json", "summary.json", "dataset.json")  # fixed names of other files


def write_table(
    path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any] | Sequence[Any]]
) -> None:
    """Write a CSV table, or one with tabs if its name ends in ``.tsv``."""
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    write_result(path, [csv_text(columns, rows, delimiter).encode()])


def dictionary_path(table: Path) -> Path:
    """The data dictionary of ``T.csv``: ``T.json``, or ``T.csv.json`` if that name is taken."""
    short, long = table.with_suffix(".json"), table.with_name(f"{table.name}.json")
    if table.suffix.lower() not in (".csv", ".tsv") or short.name in _OTHER_RESULTS:
        return long
    with suppress(InputError, KeyError, TypeError, IndexError):
        if not os.path.lexists(short) or "Options" in read_json(short)["GeneratedBy"][0]:
            return short
    return long


def write_json_result(path: Path, content: Mapping[str, Any]) -> None:
    write_result(path, [json_bytes(content)])


def write_result(path: Path, parts: Iterable[bytes]) -> None:
    """Write a result file. An earlier one is set aside if it was edited.

    To detect edits, a hidden file beside it stores the hash of what hqrf wrote.
    """
    hash_file, is_unedited = path.with_name(f".{path.name}.sha256"), False
    with Staging() as staging:
        with staging.writing(path) as file:
            file.writelines(parts)
        written = file_hash(staging.hidden[path])
        with suppress(InputError):  # either file may be missing
            is_unedited = read_bytes(hash_file, len(written)) == file_hash(path).encode()
        if is_unedited:
            staging.publish(path)
        else:
            publish_keeping_earlier(staging, path)
    with writing(hash_file, durable=False) as file:
        file.write(written.encode())

"""A log that only grows, and that several jobs can add to, also on a network file system.

Each save is ``<number>/events.json``. It is written in a hidden folder, which is then renamed. No
system renames a folder onto one that holds a file, so of two jobs only one gets the number. That
needs no lock and no hard link, and a job that dies leaves either a whole save or none.
"""

import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from hqrf.core.errors import InputError
from hqrf.io.atomic import changing, partial_path
from hqrf.io.tables import read_record, write_record
from hqrf.io.text import reading

_Result = TypeVar("_Result")

_MOST_CONFLICTS = 50


class Conflict(InputError):
    """Another job or person has changed what this job was about to replace. Theirs is kept."""


def until_no_conflict(read_and_save: Callable[[], _Result]) -> _Result:
    """Call `read_and_save`, and retry a limited number of times if it raises `Conflict`."""
    for _ in range(_MOST_CONFLICTS):
        with suppress(Conflict):
            return read_and_save()
    return read_and_save()


def save_path(log: Path, number: int) -> Path:
    return log / f"{number:04}" / "events.json"


def read_log(log: Path, kind: Any) -> list[list[Any]]:
    """The events of each save, from the first to the last. `kind` is their type."""
    names = []
    with reading(log), suppress(FileNotFoundError, NotADirectoryError):
        names = os.listdir(log)  # noqa: PTH208 (no path objects are needed)
    last = max((int(name) for name in names if name.isdecimal()), default=0)
    advice = f"Put it back from a backup, or move {log} away to start a new history."
    return [read_record(save_path(log, n), list[kind], advice) for n in range(1, last + 1)]


def add_to_log(log: Path, number: int, events: Sequence[object]) -> None:
    """Write the save of this `number`, counted from 1, unless another job has written it."""
    target, hidden = save_path(log, number), partial_path(log)
    try:
        write_record(hidden / target.name, events)
        with changing(target):
            try:
                hidden.rename(target.parent)
            except OSError:
                if target.exists():
                    raise Conflict(f"another job has just changed {log}. Run this again.") from None
                raise
    finally:
        shutil.rmtree(hidden, ignore_errors=True)

"""Writes that either finish or leave the old file as it was."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from hqrf.core.errors import DataError
from hqrf.io.owners import is_abandoned, new_tag


@contextmanager
def writing(path: Path, *, durable: bool = True) -> Iterator[BinaryIO]:
    """Open a hidden file that takes the name `path` once it is complete.

    A `durable` file reaches the disk before it is named, so that it also survives a power cut.
    """
    partial = path.with_name(f".{new_tag()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _sweep(path.parent, int(time.monotonic() / 60))
        with partial.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise DataError(f"cannot write {path}: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with writing(path) as file:
        file.write(text.encode())


@lru_cache(maxsize=256)
def _sweep(folder: Path, _minute: int) -> None:
    """Remove the partial files of dead jobs, at most once a minute."""
    with suppress(OSError):
        for path in folder.glob(".*.partial"):
            if is_abandoned(path, path.stem[1:]):
                path.unlink(missing_ok=True)

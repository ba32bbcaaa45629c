"""Writes that either finish or leave the old file as it was."""

import errno
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from hqrf.core.errors import DataError, MachineError
from hqrf.io.owners import is_abandoned, new_tag

Writer = Callable[[Path], AbstractContextManager[BinaryIO]]

_OF_ONE_NAME = (errno.EISDIR, errno.ENAMETOOLONG, errno.EILSEQ, errno.EINVAL)


@contextmanager
def changing(path: Path, verb: str = "write") -> Iterator[None]:
    """Explain a refusal by the system. Most, such as a full disk, would meet any other file too."""
    try:
        yield
    except OSError as error:
        kind = DataError if error.errno in _OF_ONE_NAME else MachineError
        raise kind(f"cannot {verb} {path}: {error.strerror or error}.") from None


class Staging(ExitStack):
    """Files that stay hidden until they are published, so that several can be completed first."""

    def __init__(self) -> None:
        super().__init__()
        self.hidden: dict[Path, Path] = {}
        """Where each file lies for now."""

    @contextmanager
    def writing(self, path: Path, *, durable: bool = True) -> Iterator[BinaryIO]:
        """A `durable` file reaches the disk before it is named, and so survives a power cut."""
        partial = self.hidden[path] = path.with_name(f".{new_tag()}.partial")
        self.callback(_discard, partial)
        with changing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            _sweep(path.parent, int(time.monotonic() / 60))
            with partial.open("wb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())

    def publish(self, path: Path) -> None:
        with changing(path):
            self.hidden[path].replace(path)


@contextmanager
def writing(path: Path, *, durable: bool = True) -> Iterator[BinaryIO]:
    """Open a hidden file that takes the name `path` once it is complete."""
    with Staging() as staging:
        with staging.writing(path, durable=durable) as file:
            yield file
        staging.publish(path)


def remove(paths: Iterable[Path]) -> None:
    """Remove those of the files that exist."""
    for path in paths:
        with changing(path, "remove"):
            path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with writing(path) as file:
        file.write(text.encode())


def _discard(partial: Path) -> None:
    with suppress(OSError):
        partial.unlink()


@lru_cache(maxsize=256)
def _sweep(folder: Path, _minute: int) -> None:
    """Remove the partial files of dead jobs, at most once a minute."""
    with suppress(OSError):
        for path in folder.glob(".*.partial"):
            if is_abandoned(path, path.stem[1:]):
                path.unlink(missing_ok=True)

"""Writes that either finish or leave the old file as it was."""

import errno
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from hqrf.core.errors import InputError, MachineError
from hqrf.io.owners import new_tag, remove_abandoned

Writer = Callable[[Path], AbstractContextManager[BinaryIO]]

# These errors are caused by one file's name. Others, such as a full disk, affect every file.
_NAME_ERRORS = (errno.EISDIR, errno.ENAMETOOLONG, errno.EILSEQ, errno.EINVAL)


@contextmanager
def changing(path: Path, verb: str = "write") -> Iterator[None]:
    """Turn an `OSError` while `path` is changed into an error that names it."""
    try:
        yield
    except OSError as error:
        kind = InputError if error.errno in _NAME_ERRORS else MachineError
        raise kind(f"cannot {verb} {path}: {error.strerror or error}.") from None


def partial_path(folder: Path) -> Path:
    """A hidden temporary path in `folder`. If this job dies, a later one removes the file."""
    _remove_abandoned(folder, int(time.monotonic() / 60))
    return folder / f".{new_tag()}.partial"


class Staging(ExitStack):
    """Files that stay hidden until they are published, so that several can be completed first."""

    def __init__(self) -> None:
        super().__init__()
        self.hidden: dict[Path, Path] = {}
        """The temporary path of each file, by its final path."""

    @contextmanager
    def writing(self, path: Path, *, durable: bool = True) -> Iterator[BinaryIO]:
        """Open a hidden file for `path`. A `durable` one is synced, to survive a power cut."""
        partial = self.hidden[path] = partial_path(path.parent)
        self.callback(_discard, partial)
        with changing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())

    def publish(self, path: Path) -> None:
        with changing(path):
            self.hidden[path].replace(path)

    def publish_all(self) -> None:
        for path in self.hidden:
            self.publish(path)


@contextmanager
def writing(path: Path, *, durable: bool = True) -> Iterator[BinaryIO]:
    """Open a hidden file that takes the name `path` once it is complete."""
    with Staging() as staging:
        with staging.writing(path, durable=durable) as file:
            yield file
        staging.publish(path)


def make_folder(path: Path) -> None:
    with changing(path, "create"):
        path.mkdir(parents=True, exist_ok=True)


def remove(paths: Iterable[Path]) -> None:
    """Remove the files. Missing ones are ignored."""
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
def _remove_abandoned(folder: Path, _minute: int) -> None:
    """Remove the partial files of jobs that have ended. The cache limits it to once a minute."""
    remove_abandoned(folder, ".*.partial")

"""The files of an export, on disk or in zip archives.

Members are read in place, and never extracted to a path that the archive chooses.
"""

import errno
import io
import lzma
import os
import re
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Literal

from hqrf.core import limits
from hqrf.core.errors import DataError, InputError, MachineError
from hqrf.io.images.formats import is_system_file
from hqrf.io.text import unreadable

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, NotImplementedError, RuntimeError)


@dataclass(frozen=True)
class Entry:
    """The file at `path`, or a member of that archive, or a member of that member."""

    path: Path
    members: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "/".join((str(self.path), *self.members))

    @property
    def name(self) -> str:
        return _parts(self.members[-1])[-1] if self.members else self.path.name

    def parts(self, root: Path) -> tuple[str, ...]:
        """The parts of its path below `root`. An archive counts as a folder."""
        inner = (part for member in self.members for part in _parts(member))
        return (*self.path.relative_to(root).parts, *inner)

    @property
    def folders(self) -> tuple[str, ...]:
        """The folders above it, within its archive if it has one."""
        return _parts(self.members[-1])[:-1] if self.members else self.path.parent.parts

    def beside(self, name: str, levels_up: int = 0) -> "Entry":
        """The file of this name in the same folder, or in one of the `folders` above that."""
        if not self.members:
            return Entry(self.path.parents[levels_up] / name)
        folder = re.sub(rf"([^/\\]+[/\\]+){{{levels_up}}}[^/\\]+$", "", self.members[-1])
        return Entry(self.path, (*self.members[:-1], folder + name))

    def stamp(self) -> tuple[int, int] | None:
        """The size, and a number that changes with the content. `None` if there is no such file."""
        try:
            if self.members:
                member = self._archive().getinfo(self.members[-1])
                return member.file_size, member.CRC
            status = self.path.stat()
            return status.st_size, status.st_mtime_ns
        except (OSError, KeyError):
            return None

    def size(self) -> int:
        stamp = self.stamp()
        return stamp[0] if stamp else 0

    @contextmanager
    def open(self, mode: Literal["rb"] = "rb") -> Iterator[IO[bytes]]:
        if not self.members:
            with self.path.open(mode) as file:
                yield file
            return
        with _unpacking(self), self._archive().open(self.members[-1]) as member:
            yield io.BufferedReader(member)  # type: ignore[type-var]

    def _archive(self) -> zipfile.ZipFile:
        return _open_archive(Entry(self.path, self.members[:-1]))


def walk(path: Path, above: tuple[str, ...] = ()) -> Iterator[tuple[Entry, DataError | None]]:
    """Every file at or below `path`, paired with `None`, or with the error if listing it failed."""
    if not os.path.isdir(path):  # noqa: PTH112 (false, not an error, if it cannot be reached)
        if path.name.lower().endswith(".zip"):
            yield from _walk_archive(Entry(path))
        elif os.path.isfile(path) or not os.path.exists(path):  # noqa: PTH110, PTH113 (no pipes)
            yield Entry(path), None
        return
    if (real := os.path.realpath(path)) in above:  # a link to a folder above
        return
    try:
        names = sorted(os.listdir(path))  # noqa: PTH208 (a path object for each of a million)
    except OSError as error:
        yield Entry(path), unreadable(path, error)
        return
    for name in names:
        if not is_system_file(name):
            yield from walk(path / name, (*above, real))


def close_archives() -> None:
    """Close the archives that were kept open."""
    _open_archive.cache_clear()


def _walk_archive(outermost: Entry) -> Iterator[tuple[Entry, DataError | None]]:
    """An archive's members, also in nested archives. One size limit applies to all together."""
    bytes_left = max(outermost.size() * limits.MAX_ZIP_RATIO, limits.ZIP_FREE_BYTES)
    waiting = [outermost]
    while waiting:
        archive = waiting.pop()
        try:
            members = _members(archive, bytes_left)
        except InputError as error:
            yield archive, error
            continue
        bytes_left -= sum(member.file_size for member in members)
        for member in members:
            entry = Entry(archive.path, (*archive.members, member.filename))
            if entry.name.lower().endswith(".zip"):
                waiting.append(entry)
            else:
                yield entry, None


def _members(archive: Entry, bytes_left: int) -> list[zipfile.ZipInfo]:
    def refusal(cause: str) -> InputError:
        return InputError(f"{archive} {cause}. Unpack it first, if you trust it.")

    if len(archive.members) >= limits.MAX_ZIP_NESTING:
        raise refusal(f"is nested past the limit of {limits.MAX_ZIP_NESTING} archives")
    members = _open_archive(archive).infolist()
    if len(members) > limits.MAX_ZIP_MEMBERS:
        raise refusal(f"has more than the limit of {limits.MAX_ZIP_MEMBERS:,} members")
    if any(member.file_size > limits.MAX_ZIP_MEMBER_BYTES for member in members):
        raise refusal(f"has a member over the limit of {limits.MAX_ZIP_MEMBER_BYTES >> 30} GiB")
    if sum(member.file_size for member in members) > bytes_left:
        raise refusal(f"unpacks to over the limit of {limits.MAX_ZIP_RATIO} times its size")
    if any(member.flag_bits & 1 for member in members):
        raise refusal("needs a password")
    if len({member.filename for member in members}) < len(members):
        raise refusal("has several members of one name")
    named = ((member, _parts(member.filename)) for member in members if not member.is_dir())
    return [member for member, parts in named if parts and not any(map(is_system_file, parts))]


def _parts(member: str) -> tuple[str, ...]:
    parts = PurePosixPath(member.replace("\\", "/")).parts
    return tuple(part for part in parts if part not in ("/", ".."))


@lru_cache(maxsize=16)
def _open_archive(entry: Entry) -> zipfile.ZipFile:
    try:
        with _unpacking(entry):
            if not entry.members:
                return zipfile.ZipFile(entry.path)
            copy = tempfile.TemporaryFile()  # noqa: SIM115 (a packed member is slow to seek in)
            with entry.open() as file:
                shutil.copyfileobj(file, copy)
            archive = zipfile.ZipFile(copy)
            weakref.finalize(archive, copy.close)
            return archive
    except (EOFError, ValueError) as error:
        raise InputError(f"{entry} is a damaged archive ({error}). Copy it again.") from None
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise MachineError(f"{tempfile.gettempdir()} is full. Set TMPDIR.") from None
        raise unreadable(entry, error) from None


@contextmanager
def _unpacking(entry: Entry) -> Iterator[None]:
    try:
        yield
    except _ZIP_ERRORS as error:
        cause = re.sub(r""" ?b?(['"]).*\1""", "", str(error))  # it quotes the member's name
        raise InputError(f"cannot unpack {entry}: {cause}. Copy the archive again.") from None

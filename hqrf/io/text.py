"""Reading text files as editors and spreadsheets save them, and the paths written in them."""

import errno
import os
import unicodedata
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal, Protocol

import chardet

from hqrf.core.errors import DataError, InputError, MachineError

# With more encodings to choose from, chardet mistakes a few accented letters for another alphabet.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


class File(Protocol):
    """A path, or a member of an archive."""

    @property
    def name(self) -> str: ...

    def open(self, mode: Literal["rb"]) -> AbstractContextManager[IO[bytes]]: ...


@dataclass(frozen=True)
class TextFormat:
    """How a text file was saved."""

    encoding: str = "utf-8"
    line_end: str = "\n"

    def encode(self, text: str) -> bytes:
        """Raises `UnicodeEncodeError` if this encoding lacks a letter of the text."""
        return text.replace("\n", self.line_end).encode(self.encoding)


def unreadable(path: File, error: OSError) -> DataError:
    """The error for a file that the system would not open."""
    kind = MachineError if error.errno in (errno.ENOMEM, errno.EMFILE, errno.ENFILE) else InputError
    return kind(f"cannot read {path}: {error.strerror or error}.")


@contextmanager
def reading(path: File) -> Iterator[None]:
    """Turn an `OSError` while `path` is read into an error that names it."""
    try:
        yield
    except OSError as error:
        raise unreadable(path, error) from None


def read_bytes(path: File, limit: int = -1) -> bytes:
    """The content of a file, or its first `limit` bytes."""
    with reading(path), path.open("rb") as file:
        return file.read(limit)


def read_text(path: File, max_bytes: int) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with ``\\n`` line ends."""
    return read_text_and_format(path, max_bytes)[0]


def read_text_and_format(path: File, max_bytes: int) -> tuple[str, TextFormat]:
    """The text as `read_text` gives it, and the format in which to save it again."""
    data = read_bytes(path, max_bytes + 1)
    if len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 1024:,} KiB.")
    encoding = chardet.detect(data, max_bytes=max_bytes, include_encodings=_ENCODINGS)["encoding"]
    try:
        text = data.decode(encoding) if encoding else None
    except UnicodeDecodeError:
        text = None
    if not encoding or text is None or "\0" in text:
        raise InputError(
            f"{path} is not a text file, or not in an encoding that hqrf reads. Save it as UTF-8 "
            "text, or a sheet as CSV UTF-8."
        )
    text_format = TextFormat(encoding, "\r\n" if "\r\n" in text else "\n")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # the byte order mark, and DOS's end of file
    return text.replace("\r\n", "\n").replace("\r", "\n"), text_format


def locate(text: str, folder: Path) -> Path:
    """The absolute path that `text` stands for, when it is written in a file in `folder`."""
    # Path.expanduser would raise on a name such as "~scan.nii".
    path = folder.absolute() / os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111
    if ".." in path.parts:
        path = Path(os.path.realpath(path.parent), path.name)
    if text.isascii():
        return path
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        raise InputError(f"this locale cannot spell the path {text!r}. Set PYTHONUTF8=1.") from None
    # macOS spells "ü" as two characters in file names, other systems as one.
    spellings = (str(path), *(unicodedata.normalize(form, str(path)) for form in ("NFC", "NFD")))
    return Path(next(filter(os.path.exists, spellings), path))


def path_text(path: Path, folder: Path) -> str:
    """The inverse of `locate`: a relative path, unless the two share only the root folder."""
    path, folder = path.absolute(), folder.absolute()
    if path.is_relative_to(folder):
        relative = path.relative_to(folder).as_posix()
        return f"./{relative}" if relative.startswith("~") else relative
    path, folder = path.parent.resolve() / path.name, folder.resolve()
    if path.parts[:2] != folder.parts[:2]:
        return path.as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()

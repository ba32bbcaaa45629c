"""Text as editors and spreadsheets save it, and the paths that people type into it."""

import codecs
import errno
import os
import unicodedata
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal, Protocol

from hqrf.core.errors import DataError, MachineError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins like the UTF-16 mark, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class File(Protocol):
    """A path, or a member of an archive."""

    @property
    def name(self) -> str: ...

    def open(self, mode: Literal["rb"]) -> AbstractContextManager[IO[bytes]]: ...


@dataclass(frozen=True)
class Style:
    encoding: str = "utf-8"
    line_end: str = "\n"

    def encode(self, text: str) -> bytes:
        """In UTF-8, with the mark that Excel needs, if the file's own encoding lacks a letter."""
        text = text.replace("\n", self.line_end)
        try:
            return text.encode(self.encoding)
        except UnicodeEncodeError:
            return text.encode("utf-8-sig", errors="replace")


def unreadable(path: File, error: OSError) -> DataError:
    """The error for a file that the system would not open."""
    kind = MachineError if error.errno in (errno.ENOMEM, errno.EMFILE, errno.ENFILE) else DataError
    return kind(f"cannot read {path}: {error.strerror or error}.")


def read_text(path: File, max_bytes: int) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with ``\\n`` line ends."""
    return read_styled(path, max_bytes)[0]


def read_styled(path: File, max_bytes: int) -> tuple[str, Style]:
    """`read_text`, and how to save it as it was."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if len(data) > max_bytes:
        raise DataError(f"{path} is larger than the limit of {max_bytes // 1024:,} KiB.")
    text, encoding = _decode(data)
    if text is None or "\0" in text:
        hint = " Save the sheet as CSV." * path.name.lower().endswith((".xls", ".xlsx", ".ods"))
        raise DataError(f"{path} is not a text file.{hint}")
    style = Style(encoding, "\r\n" if "\r\n" in text else "\n")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), style


def _decode(data: bytes) -> tuple[str | None, str]:
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and data[:2].count(0) == 1:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    usual = "utf-8-sig" if data.startswith(codecs.BOM_UTF8) else "utf-8"
    for encoding in encodings or (usual, "cp1252"):
        try:
            return data.decode(encoding), encoding
        except UnicodeDecodeError:
            continue
    return None, ""


def locate(text: str, folder: Path) -> Path:
    """The absolute path that `text` means in a file of `folder`."""
    # Path.expanduser would raise on a name such as "~scan.nii".
    path = folder.absolute() / os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111
    if ".." in path.parts:
        path = Path(os.path.realpath(path.parent), path.name)
    if text.isascii():
        return path
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        raise DataError(f"this locale cannot spell the path {text!r}. Set PYTHONUTF8=1.") from None
    # macOS spells "ü" as two characters in file names, other systems as one.
    spellings = (str(path), *(unicodedata.normalize(form, str(path)) for form in ("NFC", "NFD")))
    return Path(next(filter(os.path.exists, spellings), path))


def path_text(path: Path, folder: Path) -> str:
    """How a file in `folder` names `path`: relatively, unless they share nothing but the root."""
    path, folder = path.absolute(), folder.absolute()
    if path.is_relative_to(folder):
        relative = path.relative_to(folder).as_posix()
        return f"./{relative}" if relative.startswith("~") else relative
    path, folder = path.parent.resolve() / path.name, folder.resolve()
    if path.parts[:2] != folder.parts[:2]:
        return path.as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()

"""Reading a DICOM file's header with pydicom."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

from pydicom import uid
from pydicom.filereader import read_partial

from hqrf.core.errors import DataError, HqrfError
from hqrf.io.images.dicom.tags import Tags
from hqrf.io.images.entries import Entry
from hqrf.io.text import unreadable

_IN_MEMORY_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Element:
    """An element that was not read, and where its value lies in the file."""

    tag: int
    offset: int
    length: int


@dataclass(frozen=True)
class Header:
    """The elements read, and the one at which reading stopped, unless the file ended before."""

    tags: Tags
    syntax: uid.UID
    next_element: Element | None

    @property
    def is_directory(self) -> bool:
        return self.tags.text("MediaStorageSOPClassUID") == uid.MediaStorageDirectoryStorage


def read_header(
    entry: Entry, wanted: Sequence[int], until: int, *, in_memory: bool = False
) -> Header | None:
    """The `wanted` elements before the tag `until`; `None` if the file is not DICOM.

    A long header is parsed much faster `in_memory`, at the price of reading the pixels too.
    """
    with naming_errors(entry), entry.open() as file:
        start = file.read(132)
        # Some archives drop the preamble, so that a file starts with group 2 or 8.
        lacks_preamble = start[:2] in (b"\x02\0", b"\x08\0") and start[3:4] == b"\0"
        if start[128:] == b"DICM" or lacks_preamble:
            file.seek(0)
            if in_memory and entry.size() <= _IN_MEMORY_BYTES:
                return _parse(io.BytesIO(file.read()), wanted, until)
            return _parse(file, wanted, until)
        if not start or entry.name.lower().endswith((".dcm", ".ima")):
            raise ValueError("it does not start as DICOM does" if start else "it is empty")
        return None


def _parse(file: IO[bytes], wanted: Sequence[int], until: int) -> Header:
    next_element = None

    def should_stop(tag: int, _type: str | None, length: int) -> bool:
        nonlocal next_element
        if int(tag) < until:  # pydicom's own comparison of tags is slow
            return False
        next_element = Element(int(tag), file.tell(), length)
        return True

    dataset = read_partial(file, should_stop, force=True, specific_tags=wanted)  # type: ignore[arg-type]
    tags = Tags.of(dataset.file_meta) | Tags.of(dataset)
    syntax = tags.text("TransferSyntaxUID") or uid.ImplicitVRLittleEndian
    return Header(tags, uid.UID(syntax), next_element)


@contextmanager
def naming_errors(entry: Entry) -> Iterator[None]:
    """Turn any error into one that names the file. For damage, pydicom raises nearly any kind."""
    try:
        yield
    except (HqrfError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise unreadable(entry, error) from None
        cause = " ".join(str(error).split()).rstrip(".")[:200] or type(error).__name__
        raise DataError(f"{entry} is damaged or truncated ({cause}). Copy it again.") from None

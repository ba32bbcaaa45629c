"""Reading a DICOM file's header with pydicom."""

import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO

from pydicom import uid
from pydicom.filereader import read_partial

from hqrf.core.errors import HqrfError, InputError
from hqrf.io.images.dicom.tags import TAGS, Keyword, Tags
from hqrf.io.images.entries import Entry
from hqrf.io.text import unreadable

_START_BYTES = 2**16  # most headers are shorter
_PREAMBLE = bytes(128) + b"DICM"
_FRAME_COUNT, _LAST_OF_A_SLICE = TAGS["NumberOfFrames"], TAGS["PhilipsImageType"]
_PIXEL_DATA, _PIXEL_DATA_BYTES = 0x7FE0_0010, b"\xe0\x7f\x10\x00"


@dataclass(frozen=True)
class Element:
    """An element that was not read, and where its value lies in the file."""

    tag: int
    offset: int
    length: int


@dataclass(frozen=True)
class Header:
    """The elements that were read. `next_element` is where reading stopped, if not at the end."""

    tags: Tags
    syntax: uid.UID
    next_element: Element | None

    @property
    def is_directory(self) -> bool:
        return self.tags.text("MediaStorageSOPClassUID") == uid.MediaStorageDirectoryStorage


def read_header(
    entry: Entry, wanted: Sequence[int], until: int, first_bytes: int = _START_BYTES
) -> Header | None:
    """The `wanted` elements before the tag `until`; `None` if the file is not DICOM.

    It is parsed in memory, which is faster, and where a damaged length cannot ask for more than
    the file holds. More than the `first_bytes` are read only if the header needs them.
    """
    with naming_errors(entry), entry.open() as file:
        data = file.read(132)
        if not _starts_as_dicom(data):
            if not data.strip(b"\0") and _is_all_zeros(file):
                raise ValueError("it holds only zeros" if data else "it is empty")
            if entry.name.lower().endswith((".dcm", ".ima")) or data == _PREAMBLE[: len(data)]:
                raise ValueError("it does not start as DICOM does")
            return None
        size = entry.size()
        while first_bytes < size:
            data += file.read(first_bytes - len(data))
            with suppress(Exception):  # if this is real damage, it is raised again below
                if (header := _parse(data, wanted, until)).next_element:
                    return header
            first_bytes *= 16
        return _parse(data + file.read(), wanted, until)


def repeats(entry: Entry, header: Header, names: Iterable[Keyword]) -> bool:
    """Whether a file starts with the same bytes for these elements as `header` has.

    This is a search for bytes, which is much faster than parsing the file.
    """
    with naming_errors(entry), entry.open() as file:
        start = file.read(_START_BYTES)
    wanted = [header.tags.encoded(name) for name in names if name in header.tags]
    return start[128:132] == b"DICM" and all(one and one in start for one in wanted)


def _starts_as_dicom(start: bytes) -> bool:
    # Some archives drop the preamble, so that a file starts with group 2 or 8.
    lacks_preamble = start[:2] in (b"\x02\0", b"\x08\0") and start[3:4] == b"\0"
    return start[128:] == b"DICM" or lacks_preamble


def _is_all_zeros(file: IO[bytes]) -> bool:
    """Whether the rest of the file is zeros, as a copy that was cut off may leave it."""
    return not any(block.strip(b"\0") for block in iter(lambda: file.read(_START_BYTES), b""))


def _parse(data: bytes, wanted: Sequence[int], until: int) -> Header:
    file, next_element = io.BytesIO(data), None
    has_frames = has_looked_ahead = False

    def should_stop(tag: int, _type: str | None, length: int) -> bool:
        nonlocal next_element, has_frames, has_looked_ahead
        tag = int(tag)  # pydicom's own comparison of tags is slow
        if tag >= until:
            next_element = Element(tag, file.tell(), length)
        elif tag == _FRAME_COUNT:
            has_frames = True
        elif tag > _LAST_OF_A_SLICE and not has_frames and not has_looked_ahead:
            # Skip to the pixels: the remaining elements, nearly half of a Philips slice's, are not
            # needed.
            next_element, has_looked_ahead = _final_pixels(data), True
        return next_element is not None

    dataset = read_partial(file, should_stop, force=True, specific_tags=wanted)  # type: ignore[arg-type]
    tags = Tags.of(dataset.file_meta) | Tags.of(dataset)
    syntax = tags.text("TransferSyntaxUID") or uid.ImplicitVRLittleEndian
    return Header(tags, uid.UID(syntax), next_element)


def _final_pixels(data: bytes) -> Element | None:
    """The element of uncompressed pixels, if the data end exactly with one."""
    if (start := data.rfind(_PIXEL_DATA_BYTES)) < 0:
        return None
    offset = start + (12 if data[start + 4 : start + 6] in (b"OW", b"OB") else 8)
    length = int.from_bytes(data[offset - 4 : offset], "little")
    return Element(_PIXEL_DATA, offset, length) if offset + length == len(data) else None


@contextmanager
def naming_errors(entry: Entry) -> Iterator[None]:
    """Turn any error into one that names the file. pydicom raises many kinds for damaged files."""
    try:
        yield
    except (HqrfError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise unreadable(entry, error) from None
        cause = " ".join(str(error).split()).rstrip(".")[:200] or type(error).__name__
        raise InputError(f"{entry} is damaged or truncated ({cause}). Copy it again.") from None

"""Reading a DICOM file up to some tag."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import IO

import numpy as np
from pydicom import uid
from pydicom.filereader import data_element_generator, read_partial

from hqrf.core.arrays import Array
from hqrf.core.errors import DataError, HqrfError
from hqrf.io.images.dicom.tags import Tag, Tags
from hqrf.io.images.dicom.thinning import TOO_SHORT, thin
from hqrf.io.images.entries import Entry
from hqrf.io.text import unreadable

_PREAMBLE_BYTES = 132
_USUAL_BYTES = 2**15
_PAST_META = 0x0003_0000
_META = (Tag.STORED_CLASS, Tag.TRANSFER_SYNTAX)
_NOT_LITTLE_ENDIAN = (uid.ExplicitVRBigEndian, uid.DeflatedExplicitVRLittleEndian, "")


@dataclass(frozen=True)
class Header:
    """`next_tag` is the element at which reading stopped, `offset` bytes into the file."""

    tags: Tags
    is_implicit: bool
    next_tag: int | None
    offset: int

    @property
    def syntax(self) -> uid.UID:
        assumed = uid.ImplicitVRLittleEndian if self.is_implicit else uid.ExplicitVRLittleEndian
        return _as_uid(self.tags.text(Tag.TRANSFER_SYNTAX) or assumed)

    @property
    def is_directory(self) -> bool:
        return self.tags.text(Tag.STORED_CLASS) == uid.MediaStorageDirectoryStorage


def read_header(entry: Entry, wanted: tuple[Tag, ...], until: int) -> Header | None:
    """The `wanted` elements before the tag `until`; `None` if the file is not DICOM."""
    with explained(entry), entry.open() as file:
        data = file.read(_USUAL_BYTES)
        if data[128:_PREAMBLE_BYTES] == b"DICM":
            return _thinned(file, data, wanted, until) or _whole(file, until)
        if data[:2] in (b"\x02\0", b"\x08\0") and data[3:4] == b"\0":  # an archive's, bare
            return _whole(file, until)
        if not data or entry.name.lower().endswith((".dcm", ".ima")):
            raise ValueError("it does not start as DICOM does" if data else "it is empty")
        return None


def _thinned(file: IO[bytes], data: bytes, wanted: tuple[Tag, ...], until: int) -> Header | None:
    """`None` for what only pydicom can read, or explain."""
    meta, start, tag = _elements(data, _PREAMBLE_BYTES, False, _META, _PAST_META)
    if tag < 0 or (syntax := meta.text(Tag.TRANSFER_SYNTAX)) in _NOT_LITTLE_ENDIAN:
        return None
    is_implicit = syntax == uid.ImplicitVRLittleEndian
    while True:
        tags, offset, tag = _elements(data, start, is_implicit, wanted, until)
        if tag != TOO_SHORT or not (more := file.read(3 * len(data))):
            return Header(meta | tags, is_implicit, tag, offset) if tag >= 0 else None
        data += more


def _elements(
    data: bytes, start: int, is_implicit: bool, wanted: tuple[Tag, ...], until: int
) -> tuple[Tags, int, int]:
    kept, at, tag = thin(np.frombuffer(data, np.uint8), start, is_implicit, _sorted(wanted), until)
    elements = data_element_generator(io.BytesIO(kept.data), is_implicit, True)
    return Tags({int(element.tag): element for element in elements}), at, tag


def _whole(file: IO[bytes], until: int) -> Header:
    reached: list[int] = []

    def is_past(tag: int, *_: object) -> bool:
        if past := int(tag) >= until:
            reached.append(int(tag))
        return past

    file.seek(0)
    dataset = read_partial(file, is_past, force=True)  # type: ignore[arg-type]
    tags = Tags.of(dataset.file_meta) | Tags.of(dataset)
    is_implicit = next(
        (one.is_implicit_VR for one in dataset.values() if hasattr(one, "is_implicit_VR")), False
    )
    return Header(tags, is_implicit, reached[-1] if reached else None, file.tell())


@cache
def _sorted(tags: tuple[Tag, ...]) -> Array:
    return np.sort(np.array(tags, np.int64))


_as_uid = cache(uid.UID)


@contextmanager
def explained(entry: Entry) -> Iterator[None]:
    """Name the file in any error. pydicom and the codecs raise most kinds for a damaged one."""
    try:
        yield
    except (HqrfError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise unreadable(entry, error) from None
        cause = " ".join(str(error).split()).rstrip(".")[:200] or type(error).__name__
        raise DataError(f"{entry} is damaged or truncated ({cause}). Copy it again.") from None

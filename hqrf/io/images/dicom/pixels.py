"""The stored values of a DICOM file's frames."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import IO, Any, Self

import pydicom
from pydicom.pixels.decoders.base import Decoder, get_decoder
from pydicom.uid import UID

from hqrf.core.arrays import Array
from hqrf.core.errors import InputError
from hqrf.io.images.dicom import codecs
from hqrf.io.images.dicom.headers import Element, Header, naming_errors
from hqrf.io.images.dicom.tags import PIXEL_TAGS
from hqrf.io.images.entries import Entry

_LOSSY = (
    pydicom.uid.JPEGBaseline8Bit,
    pydicom.uid.JPEGExtended12Bit,
    pydicom.uid.JPEGLSNearLossless,
)
_MAYBE_LOSSY = (pydicom.uid.JPEG2000, pydicom.uid.HTJ2K)


@dataclass(frozen=True, eq=False)
class Pixels:
    """Where a file's pixels start, and their layout under pydicom's names."""

    entry: Entry
    syntax: UID
    element: Element
    layout: dict[str, Any]
    is_lossy: bool

    @classmethod
    def of(cls, entry: Entry, header: Header, element: Element) -> Self:
        tags = header.tags
        allocated = int(tags.number("BitsAllocated") or 0)
        layout = {
            "rows": int(tags.number("Rows") or 0),
            "columns": int(tags.number("Columns") or 0),
            "number_of_frames": int(tags.number("NumberOfFrames") or 1),
            "samples_per_pixel": int(tags.number("SamplesPerPixel") or 1),
            "photometric_interpretation": tags.text("PhotometricInterpretation") or "MONOCHROME2",
            "bits_allocated": allocated,
            "bits_stored": int(tags.number("BitsStored") or allocated),
            "pixel_representation": int(tags.number("PixelRepresentation") or 0),
            "pixel_keyword": PIXEL_TAGS[element.tag],
            "pixel_vr": "OW" if allocated > 8 else "OB",
        }
        is_lossy = header.syntax in _LOSSY or tags.text("LossyImageCompression") == "01"
        if not is_lossy and header.syntax in _MAYBE_LOSSY:
            is_lossy = _has_lossy_wavelet(entry, element)
        return cls(entry, header.syntax, element, layout, is_lossy)

    @property
    def is_colour(self) -> bool:
        return not self.layout["photometric_interpretation"].startswith("MONOCHROME")

    def read(self, indices: Sequence[int]) -> Iterator[Array]:
        """The stored values [row, column] of the frames at these indices."""
        try:
            decoder = _decoder(self.syntax)
        except NotImplementedError:
            raise InputError(
                f"{self.entry} is compressed as {self.syntax.name}, which hqrf cannot read. "
                "Export it uncompressed."
            ) from None
        with naming_errors(self.entry), self.entry.open() as file:
            data, options = self._data(file), self.layout
            if len(indices) == 1:
                yield decoder.as_array(data, index=indices[0], raw=True, **options)[0]
            elif self.syntax.is_encapsulated:  # seeking one compressed frame reads all before it
                every = [frame for frame, _ in decoder.iter_array(data, raw=True, **options)]
                yield from (every[index] for index in indices)
            else:
                frames = decoder.iter_array(data, indices=indices, raw=True, **options)
                yield from (frame for frame, _ in frames)

    def _data(self, file: IO[bytes]) -> bytes:
        if self.syntax.is_deflated:
            dataset = pydicom.dcmread(io.BytesIO(file.read()))
            return bytes(dataset[self.layout["pixel_keyword"]].value)
        file.seek(self.element.offset)
        return file.read(min(self.element.length, self.entry.size()))  # the length may be undefined


def _has_lossy_wavelet(entry: Entry, element: Element) -> bool:
    """Whether the first JPEG 2000 frame's coding style names the irreversible 9-7 wavelet."""
    with entry.open() as file:
        file.seek(element.offset)
        start = file.read(2**16)
    style = start.find(b"\xff\x52", start.find(b"\xff\x4f\xff\x51"))
    return style > 0 and start[style + 13 : style + 14] == b"\0"


@cache
def _decoder(syntax: UID) -> Decoder:
    if not codecs.is_available(syntax):
        return get_decoder(syntax)
    decoder = Decoder(syntax)
    decoder.add_plugin("imagecodecs", (codecs.__name__, "decode_frame"))
    return decoder

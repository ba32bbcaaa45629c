"""The elements of a DICOM header.

pydicom parses the file. Values are converted here, from their bytes: that is several times as fast
as its validated types, and reads private elements whose type an archive has dropped.
"""

import math
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Self

from pydicom.charset import convert_encodings, decode_bytes
from pydicom.dataelem import RawDataElement
from pydicom.multival import MultiValue
from pydicom.values import convert_SQ


class Tag(IntEnum):
    STORED_CLASS = 0x0002_0002
    TRANSFER_SYNTAX = 0x0002_0010
    CHARACTER_SET = 0x0008_0005
    IMAGE_TYPE = 0x0008_0008
    SOP_CLASS = 0x0008_0016
    INSTANCE_UID = 0x0008_0018
    STUDY_DATE = 0x0008_0020
    STUDY_TIME = 0x0008_0030
    MODALITY = 0x0008_0060
    MANUFACTURER = 0x0008_0070
    DESCRIPTION = 0x0008_103E
    FRAME_TYPE = 0x0008_9007
    COMPONENT = 0x0008_9208
    PATIENT_NAME = 0x0010_0010
    PATIENT_ID = 0x0010_0020
    BIRTH_DATE = 0x0010_0030
    SCANNING_SEQUENCE = 0x0018_0020
    THICKNESS = 0x0018_0050
    REPETITION_TIME = 0x0018_0080
    ECHO_TIME = 0x0018_0081
    FIELD_STRENGTH = 0x0018_0087
    SLICE_SPACING = 0x0018_0088
    PROTOCOL_NAME = 0x0018_1030
    ECHO_SEQUENCE = 0x0018_9008
    EFFECTIVE_ECHO_TIME = 0x0018_9082
    STUDY_UID = 0x0020_000D
    SERIES_UID = 0x0020_000E
    SERIES_NUMBER = 0x0020_0011
    ACQUISITION_NUMBER = 0x0020_0012
    INSTANCE_NUMBER = 0x0020_0013
    POSITION = 0x0020_0032
    ORIENTATION = 0x0020_0037
    TIME_POINT = 0x0020_0100
    STACK = 0x0020_9056
    IN_STACK_POSITION = 0x0020_9057
    TIME_INDEX = 0x0020_9128
    SAMPLES = 0x0028_0002
    PHOTOMETRIC = 0x0028_0004
    N_FRAMES = 0x0028_0008
    ROWS = 0x0028_0010
    COLUMNS = 0x0028_0011
    PIXEL_SPACING = 0x0028_0030
    BITS_ALLOCATED = 0x0028_0100
    BITS_STORED = 0x0028_0101
    IS_SIGNED = 0x0028_0103
    INTERCEPT = 0x0028_1052
    SLOPE = 0x0028_1053
    LOSSY = 0x0028_2110
    GE_COMPONENT = 0x0043_102F
    PHILIPS_SCALE_SLOPE = 0x2005_100E
    PHILIPS_TYPE = 0x2005_1011
    TIMING_GROUP = 0x0018_9112
    ECHO_GROUP = 0x0018_9114
    FRAME_TYPE_GROUP = 0x0018_9226
    CONTENT_GROUP = 0x0020_9111
    POSITION_GROUP = 0x0020_9113
    ORIENTATION_GROUP = 0x0020_9116
    PIXEL_GROUP = 0x0028_9110
    RESCALE_GROUP = 0x0028_9145
    PHILIPS_GROUP = 0x2005_140F
    SHARED_GROUPS = 0x5200_9229
    FRAME_GROUPS = 0x5200_9230


PIXEL_TAGS = {
    0x7FE0_0008: "FloatPixelData",
    0x7FE0_0009: "DoubleFloatPixelData",
    0x7FE0_0010: "PixelData",
}
_BINARY = {"US": "H", "SS": "h", "UL": "I", "SL": "i", "FL": "f", "FD": "d"}
_BINARY_TYPES = {
    **dict.fromkeys((Tag.SAMPLES, Tag.ROWS, Tag.COLUMNS), "US"),
    **dict.fromkeys((Tag.BITS_ALLOCATED, Tag.BITS_STORED, Tag.IS_SIGNED), "US"),
    **dict.fromkeys((Tag.IN_STACK_POSITION, Tag.TIME_INDEX), "UL"),
    Tag.EFFECTIVE_ECHO_TIME: "FD",
    Tag.GE_COMPONENT: "SS",
    Tag.PHILIPS_SCALE_SLOPE: "FL",
}


@dataclass(frozen=True)
class Tags:
    """Elements by tag."""

    elements: Mapping[int, Any]

    @classmethod
    def of(cls, dataset: Any) -> Self:
        return cls({int(element.tag): element for element in dataset.values()})

    def __or__(self, other: "Tags") -> "Tags":
        return Tags({**self.elements, **other.elements})

    def text(self, tag: Tag) -> str:
        value = getattr(self.elements.get(tag), "value", None)
        if isinstance(value, bytes):
            if value.isascii() and b"\x1b" not in value:
                return value.decode().strip(" \0")
            known = convert_encodings(self.text(Tag.CHARACTER_SET).split("\\"))
            return decode_bytes(value, known, {0x5C, 0x5E, 0x3D}).strip(" \0")
        if isinstance(value, MultiValue | list):
            return "\\".join(map(str, value))
        return "" if value is None else str(value)

    def words(self, tag: Tag) -> list[str]:
        return [word for part in self.text(tag).upper().split("\\") if (word := part.strip())]

    def numbers(self, tag: Tag) -> tuple[float, ...]:
        """Raises `ValueError` if the element holds anything else."""
        element = self.elements.get(tag)
        if not isinstance(element, RawDataElement) or not element.value:
            found = tuple(map(float, self.words(tag)))
        elif code := _BINARY.get(
            _BINARY_TYPES.get(tag, "") if element.VR in (None, "UN") else str(element.VR)
        ):
            order = "<" if element.is_little_endian else ">"
            found = tuple(float(one) for (one,) in struct.iter_unpack(order + code, element.value))
        else:
            found = tuple(float(word.replace(",", ".")) for word in self.words(tag))
        if not all(map(math.isfinite, found)):
            raise ValueError(f"its {tag.name.lower().replace('_', ' ')} is not a number")
        return found

    def number(self, *tags: Tag) -> float | None:
        """The value of the first of these elements that has one."""
        return next((found[0] for tag in tags if (found := self.numbers(tag))), None)

    def items(self, tag: int) -> Iterator["Tags"]:
        """The items of a sequence."""
        element = self.elements.get(tag)
        found = getattr(element, "value", None) or ()
        if isinstance(element, RawDataElement) and isinstance(found, bytes):
            is_implicit = element.is_implicit_VR or element.VR == "UN"
            found = convert_SQ(found, is_implicit, element.is_little_endian)
        return map(Tags.of, found)

"""The elements of a DICOM header.

pydicom parses the file. Values are converted here, from their bytes: that is several times as fast
as its validated types, and reads private elements whose type an archive has dropped.
"""

import math
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self, get_args

from pydicom.charset import convert_encodings, decode_bytes
from pydicom.datadict import dictionary_VR, keyword_dict
from pydicom.dataelem import RawDataElement
from pydicom.multival import MultiValue
from pydicom.values import convert_SQ

FunctionalGroup = Literal[
    "MRTimingAndRelatedParametersSequence", "MREchoSequence", "MRImageFrameTypeSequence",
    "FrameContentSequence", "PlanePositionSequence", "PlaneOrientationSequence",
    "PixelMeasuresSequence", "PixelValueTransformationSequence", "SiemensFrameSequence",
]  # fmt: skip
"""The sequences in which an enhanced file describes a frame."""

Keyword = Literal[
    "MediaStorageSOPClassUID", "TransferSyntaxUID", "SpecificCharacterSet", "ImageType",
    "SOPClassUID", "SOPInstanceUID", "StudyDate", "StudyTime", "Modality", "Manufacturer",
    "SeriesDescription", "FrameType", "ComplexImageComponent", "PatientName", "PatientID",
    "PatientBirthDate", "ScanningSequence", "SliceThickness", "RepetitionTime", "EchoTime",
    "MagneticFieldStrength", "SpacingBetweenSlices", "ProtocolName", "EchoPulseSequence",
    "EffectiveEchoTime", "StudyInstanceUID", "SeriesInstanceUID", "SeriesNumber",
    "AcquisitionNumber", "InstanceNumber", "ImagePositionPatient", "ImageOrientationPatient",
    "TemporalPositionIdentifier", "StackID", "InStackPositionNumber", "TemporalPositionIndex",
    "SamplesPerPixel", "PhotometricInterpretation", "NumberOfFrames", "Rows", "Columns",
    "PixelSpacing", "BitsAllocated", "BitsStored", "PixelRepresentation", "RescaleIntercept",
    "RescaleSlope", "LossyImageCompression", "GEComponent", "PhilipsScaleSlope", "PhilipsImageType",
    "PhilipsFrameSequence", "SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence",
    "RealWorldValueMappingSequence", "RealWorldValueSlope", "RealWorldValueIntercept",
    "ModalityLUTSequence", "PhilipsScaleIntercept", "SiemensImageType", FunctionalGroup,
]  # fmt: skip
"""The elements that hqrf reads: the standard's by their keywords, and a few private ones."""

_PRIVATE = {
    "SiemensImageType": (0x0021_1175, "CS"),
    "SiemensFrameSequence": (0x0021_11FE, "SQ"),
    "GEComponent": (0x0043_102F, "SS"),
    "PhilipsScaleIntercept": (0x2005_100D, "FL"),
    "PhilipsScaleSlope": (0x2005_100E, "FL"),
    "PhilipsImageType": (0x2005_1011, "CS"),
    "PhilipsFrameSequence": (0x2005_140F, "SQ"),
}
_KNOWN = {
    name: _PRIVATE.get(name) or (keyword_dict[name], dictionary_VR(name))
    for name in get_args(Keyword)
}
TAGS = {name: tag for name, (tag, _) in _KNOWN.items()}
PIXEL_TAGS = {
    keyword_dict[f"{kind}PixelData"]: f"{kind}PixelData" for kind in ("", "Float", "DoubleFloat")
}

_BINARY = {"US": "H", "SS": "h", "UL": "I", "SL": "i", "FL": "f", "FD": "d"}


@dataclass(frozen=True)
class Tags:
    """Elements by tag."""

    elements: Mapping[int, Any]

    @classmethod
    def of(cls, dataset: Any) -> Self:
        return cls({int(element.tag): element for element in dataset.values()})

    def __or__(self, other: "Tags") -> "Tags":
        return Tags({**self.elements, **other.elements})

    def __contains__(self, name: Keyword) -> bool:
        return TAGS[name] in self.elements

    def only(self, *names: Keyword) -> "Tags":
        return Tags({TAGS[name]: self.elements[TAGS[name]] for name in names if name in self})

    def encoded(self, name: Keyword) -> bytes:
        """The bytes of a text element in a little-endian file; empty if they are not known."""
        element = self.elements[TAGS[name]]
        if not isinstance(element, RawDataElement) or element.VR not in (None, _KNOWN[name][1]):
            return b""
        kind = (element.VR or "").encode()
        length = element.length.to_bytes(4 - len(kind), "little")
        return (
            struct.pack("<HH", *divmod(TAGS[name], 2**16)) + kind + length + (element.value or b"")
        )

    def text(self, name: Keyword) -> str:
        value = getattr(self.elements.get(TAGS[name]), "value", None)
        if isinstance(value, bytes):
            if value.isascii() and b"\x1b" not in value:
                return value.decode().strip(" \0")
            known = convert_encodings(self.text("SpecificCharacterSet").split("\\"))
            return decode_bytes(value, known, {0x5C, 0x5E, 0x3D}).strip(" \0")
        if isinstance(value, MultiValue | list):
            return "\\".join(map(str, value))
        return "" if value is None else str(value)

    def words(self, name: Keyword) -> list[str]:
        return [word for part in self.text(name).upper().split("\\") if (word := part.strip())]

    def numbers(self, name: Keyword) -> tuple[float, ...]:
        """The element's numbers. Raises `ValueError` if it holds anything else."""
        element = self.elements.get(TAGS[name])
        if not isinstance(element, RawDataElement) or not element.value:
            found = tuple(map(float, self.words(name)))
        elif code := _BINARY.get(
            _KNOWN[name][1] if element.VR in (None, "UN") else str(element.VR)
        ):
            order = "<" if element.is_little_endian else ">"
            found = tuple(float(one) for (one,) in struct.iter_unpack(order + code, element.value))
        else:
            found = tuple(float(word.replace(",", ".")) for word in self.words(name))
        if not all(map(math.isfinite, found)):
            raise ValueError(f"its {name} is not a number")
        return found

    def number(self, *names: Keyword) -> float | None:
        """The value of the first of these elements that has one."""
        return next((found[0] for name in names if (found := self.numbers(name))), None)

    def items(self, name: Keyword) -> Iterator["Tags"]:
        """The items of a sequence."""
        element = self.elements.get(TAGS[name])
        found = getattr(element, "value", None) or ()
        if isinstance(element, RawDataElement) and isinstance(found, bytes):
            is_implicit = element.is_implicit_VR or element.VR == "UN"
            found = convert_SQ(found, is_implicit, element.is_little_endian)
        return map(Tags.of, found)

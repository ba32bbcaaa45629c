"""Reading the frames of a DICOM file, each with its own image type, position and scaling."""

from dataclasses import dataclass
from typing import get_args

from pydicom.uid import UID

from hqrf.io.images.dicom.headers import naming_errors, read_header
from hqrf.io.images.dicom.pixels import Pixels
from hqrf.io.images.dicom.scaling import Scaling
from hqrf.io.images.dicom.tags import PIXEL_TAGS, TAGS, FunctionalGroup, Keyword, Tags
from hqrf.io.images.entries import Entry
from hqrf.io.images.formats import DICOM_LABEL_CLASSES
from hqrf.io.images.redaction import redact
from hqrf.io.images.series import Protocol, in_tesla

_WANTED = list(TAGS.values())
# Philips's group also repeats standard elements, such as a position that is half a voxel off.
_PHILIPS_PRIVATE: tuple[Keyword, ...] = (
    "PhilipsScaleIntercept",
    "PhilipsScaleSlope",
    "PhilipsImageType",
)
_GE_COMPONENTS = {1.0: "PHASE", 2.0: "REAL", 3.0: "IMAGINARY"}
_MAX_FRAMES = 100_000
_WHOLE_FILE_BYTES = 4 * 2**20  # a smaller file is parsed in one go


@dataclass(frozen=True, eq=False)
class Frame:
    """One slice. Positions and directions are DICOM's: towards the left, the back and the head."""

    entry: Entry
    series_uid: str
    series_number: str
    instance_uid: str
    protocol: Protocol
    pixels: Pixels | None = None
    """`None` for an object that is not an image."""
    index: int = 0
    is_mr: bool = True
    is_truncated: bool = False
    is_labels: bool = False
    position_mm: tuple[float, ...] = ()
    orientation: tuple[float, ...] = ()
    pixel_mm: tuple[float, ...] = ()
    """Between rows, then between columns."""
    slice_mm: float | None = None
    scaling: Scaling = Scaling()  # noqa: RUF009 (it is frozen)
    repeat: tuple[float | str, ...] = ()
    """The stack ID, time point and acquisition number, which separate a series' volumes."""
    order: float = 0


def read_frames(entry: Entry) -> list[Frame]:
    """A file's frames: at least one for a DICOM object, none for a DICOMDIR or any other file."""
    header = read_header(entry, _WANTED, min(PIXEL_TAGS), _WHOLE_FILE_BYTES)
    if header is None or header.is_directory:
        return []
    tags, element = header.tags, header.next_element
    with naming_errors(entry):
        kind = UID(tags.text("MediaStorageSOPClassUID") or tags.text("SOPClassUID"))
        if kind in DICOM_LABEL_CLASSES:
            return [Frame(entry, *_names(tags), _protocol(tags), is_labels=True)]
        if element is None or element.tag not in PIXEL_TAGS:
            # A file that was cut off within its class UID has an unknown class, and no series.
            is_image = "Image Storage" in kind.name or not tags.text("SeriesInstanceUID")
            return [Frame(entry, *_names(tags), _protocol(tags), is_truncated=is_image)]
        pixels = Pixels.of(entry, header, element)
        count = pixels.layout["number_of_frames"]
        if not 0 < count <= _MAX_FRAMES:
            raise ValueError(f"it claims {count:,} frames; the limit is {_MAX_FRAMES:,}")
        for shared in tags.items("SharedFunctionalGroupsSequence"):
            tags |= _flattened(shared)
        own = [
            tags | _flattened(groups) for groups in tags.items("PerFrameFunctionalGroupsSequence")
        ]
        if own and len(own) != count:
            raise ValueError(f"it has {count} frames, but describes {len(own)}")
        return [_frame(one, pixels, index) for index, one in enumerate(own or [tags] * count)]


def _flattened(groups: Tags) -> Tags:
    """The elements within the functional groups of an enhanced file."""
    tags = groups.only("RealWorldValueMappingSequence")
    for item in groups.items("PhilipsFrameSequence"):
        tags |= item.only(*_PHILIPS_PRIVATE)
    for item in (item for group in get_args(FunctionalGroup) for item in groups.items(group)):
        tags |= item
    return tags


def _names(tags: Tags) -> tuple[str, str, str]:
    return tags.text("SeriesInstanceUID"), tags.text("SeriesNumber"), tags.text("SOPInstanceUID")


def _frame(tags: Tags, pixels: Pixels, index: int) -> Frame:
    position, pixel_mm = tags.numbers("ImagePositionPatient"), tags.numbers("PixelSpacing")
    orientation = tags.numbers("ImageOrientationPatient")
    if len(position) not in (0, 3) or len(orientation) not in (0, 6) or len(pixel_mm) not in (0, 2):
        raise ValueError("its position, orientation or pixel spacing lacks a number")
    in_file = index if pixels.layout["number_of_frames"] > 1 else tags.number("InstanceNumber")
    return Frame(
        pixels.entry,
        *_names(tags),
        _protocol(tags),
        pixels,
        index,
        is_mr=tags.text("Modality") in ("MR", ""),
        position_mm=position,
        orientation=orientation,
        pixel_mm=pixel_mm,
        slice_mm=abs(tags.number("SpacingBetweenSlices") or tags.number("SliceThickness") or 0)
        or None,
        scaling=Scaling.of(tags),
        repeat=(
            tags.text("StackID"),
            tags.number("TemporalPositionIndex", "TemporalPositionIdentifier") or 0,
            tags.number("AcquisitionNumber") or 0,
        ),
        order=tags.number("InStackPositionNumber") or in_file or 0,
    )


def _protocol(tags: Tags) -> Protocol:
    manufacturer = tags.text("Manufacturer")
    types = tags.words("FrameType") or tags.words("ImageType")
    types += tags.words("ComplexImageComponent") + tags.words("PhilipsImageType")
    if "SIEMENS" in manufacturer.upper():  # XA software has the Dixon types in a private element
        own = (
            word
            for one in (tags, *tags.items("SiemensFrameSequence"))
            for word in one.words("SiemensImageType")
        )
        types += [word for word in own if word not in types]
    if manufacturer.upper().startswith("GE"):
        types += filter(None, [_GE_COMPONENTS.get(tags.number("GEComponent") or 0)])
    echo_ms = tags.number("EffectiveEchoTime", "EchoTime")
    description = tags.text("SeriesDescription") or tags.text("ProtocolName")
    return Protocol(
        description=redact(description, tags.text("PatientName"), tags.text("PatientBirthDate")),
        types=tuple(types),
        echo_ms=round(echo_ms, 2) if echo_ms else None,
        repetition_ms=tags.number("RepetitionTime") or None,
        field_t=in_tesla(tags.number("MagneticFieldStrength")),
        manufacturer=manufacturer,
        is_spin_echo="SE" in tags.words("ScanningSequence")
        or tags.text("EchoPulseSequence") == "SPIN",
    )

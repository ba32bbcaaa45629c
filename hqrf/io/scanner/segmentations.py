"""DICOM Segmentation objects. This module needs highdicom, which is an optional extra."""

import copy
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import highdicom
import numpy as np
from highdicom.sr import CodedConcept
from pydicom import Dataset, dcmread, uid
from pydicom.errors import BytesLengthException
from pydicom.sr.codedict import codes
from pydicom.sr.coding import Code
from pydicom.valuerep import DA, TM, format_number_as_ds

from hqrf.core.arrays import Labels
from hqrf.core.errors import InputError
from hqrf.core.geometry import LPS_TO_RAS
from hqrf.core.version import __version__
from hqrf.io.images.dicom.headers import naming_errors
from hqrf.io.images.digests import voxel_digest
from hqrf.io.scanner.sources import SourceVolume

_MAY_BE_EMPTY = ("PatientID", "PatientBirthDate", "PatientSex", "AccessionNumber", "StudyID",
                 "StudyDate", "StudyTime")  # fmt: skip
_LABEL_BYTES = 64
_SERIES_OFFSET = 100_000  # added to the source's number, so that a viewer lists these last

Author = Literal["model", "model and person", "hqrf and person", "person", "unknown"]
"""Who made a segment. "hqrf and person" is a drawing that was completed without a model."""


@dataclass(frozen=True)
class OutputSegment:
    """A segment, with the codes of its `category`, its `kind` and any `side`."""

    name: str
    colour: tuple[int, int, int]
    author: Author
    category: Code
    kind: Code
    side: Code | None


def segmentation_bytes(
    numbers: Labels, structures: Sequence[OutputSegment], source: SourceVolume
) -> bytes:
    """Encode a DICOM segmentation. `numbers` [column, row, frame] index `structures` from 1.

    The UIDs are derived from the content, so that an archive recognises an object that it receives
    twice. The content includes the patient and the study (PS3.17 J.4.2).
    """
    header, first = _read_header(source), source.frames[0]
    content = (voxel_digest(numbers, source.grid), structures, first.index, str(header))
    number = int(first.series_number) if first.series_number.isdecimal() else 0
    # highdicom warns of a name without a caret, such as a pseudonym, so these are added afterwards.
    patient, physician = header.get("PatientName"), header.get("ReferringPhysicianName")
    header.PatientName = header.ReferringPhysicianName = None
    segmentation = highdicom.seg.Segmentation(
        source_images=_as_single_slices(header, source),
        pixel_array=np.ascontiguousarray(numbers.T),
        segmentation_type="BINARY",
        omit_empty_frames=bool(numbers.any()),  # an object needs a frame
        segment_descriptions=[_describe(at, one) for at, one in enumerate(structures, start=1)],
        series_instance_uid=_uid("series", __version__, *content),
        sop_instance_uid=_uid("instance", __version__, *content),
        series_number=_SERIES_OFFSET + number % _SERIES_OFFSET,
        series_description=f"hqrf segmentation of series {source.label}",
        instance_number=1,
        manufacturer="hqrf",
        manufacturer_model_name="hqrf",
        software_versions=__version__,
        device_serial_number="none",
        specific_character_set="ISO_IR 192",
    )
    segmentation.PatientName, segmentation.ReferringPhysicianName = patient, physician
    _refer_to_frames(segmentation, header.SOPClassUID, "NumberOfFrames" in header, source)
    file = io.BytesIO()
    segmentation.save_as(file, enforce_file_format=True)
    return file.getvalue()


def _read_header(source: SourceVolume) -> Dataset:
    """The first file's patient, study and series elements, with the required ones added."""
    entry = source.frames[0].entry
    with naming_errors(entry), entry.open() as file:
        whole = dcmread(io.BytesIO(file.read()), stop_before_pixels=True, force=True)
        header = whole[:0x0028_0009]  # up to the number of frames
        if source.is_lossy:  # what is derived from such images must say so (PS3.3 C.8.20.2.2)
            header.update(whole[0x0028_2112:0x0028_2115])  # the ratio and the method
            header.LossyImageCompression = "01"
        for tag in [tag for tag in header.keys() if tag.is_private or not _is_valid(header, tag)]:  # noqa: SIM118
            del header[tag]
        header.remove_private_tags()
        header.decode()
    is_named = all(header.get(f"{kind}UID") for kind in ("StudyInstance", "SOPClass"))
    if not is_named or not all(frame.instance_uid and frame.series_uid for frame in source.frames):
        raise InputError(f"{entry} lacks the UIDs that a segmentation needs. Export it again.")
    for keyword in _MAY_BE_EMPTY:
        header.setdefault(keyword)
    if not header.get("FrameOfReferenceUID"):
        header.FrameOfReferenceUID = _uid("frame of reference", header.StudyInstanceUID)
    return header


def _is_valid(header: Dataset, tag: int) -> bool:
    """Whether an element's value is valid. The sex ``U`` and the date ``00000000`` are not."""
    try:
        element = header[tag]
        if parse := {"DA": DA, "TM": TM}.get(element.VR):
            parse(str(element.value))
    except (ValueError, TypeError, BytesLengthException):
        return False
    is_sex = element.keyword == "PatientSex"
    return element.value in ("M", "F", "O") if is_sex else not element.is_empty


def _as_single_slices(header: Dataset, source: SourceVolume) -> list[Dataset]:
    """A single-slice placeholder data set for each frame, with the frame's index as its UID.

    highdicom refuses a multi-frame source that holds two echoes, or an orientation for each frame.
    """
    first, common = source.frames[0], copy.deepcopy(header)
    steps = (LPS_TO_RAS @ source.grid.stored_affine)[:3, :3]
    distance_mm = abs(np.cross(first.orientation[:3], first.orientation[3:]) @ steps[:, 2])
    common.pop("NumberOfFrames", None)
    common.SOPClassUID, common.Modality = uid.MRImageStorage, "MR"
    common.Columns, common.Rows, _ = source.grid.stored_shape
    common.ImageOrientationPatient = list(map(format_number_as_ds, first.orientation))
    common.PixelSpacing = list(map(format_number_as_ds, first.pixel_mm))
    # A mask's voxels fill the gaps between slices, so this thickness gives the measured volume.
    common.SliceThickness = common.SpacingBetweenSlices = format_number_as_ds(round(distance_mm, 6))
    slices = []
    for place, frame in enumerate(source.frames):
        slices.append(one := Dataset(dict(common.items())))
        one.add_new("SOPInstanceUID", "UI", str(place))
        one.add_new("ImagePositionPatient", "DS", list(map(format_number_as_ds, frame.position_mm)))
    return slices


def _refer_to_frames(
    segmentation: Dataset, kind: str, is_multi_frame: bool, source: SourceVolume
) -> None:
    """Replace the references to the placeholders by references to the real files and frames."""

    def reference(instance_uid: str) -> Dataset:
        item = Dataset()
        item.ReferencedSOPClassUID, item.ReferencedSOPInstanceUID = kind, instance_uid
        return item

    files = dict.fromkeys(frame.instance_uid for frame in source.frames)
    segmentation.SourceImageSequence = list(map(reference, files))
    segmentation.ReferencedSeriesSequence[0].ReferencedInstanceSequence = list(
        map(reference, files)
    )
    for groups in segmentation.PerFrameFunctionalGroupsSequence:
        derivation = groups.DerivationImageSequence[0]
        item = copy.deepcopy(derivation.SourceImageSequence[0])  # the segments share it
        frame = source.frames[int(item.ReferencedSOPInstanceUID)]
        item.update(reference(frame.instance_uid))
        if is_multi_frame:
            item.ReferencedFrameNumber = frame.index + 1
        derivation.SourceImageSequence = [item]


def _describe(number: int, structure: OutputSegment) -> highdicom.seg.SegmentDescription:
    name = re.sub(r"[\\\x00-\x1f]", " ", structure.name)
    description = highdicom.seg.SegmentDescription(
        segment_number=number,
        segment_label=name.encode()[:_LABEL_BYTES].decode(errors="ignore"),
        segmented_property_category=structure.category,
        segmented_property_type=structure.kind,
        algorithm_type="MANUAL",
        display_color=highdicom.color.CIELabColor.from_rgb(*structure.colour),
    )
    description.SegmentDescription = name[:256]
    if structure.side:
        (kind,) = description.SegmentedPropertyTypeCodeSequence
        kind.SegmentedPropertyTypeModifierCodeSequence = [CodedConcept.from_code(structure.side)]
    if (author := structure.author) != "person":
        description.SegmentAlgorithmType = "AUTOMATIC" if author == "model" else "SEMIAUTOMATIC"
        description.SegmentAlgorithmName = "unknown" if author == "unknown" else "hqrf"
    if author in ("model", "model and person"):
        description.SegmentationAlgorithmIdentificationSequence = (
            highdicom.AlgorithmIdentificationSequence(
                "hqrf", codes.cid7162.ArtificialIntelligence, __version__
            )
        )
    return description


def _uid(*parts: object) -> str:
    return uid.generate_uid(entropy_srcs=[ascii(parts)])

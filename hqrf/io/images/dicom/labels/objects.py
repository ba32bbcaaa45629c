"""A file of labels in DICOM, and its structures on a scan's grid."""

import io
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from pydicom import Dataset, dcmread, uid
from pydicom.dataelem import RawDataElement

from hqrf.core.arrays import Array
from hqrf.core.classes import spelling
from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry
from hqrf.io.images.dicom.headers import naming_errors, read_header
from hqrf.io.images.dicom.labels.contours import Region, read_regions
from hqrf.io.images.dicom.tags import TAGS
from hqrf.io.images.entries import Entry
from hqrf.io.images.formats import image_files, is_dicom_folder, is_dicom_labels
from hqrf.io.images.named_masks import SLIGHT_OVERLAP
from hqrf.io.images.redaction import redact

if TYPE_CHECKING:  # that module imports highdicom, which is optional
    from hqrf.io.images.dicom.labels.segments import DicomSegment

NEEDS_HIGHDICOM = "needs highdicom. Install it: pip install highdicom"

_UNDEFINED_LENGTH = 0xFFFF_FFFF


@dataclass(frozen=True)
class LabelObject:
    """A segmentation or a structure set. `series_uids` are those that it was drawn on."""

    source: str
    structures: Sequence["Region | DicomSegment"]
    overlap: float
    """How much two structures may overlap, as a fraction of the smaller one."""
    series_uids: frozenset[str]
    study_uid: str
    patient: tuple[str, str]
    """The patient's name and birth date, which are removed from the structures' names."""
    is_predicted: bool
    """Whether hqrf wrote it, and it holds an uncorrected prediction."""

    @classmethod
    def read(cls, entry: Entry) -> Self:
        with naming_errors(entry), entry.open() as file:
            dataset = dcmread(io.BytesIO(file.read()), force=True)
            _refuse_truncated(dataset)
            series_uids = frozenset(_referenced_series(dataset))
            patient = str(dataset.get("PatientName") or ""), dataset.get("PatientBirthDate") or ""
            structures: Sequence[Region | DicomSegment]
            if dataset.SOPClassUID == uid.RTStructureSetStorage:
                structures, overlap = read_regions(dataset), SLIGHT_OVERLAP
            elif find_spec("highdicom"):
                from hqrf.io.images.dicom.labels.segments import read_segments

                structures, overlap = read_segments(dataset), 0.0
            else:
                raise InputError(f"{entry} {NEEDS_HIGHDICOM}")
        if not structures:
            raise InputError(
                f"{entry} outlines nothing. Draw closed contours, and export it again."
            )
        counts = Counter(spelling(one.name) for one in structures)
        if twin := next((one.name for one in structures if counts[spelling(one.name)] > 1), None):
            raise InputError(
                f"{entry} has several structures named '{redact(twin, *patient)}'. Rename or join "
                "them."
            )
        study_uid = dataset.get("StudyInstanceUID") or ""
        kinds = {one.SegmentAlgorithmType for one in dataset.get("SegmentSequence", ())}
        is_predicted = dataset.get("Manufacturer") == "hqrf" and "AUTOMATIC" in kinds
        return cls(str(entry), structures, overlap, series_uids, study_uid, patient, is_predicted)

    def voxels_on(self, grids: Sequence[Geometry]) -> list[dict[str, Array]]:
        """For each grid, the flat voxel indices of each structure.

        Every frame or contour must lie on at least one of the grids.
        """
        found: list[dict[str, Array]] = [{} for _ in grids]
        for structure in self.structures:
            voxels, fits = zip(*map(structure.voxels_on, grids), strict=True)
            if not np.any(fits, axis=0).all():
                raise InputError(
                    f"{self.source}: '{redact(structure.name, *self.patient)}' does not lie on "
                    f"the slices of {grids[0].source}, so it was drawn on another series. Give "
                    "labels that were drawn on this one."
                )
            for masks, own in zip(found, voxels, strict=True):
                masks[structure.name] = own
        return found

    def refuse_other_study(self, scan: Path) -> None:
        """Refuse labels that were drawn in another study. Only a DICOM scan can be checked."""
        if not is_dicom_folder(scan):
            return
        wanted = [TAGS["StudyInstanceUID"], TAGS["SeriesInstanceUID"]]
        files = (Entry(file) for file in image_files(scan) if not is_dicom_labels(file))
        headers = (read_header(file, wanted, TAGS["SeriesNumber"]) for file in files)
        tags = next((one.tags for one in headers if one and not one.is_directory), None)
        is_named = tags and tags.text("SeriesInstanceUID") in self.series_uids
        if tags and not is_named and tags.text("StudyInstanceUID") != self.study_uid:
            raise InputError(
                f"{self.source} was drawn on another series than {scan}, in another study. Give "
                "labels that were drawn on this one."
            )


def gather(masks: dict[str, Array], more: dict[str, Array], source: str) -> None:
    """Add one file's masks to `masks`. A structure that is there already must be identical."""
    names = {spelling(name): name for name in masks}
    for name, voxels in more.items():
        if not np.array_equal(masks.setdefault(names.get(spelling(name), name), voxels), voxels):
            raise InputError(f"{source} and another file draw '{name}' differently. Choose one.")


def _refuse_truncated(dataset: Dataset) -> None:
    """Refuse a file that ends early. pydicom would silently read only its first contours."""
    for element in (one for one in dataset.elements() if isinstance(one, RawDataElement)):
        if len(element.value or b"") < element.length < _UNDEFINED_LENGTH:
            raise ValueError("it ends early")


def _referenced_series(dataset: Dataset) -> Iterable[str]:
    items = [*dataset.get("ReferencedSeriesSequence", ())]
    for frame in dataset.get("ReferencedFrameOfReferenceSequence", ()):
        for study in frame.get("RTReferencedStudySequence", ()):
            items += study.get("RTReferencedSeriesSequence", ())
    return filter(None, (item.get("SeriesInstanceUID") for item in items))

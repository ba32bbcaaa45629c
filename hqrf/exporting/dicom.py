"""Masks as DICOM segmentations of the series that their scans were made from."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Self

import numpy as np
from nibabel.affines import apply_affine

from hqrf.core.arrays import IGNORE, Array
from hqrf.core.case import Case
from hqrf.core.classes import values_in
from hqrf.core.errors import InputError
from hqrf.core.geometry import SAME_GRID_VOXELS
from hqrf.core.notices import warn
from hqrf.core.parallel import each
from hqrf.core.scan import Scan
from hqrf.exporting.matching import find_volumes
from hqrf.exporting.segment_codes import coded
from hqrf.importing import imports
from hqrf.importing.dicom_labels import resample_labels
from hqrf.io.atomic import Staging
from hqrf.io.images.volumes import read_scan
from hqrf.io.scanner.index import ExportIndex
from hqrf.io.scanner.segmentations import Author, OutputSegment, segmentation_bytes
from hqrf.io.scanner.sources import SourceVolume, source_volumes
from hqrf.study.adopted import untouched_classes
from hqrf.study.cohort import Masks
from hqrf.study.config.config_file import ClassCode
from hqrf.study.label_tables import class_colours
from hqrf.study.mask import Mask


@dataclass(frozen=True)
class StudyFinder:
    """Finds a case's series in an export. Studies are identified by their keys.

    `imported` has the study of each case that `import` made and the export still holds. Any other
    case is sought among the remaining studies, by the `origins` of their volumes.
    """

    index: ExportIndex
    imported: Mapping[str, str]
    origins: Array
    study_of_origin: Sequence[str]

    @classmethod
    def of(cls, index: ExportIndex, cases: Sequence[Case]) -> Self:
        folders = {case.name: case.images[0].parent for case in cases}
        recorded = {
            cohort / name: record.key
            for cohort in {folder.parent for folder in folders.values()}
            for _, record in imports.read_records(cohort)
            for name in record.rows
            if record.key in index.studies
        }
        imported = {case: recorded[path] for case, path in folders.items() if path in recorded}
        others = (
            sorted(index.studies.keys() - recorded.values()) if len(imported) < len(cases) else []
        )
        found = list(each(partial(_origins, index), others, "studies"))
        keys = [key for key, own in zip(others, found, strict=True) for _ in own]
        return cls(index, imported, np.reshape([o for own in found for o in own], (-1, 3)), keys)

    def volumes_of(self, scan: Scan) -> list[SourceVolume]:
        """The volumes that hold the scan's voxels, which must all be of one study."""
        keys = [self.imported[scan.name]] if scan.name in self.imported else self._near(scan)
        found = [own for key in keys if (own := find_volumes(scan, _volumes(self.index, key)))]
        if len(found) > 1:
            files = " and ".join(str(own[0].frames[0].entry) for own in found[:2])
            raise InputError(f"two studies hold its images: {files}. Give a --source with one.")
        if not found:
            raise InputError(
                f"--source does not match it: no study in {self.index.root} has DICOM series with "
                f"all the voxels of its {' and '.join(scan.channel_names)}. Give the export that "
                "the case was made from, with all of its stations."
            )
        return found[0]

    def _near(self, scan: Scan) -> list[str]:
        """The studies with a volume whose voxels line up with the scan's."""
        places = apply_affine(np.linalg.inv(scan.geometry.affine), self.origins)
        lines_up = (np.abs(places - np.rint(places)) < SAME_GRID_VOXELS).all(axis=1)
        return sorted(set(compress(self.study_of_origin, lines_up)))


@dataclass(frozen=True)
class DicomWriter:
    """Writes into `folder`. `codes` are the config's, by class name."""

    masks: Masks
    folder: Path
    finder: StudyFinder
    codes: Mapping[str, ClassCode]

    def write(self, case: Case, mask: Mask) -> tuple[Path, ...]:
        """Write an object for each series and station; none if the mask is empty."""
        present = [index for index in values_in(mask.labels) if index not in (0, IGNORE)]
        if not present:
            return ()
        scan = read_scan(case)
        mask.grid.aligned_to(scan.geometry)  # raises unless the mask lies on this scan
        names, colours = mask.classes.names, class_colours(len(mask.classes.names) - 1)
        authors = self._authors(case, mask)
        structures = [
            OutputSegment(
                names[at], colours[at - 1], authors[names[at]], *coded(names[at], self.codes)
            )
            for at in present
        ]
        numbers = np.zeros(IGNORE + 1, np.uint8)
        numbers[present] = range(1, len(present) + 1)
        with Staging() as staging:  # no station is published without the others
            for volume in _one_per_series(self.finder.volumes_of(scan)):
                to_mask = np.linalg.inv(mask.grid.affine) @ volume.grid.stored_affine
                on_series = numbers[resample_labels(mask.labels, to_mask, volume.grid.stored_shape)]
                label = re.sub(r"[^\w.]", "_", volume.label)
                with staging.writing(self.folder / case.name / f"series_{label}.dcm") as file:
                    file.write(segmentation_bytes(on_series, structures, volume))
            staging.publish_all()
        return tuple(staging.hidden)

    def describe(self, cases: Sequence[str]) -> None:
        if cases:
            warn(
                f"The files in {self.folder} hold the patients' names and IDs, as the source does."
            )

    def _authors(self, case: Case, mask: Mask) -> dict[str, Author]:
        """Who made each class. In a folder of masks from elsewhere, that is not known."""
        names, origin = mask.classes.names, self.masks.origins.get(case.name)
        if mask.source == "other":
            return dict.fromkeys(names, "person" if self.masks.folder.run else "unknown")
        adoption = self.masks.references.adoptions.get(case.name)
        if mask.source == "labels" and not adoption:
            return dict.fromkeys(names, "person")
        is_finished = mask.source == "finished" or (adoption and adoption.kind == "finished")
        is_helped = is_finished or (origin and not origin.prediction)
        drawn_by: Author = "hqrf and person" if is_helped else "person"
        authors = dict.fromkeys(names, drawn_by)
        untouched = [*mask.untouched]
        if mask.source == "labels" and adoption and not is_finished:
            untouched = untouched_classes(adoption, mask.path, mask.labels, mask.grid, mask.classes)
        if origin and origin.prediction:
            for name in self.masks.reader.class_map.reported_names(origin).values():
                authors[name] = "model" if name in untouched else "model and person"
        return authors


def _one_per_series(volumes: Sequence[SourceVolume]) -> list[SourceVolume]:
    """The first volume of each series and station, which may have several echoes or types."""
    firsts: dict[object, SourceVolume] = {}
    for volume in volumes:
        frame = volume.frames[0]
        firsts.setdefault((frame.series_uid, *map(round, frame.position_mm)), volume)
    return list(firsts.values())


def _volumes(index: ExportIndex, key: str) -> list[SourceVolume]:
    return list(source_volumes(index.entries(index.studies[key])))


def _origins(index: ExportIndex, key: str) -> list[Array]:
    try:
        return [volume.grid.stored_affine[:3, 3] for volume in _volumes(index, key)]
    except InputError as error:
        warn(str(error))
        return []

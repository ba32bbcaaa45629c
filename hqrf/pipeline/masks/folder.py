"""A folder of masks: which files belong to which case."""

import itertools
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from hqrf.core.case import Case
from hqrf.core.errors import DataError
from hqrf.core.words import some_of
from hqrf.io.images.formats import structure_files
from hqrf.io.results.case_records import RECORDS_FOLDER, CaseRecord, read_case_record
from hqrf.io.results.run import RUN_FILE, Run, mask_path
from hqrf.pipeline.masks.provenance import Origin, find_origin

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class MaskFolder:
    """The mask `files` by case name. `run` is `None` if the masks come from another program."""

    path: Path
    files: Mapping[str, Sequence[Path]]
    run: Run | None = None
    as_segmented: Mapping[str, Case] = field(default_factory=dict)
    """The cases with the channels that the last model read, if a command reads other channels."""

    def origin(self, case: str) -> Origin:
        """Which file is a case's mask and who made it, without reading its voxels."""
        if case not in self.files:
            raise DataError(
                f"{mask_path(self.path, case)} is missing. Predict this case, or leave it out with "
                "--split."
            )
        return find_origin(self.path, case, self.files[case])

    def is_by_hand(self, source: str) -> bool:
        """Whether a person made a mask. Among hqrf's masks, one without a record is a person's."""
        return source == "edited" or (source == "other" and self.run is not None)

    def records(self, cases: Iterable[Case]) -> dict[str, CaseRecord]:
        """The records of those cases that have both a mask and a record, by case name."""
        names = (case.name for case in cases if case.name in self.files)
        return {name: record for name in names if (record := read_case_record(self.path, name))}

    def inputs(self) -> Iterator[Path]:
        """The files that a command may read here, and so must not overwrite."""
        yield self.path / RUN_FILE
        yield from itertools.chain(*self.files.values())
        yield from (self.path / RECORDS_FOLDER).glob("*.json")

    def with_structure_folders(self, cases: Iterable[Case]) -> Self:
        """Add the cases that have a folder with a mask per structure. A scan's folder is none."""
        found: dict[str, Sequence[Path]] = {}
        for case in cases:
            scan_folders = {path.parent for path in case.images}
            for place in (self.path / case.name / "segmentations", self.path / case.name):
                if place not in scan_folders and structure_files(place):
                    found.setdefault(case.name, [place])
        return replace(self, files={**found, **self.files})

    def warn_of_unread_files(self, cases: Iterable[Case]) -> None:
        """Name the images that belong to no case, such as a correction saved under a new name."""
        if self.run is None:
            return
        names, unread = {case.name for case in cases}, set(itertools.chain(*self.files.values()))
        for name, paths in self.files.items():
            if name in names or read_case_record(self.path, name):
                unread -= set(paths)
        if unread:
            logger.warning(
                "Not read in %s, as no case has their names: %s. Give a correction the name of its "
                "case.",
                self.path,
                some_of(sorted(path.name for path in unread)),
            )

    def warn_of_mixed_models(self, records: Mapping[str, CaseRecord]) -> None:
        if self.run is None or self.run.is_crossval:
            return
        earlier = [
            case
            for case, record in records.items()
            if record.model != self.run.model_hash
            if record.classes != self.run.classes.mapping or self.origin(case).source == "model"
        ]
        if earlier:
            logger.warning(
                "%s mixes models: the masks of %s are an earlier model's, and are read with its "
                "classes. Predict again to have one model's masks.",
                self.path,
                some_of(earlier),
            )

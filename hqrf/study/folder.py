"""A folder of masks: which files belong to which case."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Self
from unicodedata import normalize

from hqrf.core.case import Case
from hqrf.core.errors import InputError
from hqrf.core.notices import warn
from hqrf.core.parallel import each
from hqrf.core.words import some_of
from hqrf.io.images.digests import channel_digests
from hqrf.io.images.formats import structure_files
from hqrf.study.case_records import RECORDS_FOLDER, CaseRecord, read_case_record
from hqrf.study.fingerprints import scan_hashes
from hqrf.study.provenance import CORRECTED, Provenance, find_provenance
from hqrf.study.run import RUN_FILE, Run, mask_path


@dataclass(frozen=True)
class MaskFolder:
    """The mask `files` by case name. `run` is `None` if the masks come from another program."""

    path: Path
    files: Mapping[str, Sequence[Path]]
    run: Run | None = None
    as_segmented: Mapping[str, Case] = field(default_factory=dict)
    """The cases with the channels that the last model read, if a command reads other channels."""
    former_names: Mapping[str, str] = field(default_factory=dict)
    """For a case that has been renamed, the name that its mask and its record still have."""

    def stored_name(self, case: str) -> str:
        return self.former_names.get(case, case)

    def provenance(self, case: str) -> Provenance:
        """Which file is a case's mask, and who made it."""
        if case not in self.files:
            raise InputError(
                f"{mask_path(self.path, case)} is missing. Predict this case, or leave it out with "
                "--split."
            )
        return find_provenance(self.path, self.stored_name(case), self.files[case])

    def may_be_by_hand(self, source: str) -> bool:
        """Whether a person drew in a mask, or it lies among hqrf's masks without a record."""
        return source in CORRECTED or (source == "other" and self.run is not None)

    def records(self, cases: Iterable[Case]) -> dict[str, CaseRecord]:
        """The records of those cases that have both a mask and a record, by case name."""
        names = (case.name for case in cases if case.name in self.files)
        found = {name: read_case_record(self.path, self.stored_name(name)) for name in names}
        return {name: record for name, record in found.items() if record}

    def inputs(self) -> Iterator[Path]:
        """The files that a command may read here, and so must not overwrite."""
        yield self.path / RUN_FILE
        yield from itertools.chain(*self.files.values())
        yield from (self.path / RECORDS_FOLDER).rglob("*.*")

    def with_structure_folders(self, cases: Iterable[Case]) -> Self:
        """Add the cases that have a folder with a mask per structure. A scan's folder is none."""
        found: dict[str, Sequence[Path]] = {}
        for case in cases:
            scan_folders = {path.parent for path in case.images}
            for place in (self.path / case.name / "segmentations", self.path / case.name):
                if place not in scan_folders and structure_files(place):
                    found.setdefault(case.name, [place])
        return replace(self, files={**found, **self.files})

    def with_renamed_cases(self, listed: Iterable[Case], wanted: Iterable[Case]) -> Self:
        """Give a `wanted` case that has no mask that of its scan, if no `listed` case names it.

        Of several, an edited one is taken. If that leaves a doubt, the case gets none. A mask
        without a record is found if only its accents are encoded otherwise, as macOS does.
        """
        unnamed = self.files.keys() - {case.name for case in listed}
        records = {name: one for name in unnamed if (one := read_case_record(self.path, name))}
        lacking = [case for case in wanted if unnamed and case.name not in self.files]
        scans = [self.as_segmented.get(case.name, case) for case in lacking]
        composed = {normalize("NFC", name): [name] for name in unnamed - records.keys()}
        by_scan = each(partial(_names_of_scan, records), scans, "names")
        found = [
            composed.get(normalize("NFC", case.name), names)
            for case, names in zip(lacking, by_scan, strict=True)
        ]
        found = [[name for name in own if not self.is_the_models(name)] or own for own in found]
        claims = Counter(itertools.chain(*found))
        former = {
            case.name: names[0]
            for case, names in zip(lacking, found, strict=True)
            if len(names) == 1 and claims[names[0]] == 1
        }
        if former:
            pairs = some_of([f"{name} as {earlier}" for name, earlier in former.items()])
            warn(f"{self.path} holds masks under former names: {pairs}.")
        files = {name: paths for name, paths in self.files.items() if name not in former.values()}
        files |= {name: self.files[earlier] for name, earlier in former.items()}
        return replace(self, files=files, former_names=former)

    def warn_of_unread_files(self, cases: Iterable[Case]) -> None:
        """Name the images that belong to no case, unless they are as the model made them."""
        if self.run is None:
            return
        names = {case.name for case in cases}
        unread = set(itertools.chain(*self.files.values()))
        for name, paths in self.files.items():
            if name in names or self.is_the_models(name):
                unread -= set(paths)
        if unread:
            warn(
                f"Not read in {self.path}, as no case has their names: "
                f"{some_of(sorted(path.name for path in unread), 50)}. Give a correction the "
                "name of its case."
            )

    def is_the_models(self, case: str) -> bool:
        with suppress(InputError):
            return self.provenance(case).source == "model"
        return False

    def warn_of_mixed_models(self, records: Mapping[str, CaseRecord]) -> None:
        if self.run is None or self.run.is_crossval:
            return
        earlier = [
            case
            for case, record in records.items()
            if record.model not in ("", self.run.model_hash)
            if record.classes != self.run.classes.mapping or self.is_the_models(case)
        ]
        if earlier:
            warn(
                f"{self.path} mixes models: the masks of {some_of(earlier)} are an earlier "
                "model's, and are read with its classes. Predict again to have one model's masks."
            )


def _names_of_scan(records: Mapping[str, CaseRecord], case: Case) -> list[str]:
    """The names of the records that are of this case's scan."""
    if not records:
        return []
    with suppress(InputError):  # reported when the case comes up
        hashes = set(scan_hashes(case).values())
        if names := [name for name, one in records.items() if _shares(one.scan, hashes)]:
            return names
        if any(record.scan_digests for record in records.values()):
            digests = set(channel_digests(case).values())
            return [name for name, one in records.items() if _shares(one.scan_digests, digests)]
    return []


def _shares(recorded: Mapping[str, str], present: set[str]) -> bool:
    return bool(recorded) and set(recorded.values()) <= present

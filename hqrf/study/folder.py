"""A folder of masks: which files belong to which case, and opening a case's history."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Self
from unicodedata import normalize

from hqrf.core.case import Case
from hqrf.core.errors import InputError, MachineError
from hqrf.core.geometry import Geometry
from hqrf.core.notices import inform, warn
from hqrf.core.parallel import each
from hqrf.core.words import some_of
from hqrf.io.event_log import until_no_conflict
from hqrf.io.images.digests import channel_digests
from hqrf.io.images.formats import holds_masks, is_folder, visible_entries
from hqrf.io.images.volumes import read_geometry
from hqrf.study.events import Event, Revision, ScanRecord
from hqrf.study.history import HISTORY_FOLDER, RECORDS_FOLDER, History
from hqrf.study.migrate import OldFolder
from hqrf.study.run import Run, find_masks, mask_path, read_run
from hqrf.study.scans import is_in_place, scan_affine, scan_hashes
from hqrf.study.working_copy import CORRECTED, WorkingCopy, hash_files


@dataclass(frozen=True)
class MaskFolder:
    """The mask `files` by case name. `run` is `None` if the masks come from another program."""

    path: Path
    files: Mapping[str, Sequence[Path]]
    run: Run | None
    old: OldFolder
    as_segmented: Mapping[str, Case] = field(default_factory=dict)
    """The cases with the channels that the last model read, if a command reads other channels."""
    former_names: Mapping[str, str] = field(default_factory=dict)
    """For a case that has been renamed, the name that its mask and its history still have."""
    unrecorded: dict[str, Sequence[Event]] = field(default_factory=dict)
    """By case, the events that could not be saved. They hold for as long as the folder is open."""

    @classmethod
    def at(cls, path: Path, files: Mapping[str, Sequence[Path]] | None = None) -> Self:
        """Open a folder. It is listed, unless the `files` of the wanted cases are given."""
        files = find_masks(path) if files is None else files
        run = read_run(path)
        return cls(path, files, run, OldFolder(path, run))

    def working_copy(self, case: Case, scan_grid: Geometry | None = None) -> WorkingCopy:
        """A case's history and mask. What an editor has changed is saved as a new revision.

        A mask from elsewhere gets no saved history until something is recorded of it.
        """

        def read_and_save() -> WorkingCopy:
            copy = self._read(case, scan_grid)
            history = copy.history
            is_hqrfs = any(one.scan for one in history.revisions)
            if (history.saves and history.unsaved) or (is_hqrfs and history.unsaved_masks):
                with suppress(MachineError):  # the folder is read-only, or the disk is full
                    return _saved(copy, history)
            return copy

        copy = until_no_conflict(read_and_save)
        return copy.with_history(copy.history.with_events(*self.unrecorded.get(case.name, ())))

    def under_own_name(self, case: Case) -> WorkingCopy:
        """The working copy under the case's present name, to which a new mask can be saved.

        A renamed case gets a copy of its former history. A person's file of the former name counts
        as the case's, so that publishing sets it aside.
        """
        former = self.working_copy(case)
        if former.history.case == case.name:
            return former
        old = former.history.save()
        copy = replace(self, files={}, former_names={}).working_copy(case)
        if not copy.history.revisions:
            copy = copy.with_history(copy.history.with_copy_of(old))
        return (
            copy if former.is_the_models else replace(copy, hashes={**copy.hashes, **former.hashes})
        )

    def record(self, case: Case, events_for: Callable[[WorkingCopy], Sequence[Event]]) -> None:
        """Add events to a case's history. If another job saves first, they are worked out anew."""

        def read_and_save() -> None:
            copy = self._read(case)
            if events := events_for(copy):
                try:
                    _saved(copy, copy.history.with_events(*events))
                except MachineError:
                    self.unrecorded[case.name] = [*self.unrecorded.get(case.name, ()), *events]
                    raise

        until_no_conflict(read_and_save)

    def add(self, case: Case, event: Event) -> None:
        self.record(case, lambda _: [event])

    def _read(self, case: Case, scan_grid: Geometry | None = None) -> WorkingCopy:
        name = self.former_names.get(case.name, case.name)
        # The files are read first, so that the history holds whatever another job has put there.
        hashes = hash_files([mask_path(self.path, name), *self.files.get(case.name, ())])
        history = History.read(self.path, name)
        if not history.saves:
            history = self.old.history(name, self.as_segmented.get(case.name, case), hashes)
        return WorkingCopy.of(history, hashes, lambda: scan_grid or _scan_grid(case))

    def working_copies(self, cases: Iterable[Case]) -> dict[str, WorkingCopy]:
        """The cases whose masks hqrf made or finished, by name. Damaged ones are left out."""
        copies = {}
        for case in cases if is_folder(self.path / RECORDS_FOLDER) else ():
            with suppress(InputError):  # it is reported when the case comes up
                if case.name in self.files and (copy := self.working_copy(case)).origin:
                    copies[case.name] = copy
        return copies

    def unlisted(self, listed: Iterable[Case], others: Iterable[str] = ()) -> list[Case]:
        """A case without images for each mask, history or name in `others` that is not `listed`."""
        logs = self.path / HISTORY_FOLDER
        names = {log.name for log in (visible_entries(logs) if is_folder(logs) else ())}
        names |= {*self.files, *others}
        names -= {*(case.name for case in listed), *self.former_names.values()}
        return [Case(name, (), ()) for name in sorted(names)]

    def present_names(self, former: Collection[str], listed: Iterable[Case]) -> dict[str, str]:
        """For each unlisted name, the one `listed` case whose history records the same scan."""
        scans = self._recorded_scans(Case(name, (), ()) for name in former)
        found: defaultdict[str, list[str]] = defaultdict(list)
        for name, scan in self._recorded_scans(listed if scans else ()).items():
            for earlier in (earlier for earlier in scans if scan.hashes == scans[earlier].hashes):
                found[earlier].append(name)
        return {earlier: names[0] for earlier, names in found.items() if len(names) == 1}

    def _recorded_scans(self, cases: Iterable[Case]) -> dict[str, ScanRecord]:
        """By case, the last scan for which hqrf made a mask, even if that mask was removed."""
        scans: dict[str, ScanRecord] = {}
        for case in cases if is_folder(self.path / RECORDS_FOLDER) else ():
            with suppress(InputError):  # it is reported when the case comes up
                revisions = self.working_copy(case).history.revisions
                if recorded := [one.scan for one in revisions if one.scan and one.scan.hashes]:
                    scans[case.name] = recorded[-1]
        return scans

    def may_be_by_hand(self, source: str) -> bool:
        """Whether a mask of this source is corrected, or is a foreign file among hqrf's masks."""
        return source in CORRECTED or (source == "other" and self.run is not None)

    def with_structure_folders(self, cases: Iterable[Case]) -> Self:
        """Add the cases that have no mask file, but a subfolder with their masks."""
        lacking = (case for case in cases if case.name not in self.files)
        found = {case.name: [place] for case in lacking if (place := self._subfolder(case))}
        return replace(self, files={**found, **self.files})

    def warn_of_unread_subfolders(self, cases: Iterable[Case]) -> None:
        """Name the subfolders that hold a case's masks but are not read, as they may be edits."""
        unread = []
        for case in cases:
            with suppress(InputError):  # a subfolder that cannot be listed must not stop the others
                if (place := self._subfolder(case)) and place not in self.files.get(case.name, ()):
                    unread.append(case.name)
        if unread:
            warn(
                f"The subfolders {some_of(unread, 50)} of {self.path} are not read. If one holds a "
                "correction, save that as a single file, such as <case>.seg.nrrd or <case>.dcm."
            )

    def _subfolder(self, case: Case) -> Path | None:
        """The case's subfolder with DICOM or a file per structure, unless it holds the scan."""
        scans, own = {*case.images, *(path.parent for path in case.images)}, self.path / case.name
        places = (place for place in (own / "segmentations", own) if place not in scans)
        return next(filter(holds_masks, places), None)

    def with_renamed_cases(self, listed: Sequence[Case], wanted: Iterable[Case]) -> Self:
        """Find the masks and histories of the `wanted` cases that were renamed, by their scans.

        If several unlisted names have a case's scan, the one with an edited mask is taken, or else
        the one with the longest history. If that is still ambiguous, the case gets none. Another
        program's mask is found if its name differs only in the encoding of accents, as on macOS. A
        warning lists the files that still belong to no case, except for a model's unedited masks.
        """
        names, unlisted = {case.name for case in listed}, self.unlisted(listed)
        copies, scans = self.working_copies(unlisted), self._recorded_scans(unlisted)
        by_model = {name for name, copy in copies.items() if copy.is_the_models}
        edited = copies.keys() - by_model
        foreign = self.files.keys() - names - copies.keys()
        composed = {normalize("NFC", name): [name] for name in foreign}

        lacking = [case for case in wanted if unlisted and case.name not in self.files]
        has_history = self._recorded_scans(lacking)
        lacking = [case for case in lacking if case.name not in has_history]
        as_segmented = [self.as_segmented.get(case.name, case) for case in lacking]
        by_scan = each(partial(_names_of_scan, scans), as_segmented, "names")
        found = [
            composed.get(normalize("NFC", case.name), own)
            for case, own in zip(lacking, by_scan, strict=True)
        ]
        found = [self._likeliest(own, edited) for own in found]
        claims = Counter(itertools.chain(*found))
        former = {
            case.name: own[0]
            for case, own in zip(lacking, found, strict=True)
            if len(own) == 1 and claims[own[0]] == 1
        }
        if former:
            pairs = some_of([f"{name} as {earlier}" for name, earlier in former.items()])
            warn(f"{self.path} holds masks under former names: {pairs}.")
        self._warn_of_unread_files(names | by_model | set(former.values()))
        files = {name: paths for name, paths in self.files.items() if name not in former.values()}
        files |= {name: self.files[old] for name, old in former.items() if old in self.files}
        return replace(self, files=files, former_names=former)

    def _likeliest(self, names: Sequence[str], edited: Collection[str]) -> list[str]:
        """Choose among a scan's former names. A history is copied, so the latest is longest."""
        if by_hand := [name for name in names if name in edited]:
            return by_hand
        lengths = {name: sum(map(len, History.read(self.path, name).saves)) for name in names}
        return [name for name in names if lengths[name] == max(lengths.values())]

    def _warn_of_unread_files(self, known: set[str]) -> None:
        read = {path for name, paths in self.files.items() if name in known for path in paths}
        if self.run and (unread := set(itertools.chain(*self.files.values())) - read):
            warn(
                f"Not read in {self.path}, as no case has their names: "
                f"{some_of(sorted(path.name for path in unread), 50)}. Give a correction the name "
                "of its case."
            )


def _saved(copy: WorkingCopy, history: History) -> WorkingCopy:
    """Save a history, and tell the user which edits were recorded as new revisions."""
    saved = history.save()
    for one in history.unsaved:
        if isinstance(one, Revision) and one.parent and one.note:
            inform(f"case {saved.case}: {one.note}. That is kept as revision {one.number}.")
    holds = {path: saved.revisions[one.number - 1] for path, one in copy.holds.items()}
    return replace(copy, history=saved, holds=holds)


def _scan_grid(case: Case) -> Geometry | None:
    with suppress(InputError):
        return read_geometry(case.images[0]) if case.images else None
    return None


def _names_of_scan(scans: Mapping[str, ScanRecord], case: Case) -> list[str]:
    """The names under which this case's scan is recorded."""
    if not scans:
        return []
    with suppress(InputError):  # reported when the case comes up
        hashes = set(scan_hashes(case).values())
        if names := [name for name, one in scans.items() if _shares(one.hashes, hashes)]:
            return names
        place = scan_affine(case) if case.images else ()
        if any(is_in_place(one, place) for one in scans.values()):  # decoding is slow
            digests = set(channel_digests(case).values())
            return [name for name, one in scans.items() if _shares(one.digests, digests)]
    return []


def _shares(recorded: Mapping[str, str], present: set[str]) -> bool:
    return bool(recorded) and set(recorded.values()) <= present

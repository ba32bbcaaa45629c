"""One study, from its files to its case's images and record."""

import shlex
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum
from fnmatch import fnmatchcase
from itertools import islice, product
from pathlib import Path

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.batch import Failure, attempt
from hqrf.core.channels import ROLES
from hqrf.core.classes import smallest_type
from hqrf.core.errors import InputError
from hqrf.core.flags import Flag
from hqrf.core.notices import warn
from hqrf.core.privacy import without_paths
from hqrf.core.words import comparable
from hqrf.importing import imports
from hqrf.importing.bids_cases import ImportCells
from hqrf.importing.dicom_labels import StudyLabels
from hqrf.importing.imports import ImportRecord
from hqrf.importing.naming import NamedStudy
from hqrf.importing.plan import StudyPlan
from hqrf.importing.roles import RoleAssignment, Rules, assign_roles
from hqrf.importing.visits import day_of
from hqrf.io.atomic import Staging
from hqrf.io.cache import key_of
from hqrf.io.images.dicom.labels.objects import NEEDS_HIGHDICOM
from hqrf.io.images.entries import Entry
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.series import Series
from hqrf.io.scanner.converted import sidecars_of
from hqrf.io.scanner.index import ExportIndex
from hqrf.study.cohorts.manifest import IMPORT_FLAGS_COLUMN

# Changing this, or the `repr` of `Rules`, changes every stored fingerprint, so that every study's
# images are replaced. Raise `imports.VERSION` instead.
_FINGERPRINT_VERSION = "0.1.0"
_UNREADABLE_FILE = Flag.of("unreadable_file")
_OUTDATED = Flag.of("outdated_import")


@dataclass(frozen=True, slots=True)
class Outcome:
    """A study's record, which a dry run does not write, and a description of each case."""

    record: ImportRecord
    cases: Mapping[str, str]
    was_current: bool = False


class _Action(Enum):
    KEEP = "it is up to date"
    RECHECK = "an earlier release imported it: keep that, and flag what would now differ"
    IMPORT_IF_SAME_SCAN = "its files have changed, and may be another scan's"
    IMPORT = "import it"


@dataclass(frozen=True)
class Importer:
    """Imports studies into `folder`. `redo` has the patterns of --redo."""

    index: ExportIndex
    folder: Path
    rules: Rules
    cells: ImportCells
    redo: Sequence[str]
    apart: bool
    dry_run: bool
    names: frozenset[str] = frozenset()
    """The names of all studies, which a pattern may have as its prefix ``CASE/``."""

    def __call__(self, named: NamedStudy) -> Outcome:
        """Import a study unless it is up to date. One that fails keeps its earlier images."""
        entries = self.index.entries(named.study)
        rules = self.rules.for_case(named.name, self.names)
        files = self.index.fingerprint(named.study, entries)
        old = imports.read_record(self.folder, named.name) or ImportRecord(named.study.key)
        new = replace(
            old,
            key=named.study.key,
            fingerprint=key_of(_FINGERPRINT_VERSION, rules, self.apart, files),
            files=key_of(files, self.index.inherited_stamps(entries)),
            version=imports.VERSION,
            day=day_of(named.study),
        )
        action = self._decide(named, old, new)
        assignment = RoleAssignment()
        series: list[Series] = []

        def work() -> Outcome:
            if action is _Action.KEEP:
                return self._finish(named, new, was_current=True, stored=old)
            series.extend(self.index.series(entries))
            assign_roles(series, rules, assignment)
            plan = self._plan(named, series, assignment)
            labels = StudyLabels.read(series, plan, rules, assignment)
            read = replace(new, is_outdated=False, bids_names=plan.bids_names or new.bids_names)
            read = _with_skipped(read, series, assignment, entries)
            if action is _Action.RECHECK and (kept := self._keep(named, new, read, plan)):
                if not kept.is_outdated:
                    kept = replace(kept, labels=labels.write(self.folder, kept.labels))
                return self._finish(named, kept, was_current=True)
            if action is _Action.IMPORT_IF_SAME_SCAN:
                self._refuse_another_scan(named, old, plan)
            if self.dry_run:
                rows = {case.name: case.paths for case in plan.cases}
                return Outcome(
                    replace(read, rows=rows), {c.name: labels.describe(c) for c in plan.cases}
                )
            written = self._write(named, read, plan)
            digests = labels.write(self.folder, written.labels)
            return self._finish(named, replace(written, labels=digests))

        if not isinstance(outcome := attempt(work), Failure):
            return outcome
        cause = outcome.cause
        if action is _Action.RECHECK:
            warn(f"case {named.name}: {cause}")
            return self._finish(named, _outdated(new, new.rows), was_current=True)
        if not self.dry_run:
            skipped = [("", "", "", _without_paths(cause, entries))]
            skipped += (_skipped_row(one, assignment, entries) for one in series)
            failed = replace(old, fingerprint="", skipped=skipped)
            imports.write_record(self.folder, named.name, failed)
        raise InputError(f"{cause} Its earlier images are kept." if old.rows else cause)

    def is_imported(self, named: NamedStudy) -> bool:
        """Whether the folder has this study's images under this name."""
        rules = self.rules.for_case(named.name, frozenset([comparable(named.name)]))
        with suppress(InputError):  # raised again when it is imported
            series = self.index.series(self.index.entries(named.study))
            assign_roles(series, rules, assignment := RoleAssignment())
            plan = self._plan(named, series, assignment)
            return bool(plan.cases) and all(
                imports.holds(self.folder / content.case.paths[role], volume, content.case.grid)
                for content in plan.contents()
                for role, volume in islice(content.volumes, 1)
            )
        return False

    def _decide(self, named: NamedStudy, old: ImportRecord, new: ImportRecord) -> _Action:
        if self._is_redone(named.name, old):
            return _Action.IMPORT
        is_as_left = old.fingerprint == new.fingerprint and imports.is_intact(self.folder, old)
        if is_as_left and not self.dry_run:
            lacked_library = any(NEEDS_HIGHDICOM in reason for reason in old.missed.values())
            if old.version < new.version:
                return _Action.RECHECK
            if old.files == new.files and not lacked_library:
                return _Action.KEEP
        is_same_scan = named.study.has_uid or is_as_left or old.files == new.files
        return _Action.IMPORT if is_same_scan else _Action.IMPORT_IF_SAME_SCAN

    def _is_redone(self, name: str, record: ImportRecord) -> bool:
        pairs = product(map(comparable, (name, *record.rows)), map(comparable, self.redo))
        return any(one == pattern or fnmatchcase(one, pattern) for one, pattern in pairs)

    def _plan(
        self, named: NamedStudy, series: Sequence[Series], assignment: RoleAssignment
    ) -> StudyPlan:
        is_damaged = named.study.key in self.index.near_damage or any(s.is_damaged for s in series)
        flags = [_UNREADABLE_FILE] if is_damaged else []
        return StudyPlan.of(named.name, assignment, flags, apart=self.apart)

    def _compare(
        self, named: NamedStudy, record: ImportRecord, plan: StudyPlan
    ) -> tuple[dict[str, dict[str, str]], set[str]]:
        """The plan's rows, and the cases with an image on disk that it would change or remove."""
        rows, confirmed = {}, set()
        for content in plan.contents():
            case = content.case
            rows[case.name] = content.row(named.subject)
            for role, volume in content.volumes:
                if imports.holds(self.folder / rows[case.name][role], volume, case.grid):
                    confirmed.add((case.name, role))
        images = {
            (case, role) for case, row in record.rows.items() for role in ROLES if role in row
        }
        return rows, {
            case
            for case, role in images - confirmed
            if (self.folder / imports.image_path(case, role)).exists()
        }

    def _keep(
        self, named: NamedStudy, earlier: ImportRecord, read: ImportRecord, plan: StudyPlan
    ) -> ImportRecord | None:
        """The record that leaves an earlier release's images as they are.

        Returns `None` if those images are unchanged and this release adds others, so that the study
        can be imported again.
        """
        rows, differing = self._compare(named, earlier, plan)
        if differing or rows.keys() != earlier.rows.keys():
            return _outdated(earlier, differing)
        has_same_roles = all(rows[case].keys() == earlier.rows[case].keys() for case in rows)
        return replace(read, rows=rows) if has_same_roles else None

    def _refuse_another_scan(
        self, named: NamedStudy, record: ImportRecord, plan: StudyPlan
    ) -> None:
        """Refuse to replace a case's images by others, if no UID shows that they are one study.

        Two exports may each have an ``s01``, and one's labels must not end up with the other's
        images.
        """
        if record.rows and self._compare(named, record, plan)[1]:
            raise InputError(
                "other images were imported under this name, and no study UID says whether these "
                "are of the same scan. If they are another's, rename their folder or files. To "
                f"replace the earlier ones, give --redo {shlex.quote(named.name)}."
            )

    def _write(self, named: NamedStudy, record: ImportRecord, plan: StudyPlan) -> ImportRecord:
        if not plan.cases and not self._is_redone(named.name, record):
            return record  # a mistyped --series must not remove the earlier images
        rows = {}
        with Staging() as staging:
            for content in plan.contents():
                case = content.case
                for flag in content.flags:
                    warn(f"case {case.name}: {flag.message}")
                for role, volume in content.volumes:
                    path = self.folder / imports.image_path(case.name, role)
                    write_volume(path, _as_integers_if_whole(volume), case.grid, staging.writing)
                rows[case.name] = content.row(named.subject)
            sizes = {
                path.relative_to(self.folder).as_posix(): hidden.stat().st_size
                for path, hidden in staging.hidden.items()
            }
            imports.write_record(self.folder, named.name, replace(record, fingerprint=""))
            imports.publish_images(self.folder, staging, record.earlier)
        return replace(record, rows=rows, sizes=sizes, earlier=sorted({*record.earlier, *rows}))

    def _finish(
        self,
        named: NamedStudy,
        record: ImportRecord,
        *,
        was_current: bool = False,
        stored: ImportRecord | None = None,
    ) -> Outcome:
        if record.bids_names or not record.is_outdated:  # a kept result also keeps its labels
            record = replace(record, cells=self.cells.of_study(record.key, record.bids_names))
        if record != stored:
            imports.write_record(self.folder, named.name, record)
        cases = {case: ", ".join(r for r in ROLES if r in row) for case, row in record.rows.items()}
        return Outcome(record, cases, was_current)


def _outdated(record: ImportRecord, differing: Collection[str]) -> ImportRecord:
    """An earlier release's record, with a flag for each case whose images would now differ."""
    rows = {case: dict(row) for case, row in record.rows.items()}
    for case in differing:
        flags = [*rows[case][IMPORT_FLAGS_COLUMN].split(), _OUTDATED.code]
        rows[case][IMPORT_FLAGS_COLUMN] = " ".join(dict.fromkeys(flags))
    return replace(record, rows=rows, is_outdated=True)


def _as_integers_if_whole(volume: Floats) -> Array:
    """The volume in an integer type, if that loses nothing."""
    low, high = float(volume.min()), float(volume.max())
    if -(2**15) <= low <= high < 2**16:
        whole = volume.astype(smallest_type(min(int(low), 0), max(int(high), 256)))
        if np.array_equal(whole, volume):
            return whole
    return volume


def _with_skipped(
    record: ImportRecord,
    study: Sequence[Series],
    assignment: RoleAssignment,
    entries: Sequence[Entry],
) -> ImportRecord:
    rows = {s: _skipped_row(s, assignment, entries) for s in study if s in assignment.reasons}
    missed = {s.label: row[-1] for s, row in rows.items() if s in assignment.missed}
    return replace(record, skipped=list(rows.values()), missed=missed)


def _skipped_row(
    series: Series, assignment: RoleAssignment, entries: Sequence[Entry]
) -> tuple[str, str, str, str]:
    """A row of ``skipped.csv``. A failed study lists all series, for the user to choose from."""
    role = f"is {assignment.roles[series]}, but " if series in assignment.roles else ""
    reason = assignment.reasons.get(series) or f"{role}its case has failed"
    description, echo_ms = series.protocol.description, series.protocol.echo_ms
    return series.label, description, str(echo_ms or ""), _without_paths(reason, entries)


def _without_paths(message: str, entries: Sequence[Entry]) -> str:
    """The message without paths or a damaged file's content, which may hold a patient's name.

    The study's own paths are known, so they are replaced exactly. Others are found by their form.
    """
    if "/" in message or "\\" in message:
        paths = {text for entry in entries for text in (str(entry), str(entry.path))}
        paths |= {str(one) for entry in entries for one in sidecars_of(entry)}
        for path in sorted(paths, key=len, reverse=True):
            message = message.replace(path, "one of its files")
    return without_paths(message)

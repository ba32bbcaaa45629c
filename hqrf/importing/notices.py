"""The warnings after an import. Each kind is given once, with the cases that it affects."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from hqrf.core.channels import ROLES
from hqrf.core.words import listed, some_of
from hqrf.importing.imports import SKIPPED_FILE, ImportRecord
from hqrf.importing.known_scans import repeated_scans
from hqrf.importing.naming import NamedStudy
from hqrf.importing.study import Outcome
from hqrf.importing.visits import close_studies
from hqrf.io.scanner.index import ExportIndex
from hqrf.study.cohorts.editing import CellsByCase
from hqrf.study.cohorts.manifest import MANIFEST_FILE

_MAX_REASONS = 8


def of_import(
    index: ExportIndex,
    studies: Sequence[NamedStudy],
    outcomes: Mapping[str, Outcome],
    cohort: CellsByCase,
) -> Iterator[str]:
    """The warnings. `cohort` has the rows of earlier imports too."""
    yield from _missed_series(outcomes)
    yield from _uneven_roles(cohort)
    yield from _split_visits([s for s in studies if s.name in outcomes and outcomes[s.name].cases])
    yield from _mixed_identities(index)
    if outdated := [name for name, outcome in outcomes.items() if outcome.record.is_outdated]:
        yield (
            f"This release reads {some_of(outdated)} differently from the one that imported them. "
            "The earlier result is kept: --redo CASE replaces it, and --redo '*' replaces all."
        )


def of_repeated_scans(folder: Path, outcomes: Mapping[str, Outcome]) -> Iterator[str]:
    """A warning if a case that was just written has the images of another in the manifest."""
    new = {case for one in outcomes.values() if not one.was_current for case in one.cases}
    if groups := list(map(_group, repeated_scans(folder, new))):
        yield (
            f"These cases are one scan, as their images are the same: {some_of(groups, 50)}. Keep "
            f"the row of only one of them in {folder / MANIFEST_FILE}, or it is counted twice."
        )


def skipped_series(record: ImportRecord) -> tuple[str, ...]:
    """Why each series is left out, in words."""
    return tuple(
        f"series {label} ('{description}') {reason}."
        if description
        else f"series {label} {reason}."
        for label, description, _, reason in record.skipped
    )


def _missed_series(outcomes: Mapping[str, Outcome]) -> Iterator[str]:
    by_reason = defaultdict(list)
    for name, outcome in outcomes.items():
        for label, reason in outcome.record.missed.items():
            by_reason[reason.rstrip(".")].append(f"{name}/{label}")
    for reason in sorted(by_reason, key=lambda one: -len(by_reason[one]))[:_MAX_REASONS]:
        yield f"Left out the series {some_of(by_reason[reason])}: each {reason}."
    if by_reason:
        yield (
            f"{SKIPPED_FILE} lists all such series. Choose among them with --series, name one with "
            "--role ROLE=SERIES, or silence this warning with --role skip=SERIES. To leave out one "
            "structure of the labels, use --role skip=STRUCTURE."
        )


def _uneven_roles(cohort: CellsByCase) -> Iterator[str]:
    roles_by_cases = defaultdict(list)
    for role in ROLES:
        lacking = tuple(case for case, cells in cohort.items() if not cells.get(role))
        if 0 < len(lacking) < len(cohort):
            roles_by_cases[lacking].append(role)
    for lacking, roles in roles_by_cases.items():
        yield (
            f"{len(lacking)} of {len(cohort)} cases lack {listed(roles)}: {some_of(lacking)}. If "
            f"{SKIPPED_FILE} lists the series, name it with --role; otherwise export it."
        )


def _split_visits(studies: Sequence[NamedStudy]) -> Iterator[str]:
    names = {named.study: named.name for named in studies}
    if runs := [_group([names[study] for study in run]) for run in close_studies(names)]:
        yield (
            f"These studies of one patient start within an hour: {some_of(runs)}. If they are "
            "stations of one scan, give --join-studies."
        )


def _group(names: Sequence[str]) -> str:
    return listed(names) if len(names) <= 4 else some_of(names, 3)


def _mixed_identities(index: ExportIndex) -> Iterator[str]:
    if shared := [_group(sorted(ids)) for ids in index.patients_by_uid.values() if len(ids) > 1]:
        yield (
            f"One study is filed under several patient IDs: {some_of(shared)}. Remove the wrong "
            "row from the manifest, or give both one subject."
        )
    if twice := [patient for patient, births in index.births_by_patient.items() if len(births) > 1]:
        yield (
            f"These patient IDs have several birth dates, so each may stand for several people: "
            f"{some_of(twice)}. Check the column 'subject'."
        )

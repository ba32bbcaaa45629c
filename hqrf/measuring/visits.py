"""Several scans of one subject, which can be compared only over the part that all of them show."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from hqrf.core.batch import each_case
from hqrf.core.case import Case
from hqrf.core.errors import InputError
from hqrf.core.flags import Flag
from hqrf.core.words import in_spreadsheet
from hqrf.io.images.volumes import read_scan
from hqrf.measuring.coverage import UNALIGNED, Coverage, Visit, shared_coverage
from hqrf.measuring.measurer import Row


@dataclass(frozen=True)
class Subject:
    name: str
    cases: Sequence[Case]


def subjects_with_visits(cases: Sequence[Case]) -> list[Subject]:
    """The subjects that have more than one of these cases."""
    grouped: dict[str, list[Case]] = defaultdict(list)
    for case in cases:
        grouped[in_spreadsheet(case.subject)].append(case)
    return [
        Subject(own[0].subject, own)
        for own in grouped.values()
        if len(own) > 1 and any(case.subject != case.name for case in own)
    ]


def find_coverage(subjects: Sequence[Subject]) -> dict[str, Coverage]:
    """The coverage of each of their cases, by name."""
    found, _ = each_case(_align, subjects, "align")
    return {
        case.name: found.get(subject.name, {}).get(case.name, UNALIGNED)
        for subject in subjects
        for case in subject.cases
    }


def flag_all_visits(rows: Sequence[Row], subjects: Sequence[Subject]) -> list[Row]:
    """Where one visit shows more of a structure, give its flag to the other visits' rows too."""
    subject_of: Mapping[str | None, str] = {c.name: s.name for s in subjects for c in s.cases}

    def key(row: Row) -> object:
        return subject_of.get(row.case), row.name, row.side, row.level

    flag = Flag.of("coverage_differs")
    flagged = {key(row) for row in rows if flag in row.flags}
    return [replace(r, flags=(*r.flags, flag)) if key(r) in flagged else r for r in rows]


def _align(subject: Subject) -> dict[str, Coverage]:
    visits = {}
    for case in filter(lambda case: case.channels, subject.cases):
        with suppress(InputError):  # it is reported when the case is measured
            visits[case.name] = Visit.of(read_scan(case))
    return dict(zip(visits, shared_coverage(list(visits.values())), strict=True)) if visits else {}

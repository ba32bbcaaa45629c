"""A reviewer's verdicts, matched with the cases, their classes and the voxels that were judged."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Self

import numpy as np

from hqrf.core.arrays import Labels
from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.errors import InputError
from hqrf.core.flags import Flag
from hqrf.core.geometry import Geometry
from hqrf.core.notices import warn
from hqrf.core.words import comparable, in_spreadsheet, some_of, suggestion
from hqrf.imaging.regions import class_boxes
from hqrf.io.images.digests import DIGEST_LENGTH, voxel_digest
from hqrf.io.images.hashing import file_hash
from hqrf.study.qc_file import (
    ACCEPT,
    EARLIER_MASK,
    EDIT,
    VERDICTS,
    Verdict,
    read_verdicts,
    saved_at,
)
from hqrf.study.reviews import VerdictFile

WHOLE_CASE = ""
"""In place of a class's name."""

_FILE_TIME_RESOLUTION_S = 2  # that of the coarsest file systems
_ABSENT = "v0"  # the digest of a structure without voxels


def structure_digests(labels: Labels, grid: Geometry, names: Sequence[str]) -> dict[str, str]:
    """The digest of each class's voxels, whatever its label value. `names` start at index 0."""
    digests = dict.fromkeys(names[1:], _ABSENT)
    for index, box in enumerate(class_boxes(len(names), labels), start=1):
        if (inside := labels[box] == index).size:
            place = [(int(side.start), int(side.stop)) for side in box]
            digests[names[index]] = voxel_digest(np.packbits(inside), grid, place)
    return digests


def of_present(digests: Iterable[str]) -> set[str]:
    """Leave out the digest of absent structures, which tells no two masks apart."""
    return set(digests) - {_ABSENT}


def file_digest(path: Path) -> str:
    """What the second release's page knew a mask by, and browsers still hold."""
    return file_hash(path)[:DIGEST_LENGTH]


@dataclass(frozen=True)
class MaskDigests:
    """By class name, the digests by which a verdict may know the present voxels.

    The first of each is the one to write. Those of the whole case count for every class. This is
    the one rule for whether a verdict holds: the report's page gets these very lists.
    """

    by_name: Mapping[str, Sequence[str]]

    def cover(self, name: str, digest: str) -> bool:
        """Whether a verdict with this digest was given on the voxels that a class has now."""
        return digest in self.by_name[WHOLE_CASE] or digest in self.by_name.get(name, ())

    def all(self) -> set[str]:
        return of_present(digest for own in self.by_name.values() for digest in own)


@dataclass(frozen=True)
class Verdicts:
    """What stands for each class of a case, and the rows that it comes from, by class name."""

    standing: Mapping[str, str] = field(default_factory=dict)
    rows: Mapping[str, Verdict] = field(default_factory=dict)
    flags: tuple[Flag, ...] = ()

    @classmethod
    def of(cls, rows: Sequence[Verdict], digests: MaskDigests) -> Self:
        """A class's own verdict goes before its case's.

        If the class has changed since, ``accept`` lapses. ``reject`` and ``edit`` stand.
        """
        chosen = latest_rows(rows, digests)
        standing, outdated = {}, []
        names = [name for name in digests.by_name if name != WHOLE_CASE]
        for name in names:
            given = [chosen[k] for k in (name, WHOLE_CASE) if k in chosen and chosen[k].verdict]
            kept = [row for row in given if row.verdict != ACCEPT or digests.cover(name, row.mask)]
            standing[name] = kept[0].verdict if kept else ""
            if (
                given
                and standing[name] != EDIT
                and not (kept and digests.cover(name, kept[0].mask))
            ):
                outdated.append(name)
        flagged = [WHOLE_CASE] if outdated and outdated == names else outdated
        return cls(standing, chosen, tuple(Flag.of("verdict_outdated", name=n) for n in flagged))

    def on(self, name: str) -> str:
        """The verdict that stands for a class; empty if there is none."""
        return self.standing.get(name, "")


def latest_rows(rows: Sequence[Verdict], digests: MaskDigests) -> dict[str, Verdict]:
    """One row for each name: the strictest of those on the present voxels, or else the last."""

    def precedence(row: Verdict) -> tuple[bool, int]:
        holds = row.verdict and digests.cover(row.name, row.mask)
        return bool(row.verdict), 1 + VERDICTS.index(row.verdict) if holds else 0

    notes = {row.name: row.note for row in rows if row.note}
    chosen = {row.name: row for row in sorted(rows, key=precedence)}
    return {
        name: replace(row, note=row.note or notes.get(name, "")) for name, row in chosen.items()
    }


@dataclass(frozen=True)
class CaseNames:
    """Tells which case a row means, though a spreadsheet has respelt its name."""

    cases: Sequence[Case]
    with_masks: Collection[str] = ()
    former_names: Mapping[str, str] = field(default_factory=dict)
    read_digests: Callable[[Case], set[str]] = lambda _: set()

    @cached_property
    def _by_spelling(self) -> dict[str, list[Case]]:
        alike = defaultdict(list)
        for case in self.cases:
            for key in set(map(in_spreadsheet, (case.name, self.former_names.get(case.name, "")))):
                alike[key].append(case)
        return {key: cases for key, cases in alike.items() if key}

    @cached_property
    def _digests(self) -> Callable[[Case], set[str]]:
        return cache(self.read_digests)

    def respelt(self, name: str) -> str:
        """The present name of a case that hqrf recorded, as far as the name alone tells."""
        alike = self._by_spelling.get(in_spreadsheet(name), [])
        return alike[0].name if len(alike) == 1 else name

    def find(self, row: Verdict, where: str) -> str:
        """The name of a row's case, or the row's own spelling if it is no case's."""
        alike = self._by_spelling.get(in_spreadsheet(row.case), [])
        if len(alike) == 1:
            return alike[0].name
        # A name that has become a date, or has lost digits, may be any case's.
        candidates = alike or (() if row.case in self.with_masks else self.cases)
        judged = [case for case in candidates if row.mask and row.mask in self._digests(case)]
        if len(judged) == 1:
            return judged[0].name
        exact = next((c.name for c in alike if comparable(c.name) == comparable(row.case)), None)
        if alike and comparable(row.case).replace(",", ".") == in_spreadsheet(row.case):
            warn(
                f"{where}: a spreadsheet saves the cases {some_of([case.name for case in alike])} "
                f"all as {row.case}. The verdict is "
                f"{f'taken for {exact}' if exact else 'ignored'}. Check that, and format the "
                "column as text."
            )
        return exact or row.case


@dataclass(frozen=True)
class Review:
    """A file's rows by case, and when it was saved."""

    by_case: Mapping[str, Sequence[Verdict]] = field(default_factory=dict)
    path: Path | None = None
    saved_at: float = 0.0

    @classmethod
    def read(cls, path: Path, names: CaseNames, classes: Classes) -> Self:
        by_case: defaultdict[str, dict[tuple[str, str], Verdict]] = defaultdict(dict)
        for line, row in read_verdicts(path).items():
            where = f"{path}, line {line}"
            index = classes.named(row.name) if row.name else 0
            if index is None:
                hint = suggestion(row.name, classes.names[1:])
                raise InputError(f"{where}: there is no class '{row.name}'. {hint}")
            name = classes.names[index] if index else WHOLE_CASE
            row = replace(row, case=names.find(row, where), name=name)
            own = by_case[row.case]
            own[name, row.mask] = _merge(own.get((name, row.mask), row), row, where)
        if unknown := sorted(by_case.keys() - {case.name for case in names.cases}):
            cause = f"{path} has verdicts on {some_of(unknown)}, which are not among the cases"
            if len(unknown) == len(by_case):
                raise InputError(f"{cause}. Does it belong to another cohort?")
            warn(f"{cause}. They are ignored.")
        return cls(
            {case: list(own.values()) for case, own in by_case.items()}, path, saved_at(path)
        )

    @classmethod
    def recall(cls, file: VerdictFile, names: CaseNames) -> Self:
        """The verdicts that an earlier report read."""
        by_case = defaultdict(list)
        for row in file.rows:
            case = names.respelt(row.case)
            by_case[case].append(replace(row, case=case))
        return cls(dict(by_case), Path(file.name), file.saved_at)

    def rows_on(self, case: str, mask: Path, digests: MaskDigests) -> list[Verdict]:
        """A case's rows, each with a digest. One without is of the `mask`, unless that is newer."""

        def by_date(row: Verdict) -> Verdict:
            is_newer = saved_at(mask) > self.saved_at + _FILE_TIME_RESOLUTION_S
            present = digests.by_name.get(row.name, digests.by_name[WHOLE_CASE])[0]
            return replace(row, mask=EARLIER_MASK if is_newer else present, is_by_date=True)

        rows = (row if row.mask else by_date(row) for row in self.by_case.get(case, ()))
        return [row if row.name else self._of_whole_case(row, digests) for row in rows]

    def _of_whole_case(self, row: Verdict, digests: MaskDigests) -> Verdict:
        """A row that has lost its class's name accepts only that class, but rejects the case."""
        owners = (name for name, own in digests.by_name.items() if row.mask in of_present(own[:1]))
        if not (name := next(filter(None, owners), "")) or not row.verdict:
            return row
        warn(
            f"{self.path}: the '{row.verdict}' of {row.case} names no class, but was given on "
            f"{name}. Fill in its 'name' or, if it is meant for the whole case, clear its 'mask'."
        )
        return row if row.verdict == ACCEPT else replace(row, mask=digests.by_name[WHOLE_CASE][0])


def _merge(first: Verdict, second: Verdict, where: str) -> Verdict:
    """Join two rows about the same voxels, which may repeat a verdict but not contradict it."""
    if first.verdict and second.verdict not in ("", first.verdict):
        subject = f"{first.case} {first.name}".strip()
        raise InputError(
            f"{where}: {subject} is given both '{first.verdict}' and '{second.verdict}'. Keep one."
        )
    note = " ".join(filter(None, dict.fromkeys([first.note, second.note])))
    return replace(first, verdict=first.verdict or second.verdict, note=note)

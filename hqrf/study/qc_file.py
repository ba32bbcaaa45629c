"""Reading ``qc.csv``, and matching its rows with the cases and their classes."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

import msgspec
from msgspec import structs

from hqrf.core.case import Case
from hqrf.core.classes import spelling
from hqrf.core.errors import InputError
from hqrf.core.notices import warn
from hqrf.core.words import comparable, in_spreadsheet, some_of, suggestion
from hqrf.io.images.digests import DIGEST_LENGTH
from hqrf.io.images.formats import saved_at
from hqrf.io.images.hashing import file_hash
from hqrf.study.class_map import ClassMap
from hqrf.study.cohorts.sheet import Kind, Sheet, read_sheet
from hqrf.study.events import Verdict
from hqrf.study.verdicts import ACCEPT, EARLIER_MASK, EDIT, REJECT, VERDICTS, WHOLE_CASE

_PAST_TENSES = {"accepted": ACCEPT, "edited": EDIT, "rejected": REJECT}
_DIGEST = re.compile(rf"v[0-9a-f]+|[0-9a-f]{{16}}|{EARLIER_MASK}")


@dataclass(frozen=True)
class CaseNames:
    """Finds the case that a row refers to, even if a spreadsheet has changed its name."""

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

    def find(self, typed: str, digest: str, where: str) -> str:
        """The name of a row's case, or the name as `typed` if no case matches."""
        alike = self._by_spelling.get(in_spreadsheet(typed), [])
        if len(alike) == 1:
            return alike[0].name
        # A name that has become a date, or has lost digits, may be any case's.
        candidates = alike or (() if typed in self.with_masks else self.cases)
        judged = [case for case in candidates if digest and digest in self._digests(case)]
        if len(judged) == 1:
            return judged[0].name
        exact = next((c.name for c in alike if comparable(c.name) == comparable(typed)), None)
        if alike and comparable(typed).replace(",", ".") == in_spreadsheet(typed):
            outcome = f"taken for {exact}" if exact else "ignored"
            warn(
                f"{where}: a spreadsheet saves the cases {some_of([c.name for c in alike])} all as "
                f"{typed}. The verdict is {outcome}. Check that, and format the column as text."
            )
        return exact or typed


def read_verdicts(path: Path, names: CaseNames, class_map: ClassMap) -> dict[str, list[Verdict]]:
    """The rows with a verdict or a note, by case. A row typed by hand has no digest yet."""
    by_case: defaultdict[str, dict[tuple[str, str], Verdict]] = defaultdict(dict)
    sheet = _read_sheet(path)
    source = {"time": saved_at(path), "file_hash": file_hash(path)[:DIGEST_LENGTH]}
    for line, cells in sheet.rows.items():
        where = f"{path}, line {line}"
        if row := _parse(cells, class_map, where):
            case = names.find(cells["case"], row.mask_digest, where)
            own, key = by_case[case], (row.name, row.mask_digest)
            own[key] = structs.replace(_merge(own.get(key, row), row, case, where), **source)
    if unknown := sorted(
        by_case.keys() - {case.name for case in names.cases} - {*names.with_masks}
    ):
        cause = f"{path} has verdicts on {some_of(unknown)}, which are not among the cases"
        if len(unknown) == len(by_case):
            raise InputError(f"{cause}. Does it belong to another cohort?")
        warn(f"{cause}. They are ignored.")
    return {case: list(own.values()) for case, own in by_case.items() if case not in unknown}


def _read_sheet(path: Path) -> Sheet:
    example = "A file of verdicts has the headings: case,name,verdict,note"
    words = {ACCEPT, EDIT, REJECT, *_PAST_TENSES}
    sheet = read_sheet(path, Kind(example, lambda cell: comparable(cell) in words))
    if "verdict" not in sheet.columns:
        raise InputError(f"{path} has no column 'verdict'; it has {', '.join(sheet.columns)}.")
    # Under another heading, one structure's verdict would be read as the whole case's.
    other = [name for name in sheet.columns if name not in ("case", "verdict", "note", "mask")]
    if other and "name" not in other:
        raise InputError(
            f"{path} has no column 'name' for the class. Rename '{other[0]}' if that is it, or add "
            "an empty one."
        )
    return sheet


def _parse(cells: Mapping[str, str], class_map: ClassMap, where: str) -> Verdict | None:
    word = _PAST_TENSES.get(comparable(cells["verdict"]), comparable(cells["verdict"]))
    name, note, mask = (cells.get(column, "") for column in ("name", "note", "mask"))
    if not (word or note):
        return None
    if word and word not in VERDICTS:
        raise InputError(f"{where}: there is no verdict '{word}'. {suggestion(word, VERDICTS)}")
    if word and not cells["case"]:
        raise InputError(f"{where} has a verdict but no case. Fill that in.")
    name, parts = _class_named(name, class_map, where) if name else (WHOLE_CASE, {})
    # A column called "mask" may be the user's own, and hold something else.
    digest = match[0] if (match := _DIGEST.fullmatch(comparable(mask))) else ""
    row = {"verdict": word, "mask_digest": digest, "name": name, "parts": parts, "note": note}
    return msgspec.convert(row, Verdict)


def _class_named(text: str, class_map: ClassMap, where: str) -> tuple[str, dict[int, str]]:
    """The class that a row means, and its parts. A row may have the name that the model gave it."""
    names = class_map.classes.names
    if index := class_map.classes.named(text):
        return names[index], class_map.parts_of(names[index])
    if index := class_map.reported_as(text):
        parts = class_map.parts_of(names[index]).items()
        return names[index], {value: own for value, own in parts if spelling(own) == spelling(text)}
    raise InputError(f"{where}: there is no class '{text}'. {suggestion(text, names[1:])}")


def _merge(first: Verdict, second: Verdict, case: str, where: str) -> Verdict:
    """Join two rows about the same voxels, which may repeat a verdict but not contradict it."""
    if first.verdict and second.verdict not in ("", first.verdict):
        subject = f"{case} {first.name}".strip()
        raise InputError(
            f"{where}: {subject} is given both '{first.verdict}' and '{second.verdict}'. Keep one."
        )
    note = " ".join(filter(None, dict.fromkeys([first.note, second.note])))
    return structs.replace(first, verdict=first.verdict or second.verdict, note=note)

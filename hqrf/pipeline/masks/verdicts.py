"""A reviewer's verdicts, matched with the cases, their classes and their present masks."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.errors import DataError
from hqrf.core.flags import Flag
from hqrf.core.words import comparable, some_of, suggestion
from hqrf.io.results.verdicts import ACCEPT, REJECT, Verdict, read_verdicts, saved_at
from hqrf.pipeline.masks.provenance import Origin

logger = logging.getLogger(__name__)

_FILE_TIME_RESOLUTION_S = 2  # that of the coarsest file systems


@dataclass(frozen=True)
class Verdicts:
    """The verdicts on one case, by class name. The verdict on the whole case has the empty name."""

    given: Mapping[str, Verdict] = field(default_factory=dict)
    flags: tuple[Flag, ...] = ()

    def on(self, name: str) -> str:
        """The verdict on a structure, or else that on its case; empty if there is neither."""
        words = (self.given[key].verdict for key in (name, "") if key in self.given)
        return next(filter(None, words), "")


@dataclass(frozen=True)
class Review:
    """A file's verdicts by case and class name, and when it was saved."""

    by_case: Mapping[str, Mapping[str, Verdict]] = field(default_factory=dict)
    path: Path | None = None
    saved_at: float = 0.0

    @classmethod
    def read(cls, path: Path, cases: Sequence[Case], classes: Classes) -> Self:
        by_case: defaultdict[str, dict[str, Verdict]] = defaultdict(dict)
        case_names = _case_names_by_spelling(cases)
        for line, row in read_verdicts(path).items():
            where = f"{path}, line {line}"
            index = classes.named(row.name) if row.name else 0
            if index is None:
                hint = suggestion(row.name, classes.names[1:])
                raise DataError(f"{where}: there is no class '{row.name}'. {hint}")
            case = case_names.get(comparable(row.case), row.case)
            row = replace(row, case=case, name=classes.names[index] if index else "")
            by_case[case][row.name] = _merge(by_case[case].get(row.name, row), row, where)
        if unknown := sorted(by_case.keys() - {case.name for case in cases}):
            cause = f"{path} has verdicts on {some_of(unknown)}, which are not among the cases"
            if len(unknown) == len(by_case):
                raise DataError(f"{cause}. Does it belong to another cohort?")
            logger.warning("%s. They are ignored.", cause)
        return cls(dict(by_case), path, saved_at(path))

    def of(self, case: Case, origin: Origin) -> Verdicts:
        """A case's verdicts. If its mask is newer, ``accept`` is dropped and ``reject`` flagged."""
        given = self.by_case.get(case.name, {})
        judged = [name for name, row in given.items() if row.verdict in (ACCEPT, REJECT)]
        if not judged or saved_at(origin.path) <= self.saved_at + _FILE_TIME_RESOLUTION_S:
            return Verdicts(given)
        flag = Flag.of("verdict_outdated", f"{origin.path.name} is newer than its verdict.")
        logger.warning("case %s: %s", case.name, flag.message)
        kept = {n: replace(v, verdict="") if v.verdict == ACCEPT else v for n, v in given.items()}
        return Verdicts(kept, tuple(replace(flag, name=name) for name in judged))


def _merge(first: Verdict, second: Verdict, where: str) -> Verdict:
    """Join two rows about one structure, which may repeat a verdict but not contradict it."""
    if first.verdict and second.verdict not in ("", first.verdict):
        subject = f"{first.case} {first.name}".strip()
        raise DataError(
            f"{where}: {subject} is given both '{first.verdict}' and '{second.verdict}'. Keep one."
        )
    note = " ".join(filter(None, dict.fromkeys([first.note, second.note])))
    return replace(first, verdict=first.verdict or second.verdict, note=note)


def _case_names_by_spelling(cases: Sequence[Case]) -> dict[str, str]:
    """The case that each spelling stands for. A spreadsheet saves 007 as 7."""
    by_number: defaultdict[str, list[str]] = defaultdict(list)
    for case in cases:
        if case.name.isdecimal():
            by_number[case.name.lstrip("0") or "0"].append(case.name)
    numbers = {number: names[0] for number, names in by_number.items() if len(names) == 1}
    return numbers | {comparable(case.name): case.name for case in cases}

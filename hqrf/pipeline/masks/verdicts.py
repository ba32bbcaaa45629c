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
from hqrf.io.results.verdicts import ACCEPT, EDIT, Verdict, read_verdicts, saved_at
from hqrf.pipeline.masks.provenance import Origin

logger = logging.getLogger(__name__)

_SLACK_S = 2  # some file systems keep times no finer


@dataclass(frozen=True)
class Verdicts:
    """Those of one case, by class name. The whole case's has the empty name."""

    given: Mapping[str, Verdict] = field(default_factory=dict)
    doubts: tuple[Flag, ...] = ()

    def on(self, name: str) -> str:
        """A structure's own verdict, or else its case's."""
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
        names = _case_names(cases)
        for line, said in read_verdicts(path).items():
            index = classes.named(said.name) if said.name else 0
            if index is None:
                raise DataError(
                    f"{path}, line {line}: there is no class '{said.name}'. "
                    f"{suggestion(said.name, classes.names[1:])}"
                )
            case = names.get(comparable(said.case), said.case)
            said = replace(said, case=case, name=classes.names[index] if index else "")
            first = by_case[case].setdefault(said.name, said)
            if first.verdict and said.verdict not in ("", first.verdict):
                raise DataError(
                    f"{path}, line {line}: {' '.join(filter(None, [case, said.name]))} is given "
                    f"both '{first.verdict}' and '{said.verdict}'. Keep one."
                )
            note = " ".join(filter(None, dict.fromkeys([first.note, said.note])))
            by_case[case][said.name] = replace(
                said, verdict=first.verdict or said.verdict, note=note
            )
        if strangers := sorted(by_case.keys() - {case.name for case in cases}):
            cause = f"{path} has verdicts on {some_of(strangers)}, which are not among the cases"
            if len(strangers) == len(by_case):
                raise DataError(f"{cause}. Is it of another cohort?")
            logger.warning("%s.", cause)
        return cls(dict(by_case), path, saved_at(path))

    def of(self, case: Case, origin: Origin) -> Verdicts:
        """An ``accept`` lapses with the mask that was seen. A ``reject`` stands, in doubt."""
        given = self.by_case.get(case.name, {})
        at_stake = [name for name, said in given.items() if said.verdict not in ("", EDIT)]
        if not at_stake or saved_at(origin.path) <= self.saved_at + _SLACK_S:
            return Verdicts(given)
        flag = Flag.of("verdict_outdated", f"{origin.path.name} is newer than its verdict.")
        logger.warning("case %s: %s", case.name, flag.message)
        kept = {n: replace(v, verdict="") if v.verdict == ACCEPT else v for n, v in given.items()}
        return Verdicts(kept, tuple(replace(flag, name=name) for name in at_stake))


def _case_names(cases: Sequence[Case]) -> dict[str, str]:
    """By each way of writing them. A spreadsheet saves 007 as 7."""
    bare: defaultdict[str, list[str]] = defaultdict(list)
    for case in (case for case in cases if case.name.isdecimal()):
        bare[case.name.lstrip("0") or "0"].append(case.name)
    numbers = {number: names[0] for number, names in bare.items() if len(names) == 1}
    return numbers | {comparable(case.name): case.name for case in cases}

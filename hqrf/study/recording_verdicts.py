"""Adding the rows of ``qc.csv`` to the cases' histories. Reading a file again adds nothing."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from msgspec import structs

from hqrf.core.case import Case
from hqrf.core.errors import InputError, MachineError
from hqrf.core.notices import warn
from hqrf.core.parallel import each
from hqrf.io.images.formats import saved_at
from hqrf.study.class_map import ClassMap
from hqrf.study.events import Verdict
from hqrf.study.folder import MaskFolder
from hqrf.study.qc_file import CaseNames, read_verdicts
from hqrf.study.structures import ABSENT
from hqrf.study.verdicts import (
    ACCEPT,
    EARLIER_MASK,
    EDIT,
    REJECT,
    VERDICTS,
    WHOLE_CASE,
    WITHDRAWN,
    MaskDigests,
    Verdicts,
    classes_judged,
)
from hqrf.study.working_copy import WorkingCopy

_FILE_TIME_RESOLUTION_S = 2  # that of the coarsest file systems


def record_verdicts(
    path: Path, folder: MaskFolder, cases: Sequence[Case], class_map: ClassMap
) -> None:
    """Record a file's verdicts on any of the `cases`. In a read-only folder they hold for now."""
    recorder = _Recorder(path, folder, class_map)
    names = CaseNames(cases, folder.files.keys(), folder.former_names, recorder.all_digests)
    rows = read_verdicts(path, names, class_map.classes)
    judged = [(case, rows[case.name]) for case in cases if case.name in rows]
    if causes := list(filter(None, each(recorder.record, judged, "verdicts"))):
        warn(f"Not all verdicts of {path} were recorded, so give --qc again next time: {causes[0]}")


@dataclass(frozen=True)
class _Recorder:
    path: Path
    folder: MaskFolder
    class_map: ClassMap

    def record(self, judged: tuple[Case, Sequence[Verdict]]) -> str:
        """Record one case's rows. Returns the cause if that failed."""
        case, rows = judged
        try:
            self.folder.record(case, partial(self._new_events, rows))
        except (InputError, MachineError) as error:
            return str(error)
        return ""

    def all_digests(self, case: Case) -> set[str]:
        with suppress(InputError):
            return MaskDigests.of_copy(self.folder.working_copy(case), self.class_map).all()
        return set()

    def _new_events(self, rows: Sequence[Verdict], copy: WorkingCopy) -> list[Verdict]:
        """The rows that say something new, with the deciding row of each class last."""
        classes, digests = self.class_map.classes, MaskDigests.of_copy(copy, self.class_map)
        recorded = copy.history.events(Verdict)
        rows = [self._with_digest(row, copy, digests) for row in rows]

        def precedence(row: Verdict) -> tuple[bool, int]:
            return digests.cover(row.name, row.mask), ("", *VERDICTS).index(row.verdict)

        new: list[Verdict] = []
        for name in sorted({row.name for row in rows}):
            own = sorted((row for row in rows if row.name == name), key=precedence)
            earlier = [one for one in recorded if name in classes_judged(one, classes)]
            if _words(earlier[-len(own) :]) != _words(own):
                note = next((row.note for row in reversed(own) if row.note), "")
                own[-1] = structs.replace(own[-1], note=note)
                new += (row for row in own if not _is_repeated(row, earlier, digests))

        standing = Verdicts.of([*recorded, *new], classes, digests)
        if overruling := next((r for r in new if not r.name and r.verdict in (EDIT, REJECT)), None):
            # A class's own verdict goes first, but not one from before its case was turned down.
            for name in standing.rows.keys() - {row.name for row in rows}:
                if (row := standing.rows[name]).verdict == ACCEPT:
                    new.append(structs.replace(row, verdict=WITHDRAWN, time=overruling.time))
        if any(row.verdict == ACCEPT and not row.name for row in new) and standing.rejected:
            warn(
                f"case {copy.history.case} is accepted, but not its {', '.join(standing.rejected)}."
                f" If that is right now, accept it by name in {self.path.name}."
            )
        return new

    def _with_digest(self, row: Verdict, copy: WorkingCopy, digests: MaskDigests) -> Verdict:
        """A typed row is about the present mask, unless that is newer than the file."""
        whole = next(iter(digests.by_name[WHOLE_CASE]), EARLIER_MASK)
        if not row.mask:
            is_newer = copy.is_readable and saved_at(copy.path) > row.time + _FILE_TIME_RESOLUTION_S
            return structs.replace(row, mask=EARLIER_MASK if is_newer else whole, is_by_date=True)
        owners = (name for name, own in digests.by_name.items() if name and row.mask in own[:1])
        if row.name or not row.verdict or row.mask == ABSENT or not (name := next(owners, "")):
            return row
        # A row that has lost its class's name accepts only that class, but rejects the case.
        warn(
            f"{self.path}: the '{row.verdict}' of {copy.history.case} names no class, but was "
            f"given on {name}. Fill in its 'name' or, if it is meant for the whole case, clear its "
            "'mask'."
        )
        return row if row.verdict == ACCEPT else structs.replace(row, mask=whole)


def _words(rows: Sequence[Verdict]) -> list[tuple[str, str, str]]:
    return [(row.verdict, row.mask, row.note) for row in rows]


def _is_repeated(row: Verdict, earlier: Sequence[Verdict], digests: MaskDigests) -> bool:
    """Whether a row is on an earlier mask, and was recorded when that was the present one."""
    same = (one for one in earlier if (one.verdict, one.note) == (row.verdict, row.note))
    is_known = any(row.mask in (one.mask, EARLIER_MASK) for one in same)
    return is_known and not digests.cover(row.name, row.mask)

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
from hqrf.core.words import listed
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
    """Record a file's verdicts. If the folder is read-only, they hold only while it is open."""
    recorder = _Recorder(path, folder, class_map)
    names = CaseNames(cases, folder.files.keys(), folder.former_names, recorder.all_digests)
    rows = read_verdicts(path, names, class_map.classes)
    by_name = {case.name: case for case in cases}
    judged = [(by_name.get(name) or Case(name, (), ()), own) for name, own in rows.items()]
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
        classes, digests = self.class_map.classes, MaskDigests.of_copy(copy, self.class_map)
        recorded = copy.history.events(Verdict)
        rows = [self._with_digest(row, copy, digests) for row in rows]
        new: list[Verdict] = []
        for name in sorted({row.name for row in rows}):
            earlier = [one for one in recorded if name in classes_judged(one, classes)]
            new += _new_rows([row for row in rows if row.name == name], earlier, digests)
        before = Verdicts.of(recorded, classes, digests)
        new = _overruling_milder(new, before, {row.name for row in rows}, digests)
        rejected = Verdicts.of([*recorded, *new], classes, digests).rejected
        if rejected and any(row.verdict == ACCEPT and not row.name for row in new):
            warn(
                f"case {copy.history.case} is accepted, but not its {listed(rejected)}. If that "
                f"is right now, accept it by name in {self.path.name}."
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


def _new_rows(
    rows: Sequence[Verdict], recorded: Sequence[Verdict], digests: MaskDigests
) -> list[Verdict]:
    """Of a file's rows on one class, those that say something new. The deciding one comes last."""

    def is_present(row: Verdict) -> bool:
        return digests.cover(row.name, row.mask)

    def is_known(row: Verdict) -> bool:
        same = (one for one in recorded if (one.verdict, one.note) == (row.verdict, row.note))
        return any(row.mask in (one.mask, EARLIER_MASK) for one in same)

    def undated(verdicts: Sequence[Verdict]) -> list[Verdict]:
        return [structs.replace(one, time=0.0) for one in verdicts]

    rows = sorted(rows, key=lambda row: (is_present(row), ("", *VERDICTS).index(row.verdict)))
    note = next((row.note for row in reversed(rows) if row.note), "")
    rows[-1] = structs.replace(rows[-1], note=note)
    new = [row for row in rows if is_present(row) or not is_known(row)]
    return [] if undated(recorded[-len(new) :]) == undated(new) else new


def _overruling_milder(
    new: Sequence[Verdict], before: Verdicts, in_file: set[str], digests: MaskDigests
) -> list[Verdict]:
    """Let a new ``edit`` or ``reject`` overrule the milder verdicts of earlier files.

    One of those would otherwise go first: if it is a class's own and the new row is on the case,
    or if the new row is typed and seems older than the mask, as after copying a folder.
    """
    events: list[Verdict] = []
    for row in new:
        milder = {REJECT: (ACCEPT, EDIT), EDIT: (ACCEPT,)}.get(row.verdict, ())
        scope = [row.name] if row.name else list(before.standing)
        if overruled := [name for name in scope if before.on(name) in milder]:
            if row.mask == EARLIER_MASK and (whole := digests.by_name[WHOLE_CASE]):
                row = structs.replace(row, mask=whole[0])
            own = (before.rows[name] for name in overruled if name in before.rows.keys() - in_file)
            events += (structs.replace(one, verdict=WITHDRAWN, time=row.time) for one in own)
        events.append(row)
    return events

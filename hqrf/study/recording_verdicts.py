"""Adding the rows of ``qc.csv`` to the cases' histories.

A file that is given again unchanged adds nothing, and so does not undo later verdicts.
"""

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
from hqrf.study.events import Adoption, Verdict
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
    rows = read_verdicts(path, names, class_map)
    by_name = {case.name: case for case in cases}
    judged = [(by_name.get(name) or Case(name, (), ()), own) for name, own in rows.items()]
    renamed = folder.present_names(rows.keys() - by_name.keys(), cases)
    judged += [(by_name[name], rows[former]) for former, name in renamed.items()]
    if causes := list(filter(None, each(recorder.record, judged, "verdicts"))):
        warn(f"Not all verdicts of {path} were recorded, so give --qc again next time: {causes[0]}")


def with_withdrawals(
    new: Sequence[Verdict], given: set[str], copy: WorkingCopy, class_map: ClassMap
) -> list[Verdict]:
    """New verdicts, and the withdrawal of each earlier one that they overrule.

    `given` names the classes that the reviewer judged at the same time. They are not overruled.
    """
    recorded, digests = copy.history.events(Verdict), MaskDigests.of_copy(copy, class_map)
    new = _overruling_milder(new, Verdicts.of(recorded, class_map, digests), given, digests)
    return [*new, *_settled(new, Verdicts.of([*recorded, *new], class_map, digests))]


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
        digests, history = MaskDigests.of_copy(copy, self.class_map), copy.history
        recorded, new = history.events(Verdict), []
        for name in sorted({row.name for row in rows}):
            earlier = [one for one in recorded if name in classes_judged(one, self.class_map)]
            own = [
                self._with_lost_class(row, history.case, digests)
                if row.mask_digest
                else _tied_by_date(row, earlier, copy, digests)
                for row in rows
                if row.name == name
            ]
            new += _new_rows(own, earlier, digests)
            said = [one.verdict for one in (*earlier, *new) if one.verdict and one.name == name]
            if own[-1].verdict and said and said[-1] not in {WITHDRAWN, *(r.verdict for r in own)}:
                warn(
                    f"case {history.case}: a later '{said[-1]}' overrules the verdict in "
                    f"{self.path.name}. To give that again, save the file again."
                )
        new = with_withdrawals(new, {row.name for row in rows}, copy, self.class_map)
        if new:
            self._warn_of_rejected(copy, new, Verdicts.of(recorded + new, self.class_map, digests))
        return new

    def _warn_of_rejected(self, copy: WorkingCopy, new: Sequence[Verdict], now: Verdicts) -> None:
        case, rejected = copy.history.case, listed(now.rejected)
        if rejected and any(row.verdict == ACCEPT and not row.name for row in new):
            warn(
                f"case {case} is accepted, but not its {rejected}. If that is right now, accept "
                f"it by name in {self.path.name}."
            )
        adoptions = copy.history.events(Adoption)[-1:]
        is_adopted = copy.is_readable and any(copy.has_digest(one.mask_digest) for one in adoptions)
        if rejected and is_adopted and any(row.verdict == REJECT for row in new):
            warn(
                f"case {case}: its {rejected} is rejected, but this mask was adopted for training. "
                "Run 'hqrf adopt' again."
            )

    def _with_lost_class(self, row: Verdict, case: str, digests: MaskDigests) -> Verdict:
        """Handle a row that has a class's digest but no name.

        An ``accept`` then applies to that class only, and any other verdict to the whole case.
        """
        if row.name or not row.verdict or row.mask_digest == ABSENT:
            return row
        owners = (
            name for name, own in digests.by_name.items() if name and row.mask_digest in own[:1]
        )
        if not (name := next(owners, "")):
            return row
        warn(
            f"{self.path}: the '{row.verdict}' of {case} names no class, but was given on {name}. "
            "Fill in its 'name' or, if it is meant for the whole case, clear its 'mask'."
        )
        return row if row.verdict == ACCEPT else structs.replace(row, mask_digest=_whole(digests))


def _tied_by_date(
    row: Verdict, earlier: Sequence[Verdict], copy: WorkingCopy, digests: MaskDigests
) -> Verdict:
    """Give a typed row the present mask's digest, unless the mask is newer than the file.

    A row that was recorded before keeps its digest if the file was saved again with other changes.
    """
    is_newer = copy.is_readable and saved_at(copy.path) > row.time + _FILE_TIME_RESOLUTION_S
    digest = EARLIER_MASK if is_newer else _whole(digests)
    last = next((one for one in reversed(earlier) if one.is_by_date), None)
    if last and (last.verdict, last.note) == (row.verdict, row.note):
        is_renewed = last.file_hash == row.file_hash and last.time != row.time
        digest = digest if is_renewed and not is_newer else last.mask_digest
    return structs.replace(row, mask_digest=digest, is_by_date=True)


def _whole(digests: MaskDigests) -> str:
    """The digest of the whole mask, or `EARLIER_MASK` if the case has no mask now."""
    return next(iter(digests.by_name[WHOLE_CASE]), EARLIER_MASK)


def _new_rows(
    rows: Sequence[Verdict], recorded: Sequence[Verdict], digests: MaskDigests
) -> list[Verdict]:
    """A file's rows on one class that are not yet recorded. The deciding one comes last."""

    def is_present(row: Verdict) -> bool:
        return digests.cover(row.name, row.mask_digest)

    def is_known(row: Verdict) -> bool:
        """Whether the row repeats the last verdict, or an earlier one that was overruled."""
        same = [one for one in recorded if (one.verdict, one.note) == (row.verdict, row.note)]
        is_from_this_file = any((o.time, o.file_hash) == (row.time, row.file_hash) for o in same)
        if not is_present(row):
            return is_from_this_file or (
                not row.is_by_date and row.mask_digest in (o.mask_digest for o in same)
            )
        if not (same := [one for one in same if is_present(one)]):
            return False
        last = recorded[-1]
        is_last = last in same and last.is_by_date == row.is_by_date
        return is_last or is_from_this_file or (last not in same and last.time > row.time)

    rows = sorted(rows, key=lambda row: (is_present(row), ("", *VERDICTS).index(row.verdict)))
    note = next((row.note for row in reversed(rows) if row.note), "")
    rows[-1] = structs.replace(rows[-1], note=note)
    return [row for row in rows if not is_known(row)]


def _settled(new: Sequence[Verdict], now: Verdicts) -> list[Verdict]:
    """Withdraw a class's ``edit`` or ``reject`` once its corrected case is accepted."""
    accepts = [row for row in new if not row.name and row.verdict == ACCEPT]
    return [
        _withdrawn(row, accept.mask_digest, accept.time)
        for accept in accepts[-1:]
        for name, row in now.rows.items()
        if name and row.verdict in (EDIT, REJECT) and now.on(name) == ACCEPT
    ]


def _overruling_milder(
    new: Sequence[Verdict], before: Verdicts, in_file: set[str], digests: MaskDigests
) -> list[Verdict]:
    """Let a new ``edit`` or ``reject`` overrule the milder verdicts of earlier files.

    A milder verdict would otherwise win in two cases: if it is on a class and the new row is on the
    whole case, or if the new row has no digest and seems older than the mask, as after copying a
    folder.
    """
    events: list[Verdict] = []
    for row in new:
        milder = {REJECT: (ACCEPT, EDIT), EDIT: (ACCEPT,)}.get(row.verdict, ())
        scope = [row.name] if row.name else list(before.standing)
        if overruled := [name for name in scope if before.on(name) in milder]:
            if row.mask_digest == EARLIER_MASK and (whole := digests.by_name[WHOLE_CASE]):
                row = structs.replace(row, mask_digest=whole[0])
            own = (before.rows[name] for name in overruled if name in before.rows.keys() - in_file)
            events += (_withdrawn(one, one.mask_digest, row.time) for one in own)
        events.append(row)
    return events


def _withdrawn(row: Verdict, digest: str, time: float) -> Verdict:
    return Verdict(WITHDRAWN, digest, row.name, row.parts, row.note, time)

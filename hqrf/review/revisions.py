"""Listing the revisions of a case's mask, and going back to one."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from pathlib import Path

from hqrf.core.case import Case, case_name_problem
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.notices import Result, inform, with_notices
from hqrf.io.event_log import save_path
from hqrf.io.images.formats import is_folder, saved_at
from hqrf.study.events import Adoption, Draw, Revision, Verdict
from hqrf.study.folder import MaskFolder
from hqrf.study.history import History
from hqrf.study.run import find_masks_of
from hqrf.study.working_copy import SOURCES, WorkingCopy, digests_of


@dataclass(frozen=True)
class ListedRevision:
    """One state of a mask. `source` is as in the tables, and `parent` is 0 for a fresh start.

    `saved` is the date of the history's file, or `None` if it is not on disk. `remarks` say how the
    revision was made, and list its verdicts, sampling and adoption.
    """

    number: int
    source: str
    parent: int
    digest: str
    saved: datetime | None
    remarks: tuple[str, ...]


@dataclass(frozen=True)
class CaseHistory(Result):
    """A case's revisions, and the number of the `current` one. That is 0 if it has no mask now."""

    revisions: tuple[ListedRevision, ...]
    current: int


@with_notices
def history(folder: str | Path, case: str, *, restore: int | None = None) -> CaseHistory:
    """The revisions of a case's mask in `folder`, from the first to the last.

    `restore` makes the revision of this number the case's mask again, as a new revision.
    """
    path = Path(folder).absolute()
    if problem := case_name_problem(case):
        raise ConfigError(f"the case name {case!r} {problem}.")
    if not is_folder(path):
        raise InputError(f"{path} is not a folder. Give the folder of masks.")
    masks, named = MaskFolder.at(path, {case: find_masks_of(path, case)}), Case(case, (), ())
    copy = masks.working_copy(named)
    if not copy.history.revisions:
        raise InputError(
            f"{path} has no mask of the case '{case}', and no history of one. If the case was "
            "renamed, give its former name."
        )
    if restore is not None:
        copy = copy.restore(restore)
        inform(f"{copy.path} holds revision {restore} again. Reload it in any open editor.")
    return listed_revisions(copy)


def listed_revisions(copy: WorkingCopy) -> CaseHistory:
    dates = dict(_dates(copy.history))
    listed = (
        ListedRevision(
            one.number,
            SOURCES[one.author],
            one.parent,
            one.digest,
            dates.get(one.number),
            tuple(remark for remark, _ in groupby(_remarks(copy.history, one))),
        )
        for one in copy.history.revisions
    )
    return CaseHistory(tuple(listed), copy.revision.number if copy.is_readable else 0)


def _dates(history: History) -> Iterator[tuple[int, datetime]]:
    for number, events in enumerate(history.saves, start=1):
        date = datetime.fromtimestamp(saved_at(save_path(history.log, number))).astimezone()
        yield from ((one.number, date) for one in events if isinstance(one, Revision))


def _remarks(history: History, revision: Revision) -> Iterator[str]:
    if revision.prediction:
        yield f"model {revision.prediction.model[:8]}"
    if revision.note:
        yield revision.note
    if not history.has_mask(revision.digest):
        yield "voxels not kept"
    digests = set(digests_of(revision))
    structures = set((history.structures(revision) or {}).values())
    for one in history.events(Verdict):
        if one.verdict and (
            one.mask_digest in digests or (one.name and one.mask_digest in structures)
        ):
            yield f"{one.name}: {one.verdict}" if one.name else one.verdict
    if any(draw.mask_digest in digests for draw in history.events(Draw)):
        yield "sampled"
    if any(adoption.mask_digest in digests for adoption in history.events(Adoption)):
        yield "adopted"

"""Who made a mask, as its voxels show: saving a file again is no edit."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from hqrf.core.classes import Classes
from hqrf.core.errors import InputError
from hqrf.io.images.digests import has_digest, have_same_voxels
from hqrf.study.case_records import CaseRecord, model_mask_path, read_case_records
from hqrf.study.edits import SavedMask
from hqrf.study.finishes import Round, read_rounds
from hqrf.study.run import mask_path

Source = Literal["model", "edited", "finished", "other", "labels"]
"""The column ``source``. ``other`` is a mask without a record, whose maker is not known, and
``labels`` are a case's labels that are measured in place of its mask."""

CORRECTED = ("edited", "finished")
"""The sources of the masks that a person is known to have drawn in."""


@dataclass(frozen=True)
class Provenance:
    """The file that is read as a case's mask, who made it, and the model's record of the case."""

    path: Path
    source: Source
    record: CaseRecord | None = None
    model_mask: Path | None = None
    """The model's own mask, if it was kept and `path` is not the very file that hqrf wrote."""
    unread_files: tuple[Path, ...] = ()
    """The case's other masks that are not the model's."""
    finished: Round | None = None
    """The round of `finish` whose result it is."""


def find_provenance(folder: Path, case: str, paths: Sequence[Path]) -> Provenance:
    """Choose among a case's mask files. One that is not the model's goes before the model's."""
    predicted, records = mask_path(folder, case), read_case_records(folder, case)
    paths = [path for path in paths if path != predicted or not is_missing_or_empty(path)]
    if not paths:
        record = records[-1] if records else None
        return Provenance(predicted, "model" if record else "other", record)
    rounds = read_rounds(folder, case)
    found = [_with_rounds(_of_file(folder, case, path, records), rounds) for path in paths]
    first, *rest = [one for one in found if one.source != "model"] or found[:1]
    unread = (one.path for one in rest if not have_same_voxels(one.path, first.path))
    return replace(first, unread_files=tuple(unread))


def record_proving(folder: Path, case: str, kind: str, path: Path) -> CaseRecord | None:
    """The case's record, pending or not, which proves that a file is as hqrf wrote it."""
    records = read_case_records(folder, case)
    return next((record for record in records if record.proves_unedited(kind, path)), None)


def is_missing_or_empty(path: Path) -> bool:
    return not os.path.lexists(path) or (path.is_file() and path.stat().st_size == 0)


def _of_file(folder: Path, case: str, path: Path, records: Sequence[CaseRecord]) -> Provenance:
    if not records:
        return Provenance(path, "other")
    if record := next((one for one in records if one.proves_unedited("mask", path)), None):
        return Provenance(path, "model", record)
    if path == mask_path(folder, case) and not records[-1].detects_edits:
        return Provenance(path, "model", records[-1])
    # There are two records if a job died here. The file then stems from the nearer of their masks.
    compared = [(one, model_mask_path(folder, case, one)) for one in reversed(records)]
    changes = [_count_changes(path, *pair) for pair in compared]
    record, model_mask = compared[changes.index(min(changes))]
    if min(changes) and any(has_digest(path, digest) for digest in record.earlier_digests):
        return Provenance(path, "other")  # an earlier model's mask, put back without its record
    if not record.digest:
        record = replace(record, renumbered=any(one.renumbered for one in records))
    source: Source = "edited" if min(changes) else "model"
    is_comparable = min(changes) < math.inf and model_mask.exists()
    return Provenance(path, source, record, model_mask if is_comparable else None)


def _with_rounds(found: Provenance, rounds: Sequence[Round]) -> Provenance:
    if not rounds or (found.source == "model" and found.record and found.record.detects_edits):
        return found
    finished = next((one for one in reversed(rounds) if has_digest(found.path, one.finished)), None)
    if finished:
        return replace(found, source="finished", finished=finished)
    return replace(found, source="edited") if found.source == "model" else found


def _count_changes(path: Path, record: CaseRecord, model_mask: Path) -> float:
    """How many voxels differ from the model's mask; infinite if the two cannot be compared."""
    if not record.digest:
        return math.inf
    try:
        return SavedMask.read(path, model_mask, Classes.from_names(record.classes)).count_changes()
    except InputError:
        return 0 if has_digest(path, record.digest) else math.inf

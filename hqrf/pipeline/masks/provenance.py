"""Who made a mask: the model, a person who edited the model's, or somebody else."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from hqrf.io.results.case_records import CaseRecord, read_case_record
from hqrf.io.results.run import mask_path

Source = Literal["model", "edited", "other"]


@dataclass(frozen=True)
class Origin:
    """The file that is read as a case's mask, and who made it."""

    path: Path
    source: Source
    record: CaseRecord | None
    unread_files: tuple[Path, ...] = ()
    """The case's other masks that a person has made."""


def find_origin(folder: Path, case: str, paths: Sequence[Path]) -> Origin:
    """Choose among a case's mask files. One that a person made goes before the model's."""
    predicted, record = mask_path(folder, case), read_case_record(folder, case)
    by_hand = list(paths)
    if predicted in paths:
        proof = record_proving(folder, case, "mask", predicted)
        if proof or is_missing_or_empty(predicted) or (record and not record.detects_edits):
            by_hand.remove(predicted)
            record = proof or record
    if not by_hand:
        return Origin(predicted, "model" if record else "other", record)
    if record and (pending := read_case_record(folder, case, pending=True)):
        # A job died here, perhaps after it had written the mask that was then edited.
        record = replace(record, renumbered=pending.renumbered)
    return Origin(by_hand[0], "edited" if record else "other", record, tuple(by_hand[1:]))


def record_proving(folder: Path, case: str, kind: str, path: Path) -> CaseRecord | None:
    """The case's record, pending or not, which proves that a file is as hqrf wrote it."""
    found = (read_case_record(folder, case, pending=pending) for pending in (True, False))
    return next((record for record in found if record and record.proves_unedited(kind, path)), None)


def is_missing_or_empty(path: Path) -> bool:
    return not os.path.lexists(path) or (path.is_file() and path.stat().st_size == 0)

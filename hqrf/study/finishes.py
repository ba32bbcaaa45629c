"""What `finish` keeps of a case: ``records/finished/<case>.json``, and a copy of each mask in it.

The record only grows, and is written before the mask is replaced. A mask is matched with it by its
voxels, so wherever a job dies, the record knows the mask.
"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TypeVar

from hqrf.core import records
from hqrf.core.classes import Classes
from hqrf.core.errors import InputError
from hqrf.core.records import Record
from hqrf.io.tables import write_json
from hqrf.study.case_records import RECORDS_FOLDER
from hqrf.study.run import names_by_value, read_object

_Value = TypeVar("_Value")

PLANES = ("sagittal", "coronal", "axial")
"""The slices across R, A and S."""

Slices = Mapping[str, Sequence[int]]
"""By the name of their plane. They count from 0 at the left, posterior or inferior end."""


@dataclass(frozen=True)
class Round:
    """One run of `finish` on a case. Masks go by their digests, and classes by their names.

    `start` is the mask before any drawing, `given` the one that the person saved, and `finished`
    the result. The copies of all three have the label values of `classes`.
    """

    start: str
    given: str
    finished: str
    grid: Sequence[float]
    """The scan's shape and the twelve numbers of its affine, with its axes towards R, A, S."""
    classes: Mapping[int, str]
    drawn: Mapping[str, Slices]
    """The slices that a person drew or vouched for, in this round or an earlier one."""
    start_is_known: bool = True
    """False if the first mask that was given had to stand in for it."""
    volume_errors: Mapping[str, float] = field(default_factory=dict)
    next_slice: Slices = field(default_factory=dict)
    estimated: Sequence[str] = ()
    """The digests of the finished structures that are not a person's work throughout."""
    model: str = ""
    """The hash of the model that made the start, if one did."""

    def by_index(self, by_name: Mapping[str, _Value], classes: Classes) -> dict[int, _Value]:
        """Go from this round's names to the indices of `classes`, which may have other names."""
        index = classes.index_of(self.classes, exact=True)
        pairs = ((index.get(value), name) for value, name in self.classes.items())
        return {at: by_name[name] for at, name in pairs if at and name in by_name}


def kept_mask_path(folder: Path, case: str, digest: str) -> Path:
    return _path(folder, case).with_name(f"{case}.{digest}.nii.gz")


def write_rounds(folder: Path, case: str, rounds: Sequence[Round]) -> None:
    write_json(_path(folder, case), {"rounds": list(map(asdict, rounds))})


def read_rounds(folder: Path, case: str) -> list[Round]:
    """The rounds in which a case was finished, from first to last."""
    if not os.path.lexists(path := _path(folder, case)):
        return []
    try:
        return list(map(_parse, records.values(read_object(path), "rounds", dict)))
    except ValueError as error:
        raise InputError(
            f"{path} is damaged ({error}), so the drawn slices are not known. Remove it, and put "
            "your own file back from the folder 'replaced'."
        ) from None


def _parse(stored: Record) -> Round:
    def slices(parent: Record, key: str) -> Slices:
        found = records.value(parent, key, dict)
        records.require(found.keys() <= set(PLANES), "the names of planes")
        return {plane: records.values(found, plane, int) for plane in found}

    start, given, finished = (records.value(stored, k, str) for k in ("start", "given", "finished"))
    records.require(re.fullmatch(r"\w+", start + given + finished), "digests")
    grid = records.values(stored, "grid", float)
    records.require(len(grid) == 15, "a shape and an affine")
    drawn, errors = (records.value(stored, key, dict) for key in ("drawn", "volume_errors"))
    return Round(
        start,
        given,
        finished,
        grid,
        names_by_value(stored),
        {name: slices(drawn, name) for name in drawn},
        records.value(stored, "start_is_known", bool),
        {name: records.number(errors, name) for name in errors},
        slices(stored, "next_slice"),
        records.values(stored, "estimated", str),
        records.value(stored, "model", str),
    )


def _path(folder: Path, case: str) -> Path:
    return folder / RECORDS_FOLDER / "finished" / f"{case}.json"

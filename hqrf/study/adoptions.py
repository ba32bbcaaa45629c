"""The folder ``adopted`` beside a manifest: copies of masks that now serve as labels.

A copy's record is written as *pending*, under a hidden name, before the copy is. It moves into
``adoptions.json`` once the manifest names the copy. So wherever a job dies, no copy lacks a record.
"""

import os
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.errors import InputError
from hqrf.io.atomic import Staging, changing, remove
from hqrf.io.guards import publish_keeping_earlier, set_aside
from hqrf.io.images.digests import has_digest
from hqrf.io.images.formats import image_files, image_stem, is_folder
from hqrf.io.tables import read_json, write_json

ADOPTED_FOLDER = "adopted"
ADOPTIONS_FILE = "adoptions.json"

_PENDING = ".next"
_STORED_KEYS = {"mask_digest": "mask", "copy_digest": "labels", "class_names": "classes"}


@dataclass(frozen=True)
class Adoption:
    """The record of a copy. An earlier release's has file hashes in place of the digests."""

    case: str
    kind: str
    """``edited``, ``finished`` or ``accepted``."""
    mask_digest: str
    copy_digest: str
    labelled: str = ""
    """What was written in the manifest's column of that name."""
    class_names: Mapping[int, str] = field(default_factory=dict)
    """The names, by label value, that the copy does not state itself."""
    model_structures: tuple[str, ...] = ()
    """The digests of the structures that no person had touched, or that `finish` estimated."""
    rejected: tuple[str, ...] | None = None
    """The classes that were left out for their verdict; `None` if that was not recorded."""

    def misnumbered_in(self, classes: Classes) -> dict[int, str]:
        """The copy's classes, by value, to which `classes` give another value."""
        index = classes.index_of()
        pairs = self.class_names.items()
        return {v: name for v, name in pairs if classes.find(name) not in (None, index.get(v))}


Adoptions = dict[str, Adoption]


def read_adoptions(cases: Iterable[Case]) -> Adoptions:
    """By case, the records of the labels that are adopted copies."""
    records = cache(read_copies)
    found = {c.name: records(c.labels.parent).get(c.labels.name) for c in cases if c.labels}
    return {case: adoption for case, adoption in found.items() if adoption}


def read_copies(folder: Path) -> Adoptions:
    """A folder's records by file name, which stays when a case or a manifest is renamed."""
    if not os.path.lexists(path := folder / ADOPTIONS_FILE):
        return {}
    return _read(path) | read_pending_copies(folder)


def read_pending_copies(folder: Path) -> Adoptions:
    """The records of the copies that were written, but that the manifest may not name yet."""
    pending = (pair for path in folder.glob(f".*{_PENDING}") for pair in _read(path).items())
    return {name: one for name, one in pending if has_digest(folder / name, one.copy_digest)}


def write_pending(copy: Path, adoption: Adoption) -> None:
    """Record a copy that is about to be written. ``adoptions.json`` marks the folder as hqrf's."""
    if not os.path.lexists(copy.with_name(ADOPTIONS_FILE)):
        _write(copy.with_name(ADOPTIONS_FILE), {})
    _write(_pending_path(copy), {copy.name: adoption})


def confirm_copies(folder: Path, names: Iterable[str]) -> None:
    """Move the pending records into ``adoptions.json``, and remove those of these copies."""
    _write(folder / ADOPTIONS_FILE, read_copies(folder))
    remove(_pending_path(folder / name) for name in names)


def _pending_path(copy: Path) -> Path:
    return copy.with_name(f".{copy.name}{_PENDING}")


def _read(path: Path) -> Adoptions:
    fields = {stored: own for own, stored in _STORED_KEYS.items()}

    def parse(stored: Mapping[str, Any]) -> Adoption:
        one = Adoption(**{fields.get(key, key): value for key, value in stored.items()})
        return replace(
            one,
            class_names={int(value): str(name) for value, name in one.class_names.items()},
            model_structures=tuple(one.model_structures),
            rejected=None if one.rejected is None else tuple(one.rejected),
        )

    try:
        return {name: parse(stored) for name, stored in read_json(path).items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{path} is damaged or not hqrf's. Remove it.") from None


def _write(path: Path, copies: Adoptions) -> None:
    def stored(one: Adoption) -> dict[str, Any]:
        return {_STORED_KEYS.get(key, key): value for key, value in asdict(one).items()}

    write_json(path, {name: stored(one) for name, one in copies.items()})


def copy_ending(mask: Path) -> str:
    """The ending that a copy keeps, such as ``.seg.nrrd``. A folder has none."""
    stem = image_stem(mask.name).removesuffix(".seg")
    return "" if is_folder(mask) else mask.name[len(stem) :]


def copy_mask(mask: Path, target: Path) -> None:
    """Copy a file, or a folder of one mask per structure. Files in the way are set aside."""
    files = {target / f.name: f for f in image_files(mask)} if is_folder(mask) else {target: mask}
    with Staging() as staging:
        for path, file in files.items():
            with changing(file, "copy"), file.open("rb") as old, staging.writing(path) as new:
                shutil.copyfileobj(old, new)
        for path in set(image_files(target)) - files.keys():
            set_aside(path)
        for path in files:
            publish_keeping_earlier(staging, path)

"""The folder ``adopted`` beside a manifest: copies of masks that now serve as labels."""

import os
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from pathlib import Path

from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.errors import DataError
from hqrf.io.atomic import Staging, changing
from hqrf.io.guards import publish_keeping_earlier, set_aside
from hqrf.io.images.formats import image_files, image_stem, is_folder
from hqrf.io.images.hashing import file_hash
from hqrf.io.tables import read_json, write_json

ADOPTED_FOLDER = "adopted"
ADOPTIONS_FILE = "adoptions.json"


@dataclass(frozen=True)
class Adoption:
    """The hashes of a `mask` and of the `labels` that were made of it.

    `kind` is ``edited`` or ``accepted``, and `labelled` what was entered in that column.
    `classes` names the label values that the copy itself does not.
    """

    case: str
    kind: str
    mask: str
    labels: str
    labelled: str = ""
    classes: Mapping[int, str] = field(default_factory=dict)

    def favours(self, mask: Path, labels: Path) -> bool:
        """Whether the `labels` are still a model's own work, or a copy of this very `mask`."""
        is_unchanged = file_hash(labels) == self.labels
        return is_unchanged and (self.kind == "accepted" or file_hash(mask) == self.mask)

    def misnumbered_in(self, classes: Classes) -> dict[int, str]:
        """The copy's classes, by value, to which `classes` give another value."""
        index = classes.index_of()
        pairs = self.classes.items()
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
    try:
        found = {name: Adoption(**one) for name, one in read_json(path).items()}
        return {
            name: replace(one, classes={int(v): str(own) for v, own in one.classes.items()})
            for name, one in found.items()
        }
    except (AttributeError, TypeError, ValueError):
        raise DataError(f"{path} is damaged or not hqrf's. Remove it.") from None


def record_copies(folder: Path, copies: Adoptions) -> None:
    content = read_copies(folder) | copies
    write_json(folder / ADOPTIONS_FILE, {name: asdict(one) for name, one in content.items()})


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

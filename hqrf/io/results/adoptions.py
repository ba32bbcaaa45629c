"""The folder ``adopted`` beside a manifest: copies of masks that now serve as labels."""

import shutil
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from hqrf.core.errors import DataError
from hqrf.io.atomic import Staging, changing
from hqrf.io.images.formats import image_stem
from hqrf.io.images.hashing import file_hash
from hqrf.io.results.guards import publish_beside
from hqrf.io.tables import read_json, write_json

ADOPTED_FOLDER = "adopted"
ADOPTIONS_FILE = "adoptions.json"


@dataclass(frozen=True)
class Adoption:
    """The hashes of a `mask` and of the `labels` that were made of it.

    `kind` is ``edited`` or ``accepted``, and `labelled` what the manifest was told was drawn.
    """

    kind: str
    mask: str
    labels: str
    labelled: str = ""

    def is_models(self, labels: str, mask: Path) -> bool:
        """Whether the labels of this hash are a model's own work, or a copy of this `mask`."""
        return labels == self.labels and (self.kind == "accepted" or file_hash(mask) == self.mask)


Adoptions = dict[str, Adoption]
"""By case."""


def read_adoptions(manifest: Path) -> Adoptions:
    return _read_all(manifest).get(manifest.name, {})


def write_adoptions(manifest: Path, adoptions: Adoptions) -> None:
    content = (_read_all(manifest) | {manifest.name: adoptions}).items()
    plain = {name: {case: asdict(one) for case, one in own.items()} for name, own in content}
    write_json(_path(manifest), plain)


def adopted_path(manifest: Path, case: str, mask: Path | None = None) -> Path:
    """With the ending of the `mask` that is copied."""
    name = mask.name if mask else ".nii.gz"
    ending = ".seg" * image_stem(name).endswith(".seg") + name[len(image_stem(name)) :]
    return manifest.parent / ADOPTED_FOLDER / f"{case}{ending}"


def copy_mask(mask: Path, target: Path) -> None:
    """An earlier copy that differs is set aside: it may have been corrected further."""
    with Staging() as staging:
        with changing(mask, "copy"), mask.open("rb") as old, staging.writing(target) as new:
            shutil.copyfileobj(old, new)
        publish_beside(staging, target)


def _read_all(manifest: Path) -> dict[str, Adoptions]:
    with suppress(DataError, AttributeError, TypeError, ValueError):
        content = read_json(_path(manifest)).items()
        return {name: {c: Adoption(**one) for c, one in own.items()} for name, own in content}
    return {}


def _path(manifest: Path) -> Path:
    return manifest.parent / ADOPTED_FOLDER / ADOPTIONS_FILE

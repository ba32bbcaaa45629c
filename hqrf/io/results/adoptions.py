"""The folder ``adopted`` beside a manifest: copies of masks that now serve as labels."""

import shutil
from contextlib import suppress
from pathlib import Path

from hqrf.core.errors import DataError
from hqrf.io.atomic import Staging, changing
from hqrf.io.images.formats import image_stem
from hqrf.io.results.guards import publish_beside
from hqrf.io.tables import read_json, write_json

ADOPTED_FOLDER = "adopted"
ADOPTIONS_FILE = "adoptions.json"

Adoptions = dict[str, dict[str, str]]
"""By case: the ``mask``'s hash, whether it was ``edited`` or ``accepted``, and what was drawn."""


def read_adoptions(manifest: Path) -> Adoptions:
    return _read_all(manifest).get(manifest.name, {})


def write_adoptions(manifest: Path, adoptions: Adoptions) -> None:
    write_json(_path(manifest), _read_all(manifest) | {manifest.name: adoptions})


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
        return {name: {case: dict(one) for case, one in own.items()} for name, own in content}
    return {}


def _path(manifest: Path) -> Path:
    return manifest.parent / ADOPTED_FOLDER / ADOPTIONS_FILE

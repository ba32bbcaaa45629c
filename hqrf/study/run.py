"""The plain files of a folder of masks: ``<case>.nii.gz``, and ``run.json`` for the last job."""

import os
from pathlib import Path
from typing import Any

from msgspec import Struct, field

from hqrf.core.classes import Classes
from hqrf.core.version import __version__
from hqrf.io.images.formats import IMAGE_SUFFIXES, image_stem, is_image_name, visible_entries
from hqrf.io.tables import read_record, write_record

RUN_FILE = "run.json"

_DICOM_SUFFIX = ".dcm"


class VolumeError(Struct, frozen=True):
    """A model's out-of-bag error of one class's volume: the mean absolute and the mean signed."""

    volume_error: float | None = None
    volume_bias: float | None = None


class Run(Struct, frozen=True):
    """The model and the settings that last wrote into a folder, and the `channels` it read."""

    channels: tuple[str, ...]
    class_names: dict[int, str] = field(name="classes")
    model_hash: str
    settings: dict[str, Any] = {}
    ignore: int | None = None
    version: str = __version__
    volume_errors: dict[str, VolumeError] = {}
    channel: dict[str, str] = {}
    """The pairs that were given with ``--channel``."""

    @property
    def classes(self) -> Classes:
        return Classes.from_names(self.class_names, self.ignore)

    @property
    def is_crossval(self) -> bool:
        """Whether each fold had a model of its own, which never saw the cases it predicted."""
        return "folds" in self.settings


def write_run(folder: Path, run: Run) -> None:
    write_record(folder / RUN_FILE, run)


def read_run(folder: Path) -> Run | None:
    """The folder's ``run.json``; `None` for masks from elsewhere."""
    path = folder / RUN_FILE
    return read_record(path, Run, "Remove it.") if os.path.lexists(path) else None


def mask_path(folder: Path, case: str) -> Path:
    """Where hqrf writes a case's mask."""
    return folder / f"{case}.nii.gz"


def find_masks(folder: Path) -> dict[str, list[Path]]:
    """A folder's mask files in any format, by name without ending. ``.nii.gz`` is listed first."""
    found: dict[str, list[Path]] = {}
    for path in sorted(visible_entries(folder), key=lambda p: not p.name.endswith(".nii.gz")):
        if stem := _mask_stem(path):
            for name in {stem, stem.removesuffix(".seg")}:
                found.setdefault(name, []).append(path)
    return found


def find_masks_of(folder: Path, case: str) -> list[Path]:
    """One case's mask files in any format, found without listing the folder."""
    suffixes = (*IMAGE_SUFFIXES, _DICOM_SUFFIX)
    paths = (folder / f"{case}{seg}{suffix}" for suffix in suffixes for seg in ("", ".seg"))
    return [path for path in paths if _mask_stem(path) and os.path.lexists(path)]


def _mask_stem(path: Path) -> str:
    """The file's name without its ending. It is empty if the ending is not a mask's."""
    if path.suffix.lower() == _DICOM_SUFFIX:
        return path.stem
    return image_stem(path.name) if is_image_name(path.name) else ""

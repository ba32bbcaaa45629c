"""A folder of masks, and what `predict` records in it.

run.json             the last job's model and settings
<case>.nii.gz        a mask
records/<case>.json  one file per case, so that jobs which share the folder never conflict
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hqrf.core import records
from hqrf.core.classes import Classes
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.records import Record
from hqrf.core.version import __version__
from hqrf.io.images.formats import image_stem, images_in
from hqrf.io.tables import read_json, write_json

RUN_FILE = "run.json"


@dataclass(frozen=True)
class Run:
    """The model and the settings that last wrote into a folder, and the `channels` it read."""

    channels: tuple[str, ...]
    classes: Classes
    model_hash: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    version: str = __version__
    volume_errors: Mapping[str, Mapping[str, float | None]] = field(default_factory=dict)
    """The model's out-of-bag ``volume_error`` and ``volume_bias``, by class name."""

    @property
    def is_crossval(self) -> bool:
        """Whether each fold had a model of its own, which never saw the cases it predicted."""
        return "folds" in self.settings


def mask_path(folder: Path, case: str) -> Path:
    """Where hqrf writes a case's mask."""
    return folder / f"{case}.nii.gz"


def find_masks(folder: Path) -> dict[str, list[Path]]:
    """A folder's images in any format, by name without ending. ``.nii.gz`` is listed first."""
    found: dict[str, list[Path]] = {}
    for path in sorted(images_in(folder), key=lambda p: not p.name.endswith(".nii.gz")):
        for name in {image_stem(path.name), image_stem(path.name).removesuffix(".seg")}:
            found.setdefault(name, []).append(path)
    return found


def write_run(folder: Path, run: Run) -> None:
    content = {
        "version": run.version,
        "model_hash": run.model_hash,
        "channels": run.channels,
        "classes": run.classes.mapping,
        "ignore": run.classes.ignore,
        "settings": run.settings,
        "volume_errors": run.volume_errors,
    }
    write_json(folder / RUN_FILE, content)


def read_run(folder: Path) -> Run | None:
    """The folder's ``run.json``; `None` for masks from elsewhere."""
    path = folder / RUN_FILE
    if not os.path.lexists(path):
        return None
    try:
        content = read_object(path)
        ignore = None if content.get("ignore") is None else records.value(content, "ignore", int)
        return Run(
            channels=tuple(records.values(content, "channels", str)),
            classes=Classes.from_names(names_by_value(content), ignore),
            model_hash=records.value(content, "model_hash", str),
            settings=records.value(content, "settings", dict),
            version=records.value(content, "version", str),
            volume_errors=volume_errors_in(content.get("volume_errors", {})),
        )
    except (ValueError, ConfigError) as error:
        raise InputError(f"{path} is damaged or not hqrf's ({error}). Remove it.") from None


def volume_errors_in(forecast: Record) -> dict[str, dict[str, float | None]]:
    """Of a model's figures by class name, those of the volume."""
    records.require(isinstance(forecast, dict), "figures by class")
    keys = ("volume_error", "volume_bias")
    return {
        name: {key: records.value(forecast, name, dict).get(key) for key in keys}
        for name in forecast
    }


def names_by_value(content: Record) -> dict[int, str]:
    """The stored ``classes``, whose label values JSON has turned into text."""
    names = records.value(content, "classes", dict)
    return {int(value): records.value(names, value, str) for value in names}


def read_object(path: Path) -> Record:
    return records.value({path.name: read_json(path)}, path.name, dict)

"""A folder of masks, and what `predict` records in it.

run.json             what is the same for every case
<case>.nii.gz        a mask
records/<case>.json  one file per case, so that jobs which share the folder never conflict
"""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from hqrf.core import records
from hqrf.core.classes import Classes
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.flags import Flag
from hqrf.core.records import Record
from hqrf.core.version import __version__
from hqrf.io.images.formats import image_stem, image_suffix, visible_entries
from hqrf.io.tables import read_json, write_json

RUN_FILE = "run.json"
_RECORDS_FOLDER = "records"


@dataclass(frozen=True)
class Run:
    """The model and the settings that made a folder's masks."""

    channels: tuple[str, ...]
    classes: Classes
    model_hash: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    version: str = __version__


@dataclass(frozen=True)
class CaseRecord:
    """What is known of one finished case. Write it after the case's other files.

    `fingerprint` stands for all that shaped the mask: a rerun with the same one has nothing to do.
    `confidence` goes by the name of a foreground class.
    """

    fingerprint: str
    confidence: Mapping[str, float]
    flags: tuple[Flag, ...] = ()


def mask_path(folder: Path, case: str) -> Path:
    """Where hqrf writes a case's mask."""
    return folder / f"{case}.nii.gz"


def find_masks(folder: Path) -> dict[str, Path]:
    """The images of a folder, in any format, by name without ending. hqrf's own format wins."""
    images = [path for path in visible_entries(folder) if image_suffix(path.name)]
    images.sort(key=lambda path: path.name.endswith(".nii.gz"))
    slicer = {image_stem(path.name).removesuffix(".seg"): path for path in images}
    return slicer | {image_stem(path.name): path for path in images}


def write_run(folder: Path, run: Run) -> None:
    """Write the folder's ``run.json``."""
    content = {
        "version": run.version,
        "model_hash": run.model_hash,
        "channels": run.channels,
        "classes": run.classes.mapping,
        "ignore": run.classes.ignore,
        "settings": run.settings,
    }
    write_json(folder / RUN_FILE, content)


def read_run(folder: Path) -> Run | None:
    """The folder's ``run.json``; `None` for masks from elsewhere."""
    path = folder / RUN_FILE
    if not os.path.lexists(path):
        return None
    try:
        content = _read_object(path)
        names = records.value(content, "classes", dict)
        ignore = None if content.get("ignore") is None else records.value(content, "ignore", int)
        return Run(
            channels=tuple(records.values(content, "channels", str)),
            classes=Classes.from_names(
                {int(value): records.value(names, value, str) for value in names}, ignore
            ),
            model_hash=records.value(content, "model_hash", str),
            settings=records.value(content, "settings", dict),
            version=records.value(content, "version", str),
        )
    except (ValueError, ConfigError) as error:
        raise DataError(f"{path} is damaged or not hqrf's ({error}). Remove it.") from None


def write_case_record(folder: Path, case: str, record: CaseRecord) -> None:
    """Mark a case as finished."""
    write_json(_record_path(folder, case), asdict(record), durable=False)


def read_case_record(folder: Path, case: str) -> CaseRecord | None:
    """A case's record; `None` if it is missing or damaged, so that `predict` redoes the case."""
    try:
        content = _read_object(_record_path(folder, case))
        confidence = records.value(content, "confidence", dict)
        return CaseRecord(
            fingerprint=records.value(content, "fingerprint", str),
            confidence={
                name: records.number(confidence, name)
                for name in confidence
                if confidence[name] is not None
            },
            flags=tuple(
                Flag(records.value(flag, "code", str), records.value(flag, "message", str))
                for flag in records.values(content, "flags", dict)
            ),
        )
    except (ValueError, DataError):
        return None


def remove_case_record(folder: Path, case: str) -> None:
    """Mark a case as unfinished, before its files are replaced."""
    path = _record_path(folder, case)
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"cannot remove {path}: {error.strerror or error}.") from None


def _record_path(folder: Path, case: str) -> Path:
    return folder / _RECORDS_FOLDER / f"{case}.json"


def _read_object(path: Path) -> Record:
    return records.value({path.name: read_json(path)}, path.name, dict)

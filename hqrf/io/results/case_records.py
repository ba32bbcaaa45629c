"""The record that `predict` keeps of each mask, in ``records/<case>.json``.

A record is written as *pending*, under a hidden name, before the case's files are replaced, and is
renamed after them. So wherever a job dies, each file has a record that holds its hash.

Records of the first release are upgraded here, as they are read.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

from hqrf.core import records
from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.errors import ConfigError, DataError, MachineError
from hqrf.core.flags import Flag
from hqrf.core.records import Record
from hqrf.io.atomic import changing, remove
from hqrf.io.images.hashing import file_hash
from hqrf.io.results.fingerprints import ScanHashes, fingerprint, scan_hashes, scans_differ
from hqrf.io.results.run import Run, find_masks, names_by_value, read_object, read_run
from hqrf.io.tables import write_json

RECORDS_FOLDER = "records"

_UNKNOWN = ""  # in place of a hash that was not recorded


@dataclass(frozen=True)
class CaseRecord:
    """How a case's mask was made, and what the model said of it. See ``docs/formats.md``."""

    fingerprint: str
    confidence: Mapping[str, float]
    flags: tuple[Flag, ...] = ()
    files: Mapping[str, str] = field(default_factory=dict)
    """The hashes of the ``mask``, ``probabilities`` and ``uncertainty`` as written."""
    scan: ScanHashes = field(default_factory=dict)
    model: str = ""
    classes: Mapping[int, str] = field(default_factory=dict)
    checks_off: Mapping[str, list[str]] = field(default_factory=dict)
    """The classes for which the model cannot raise a flag, by the flag's code."""
    renumbered: bool = False
    """Whether an earlier mask of this case gave a class another value."""
    trained_on: bool | None = None
    """Whether the model learned from this scan or its subject; `None` if that is unknown."""

    @property
    def detects_edits(self) -> bool:
        return _UNKNOWN not in self.files.values()

    def proves_unedited(self, kind: str, path: Path) -> bool:
        """Whether a file is certainly as hqrf wrote it, and may therefore be replaced."""
        return os.path.isfile(path) and self.files.get(kind) == file_hash(path)  # noqa: PTH113

    def shows_no_edit(self, kind: str, path: Path) -> bool:
        """Whether a file is as hqrf wrote it, as far as this record can tell."""
        return not self.detects_edits or self.proves_unedited(kind, path)

    def may_be_trained_on(self, case: Case) -> bool:
        """Whether the model learned from the case or, if that is unknown, could have."""
        if self.trained_on is None:
            return bool(case.labels) and case.split != "test"
        return self.trained_on

    def scan_has_changed(self, case: Case) -> bool:
        """Whether the case's images are no longer those that were segmented."""
        hashes = scan_hashes(case)
        if _UNKNOWN not in self.scan.values():
            return scans_differ(self.scan, hashes)
        # The fingerprint covers the images too, so it can be made again from the same channels.
        unchanged = (fingerprint(case, hashes, self.model, refine) for refine in ("none", "graph"))
        return case.channels == tuple(self.scan) and self.fingerprint not in unchanged


def write_case_record(
    folder: Path, case: str, record: CaseRecord, *, pending: bool = False
) -> None:
    write_json(_path(folder, case, pending), asdict(record))


def confirm_case_record(folder: Path, case: str) -> None:
    """Make the pending record the case's own, unless another job has just done so."""
    with changing(_path(folder, case)), suppress(FileNotFoundError):
        _path(folder, case, pending=True).replace(_path(folder, case))


def remove_case_record(folder: Path, case: str) -> None:
    remove([_path(folder, case, pending=True), _path(folder, case)])


def read_case_record(folder: Path, case: str, *, pending: bool = False) -> CaseRecord | None:
    """A case's record, whichever release wrote it; `None` if it is missing or damaged."""
    try:
        return _parse(_upgrade(read_object(_path(folder, case, pending)), folder))
    except MachineError:
        raise
    except (ValueError, DataError, ConfigError):
        return None


def detach_records(folder: Path, run: Run) -> None:
    """Save the model and classes in the records that take them from `run`, before that changes."""
    for case in find_masks(folder):
        if read_case_record(folder, case):
            stored = read_object(_path(folder, case))
            if not stored.get("classes"):
                write_json(_path(folder, case), stored | _model_and_classes(stored, run))


def _upgrade(stored: Record, folder: Path) -> Record:
    """Fill in the keys that an earlier release did not write."""
    content = asdict(CaseRecord("", {})) | {"fingerprint": None} | stored
    if content["files"]:
        return content
    # The first release wrote the fingerprint, confidence and flags, and relied on run.json.
    run = read_run(folder)
    if run and not content["classes"]:
        content |= _model_and_classes(stored, run)
    content["files"] = dict.fromkeys(("mask", "probabilities", "uncertainty"), _UNKNOWN)
    # Only `predict` records `refine`. The fingerprints of `crossval` cannot be made again.
    channels = run.channels if run and "refine" in run.settings else ()
    content["scan"] = dict.fromkeys(channels, _UNKNOWN)
    if run is None or run.is_crossval:
        content["trained_on"] = bool(content["trained_on"])
    return content


def _model_and_classes(stored: Record, run: Run) -> Record:
    """Take both from ``run.json``, unless the confidence lists another model's class names."""
    names, classes = list(records.value(stored, "confidence", dict)), run.classes.mapping
    if len(names) == len(run.classes.foreground) and names != list(run.classes.names[1:]):
        classes = dict(zip(run.classes.foreground, names, strict=True))
    return {"model": run.model_hash, "classes": classes}


def _parse(content: Record) -> CaseRecord:
    confidence, files, scan, checks_off = (
        records.value(content, key, dict) for key in ("confidence", "files", "scan", "checks_off")
    )
    return CaseRecord(
        fingerprint=records.value(content, "fingerprint", str),
        confidence={
            name: records.number(confidence, name)
            for name in confidence
            if confidence[name] is not None
        },
        flags=tuple(
            Flag(*(records.value({"name": ""} | flag, key.name, str) for key in fields(Flag)))
            for flag in records.values(content, "flags", dict)
        ),
        files={kind: records.value(files, kind, str) for kind in files},
        scan={channel: records.value(scan, channel, str) for channel in scan},
        model=records.value(content, "model", str),
        classes=Classes.from_names(names_by_value(content)).mapping,
        checks_off={code: records.values(checks_off, code, str) for code in checks_off},
        renumbered=records.value(content, "renumbered", bool),
        trained_on=None if content["trained_on"] is None else bool(content["trained_on"]),
    )


def _path(folder: Path, case: str, pending: bool = False) -> Path:
    return folder / RECORDS_FOLDER / (f".{case}.next" if pending else f"{case}.json")

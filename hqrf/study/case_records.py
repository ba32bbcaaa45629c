"""What `predict` keeps of each mask: ``records/<case>.json``, and a copy in ``records/masks``.

A record is written as *pending*, under a hidden name, before the case's files are replaced, and is
renamed after them. So wherever a job dies, each file has a record that knows it.

Records of earlier releases are upgraded here, as they are read. They have no digests, and no copy
of the mask.
"""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

import numpy as np

from hqrf.core import records
from hqrf.core.case import NO_FILE, Case
from hqrf.core.classes import Classes
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.flags import Flag
from hqrf.core.records import Record
from hqrf.io.atomic import changing, remove
from hqrf.io.images.digests import channel_digests
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import read_geometry
from hqrf.io.tables import write_json
from hqrf.study.fingerprints import ScanHashes, fingerprint, scan_hashes, scans_differ
from hqrf.study.run import Run, find_masks, names_by_value, read_object, read_run

RECORDS_FOLDER = "records"

_UNKNOWN = ""  # in place of a hash that was not recorded
_SAME_PLACE_MM = 1e-3
_WHOLE_CASE = {"name": "", "side": ""}  # what a stored flag may lack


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
    """Whether an earlier model gave a class another value, so that an edit may have either's.

    Only the second release set it. A kept mask shows whose values an edit has.
    """
    trained_on: bool | None = None
    """Whether the model learned from this scan or its subject; `None` if that is unknown."""
    digest: str = ""
    """The digest of the mask's voxels."""
    earlier_digests: tuple[str, ...] = ()
    """Those of the case's earlier masks, which a model made too."""
    scan_digests: Mapping[str, str] = field(default_factory=dict)
    scan_affine: tuple[float, ...] = ()
    channel_sources: Mapping[str, str] = field(default_factory=dict)
    """For a channel of the model that was mapped or derived, the image or the formula."""
    confidence_by_side: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    @property
    def detects_edits(self) -> bool:
        """False for the first release, which recorded no hashes."""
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
        if _UNKNOWN in self.scan.values():
            # The fingerprint covers the images too, so it can be made again from the same channels.
            same = (fingerprint(case, hashes, self.model, refine) for refine in ("none", "graph"))
            return case.channels == tuple(self.scan) and self.fingerprint not in same
        return scans_differ(self.scan, hashes) and not self.has_voxels_of(case)

    def has_voxels_of(self, case: Case) -> bool:
        """Whether the case's images are known to be those that were segmented, however saved."""
        if not self.scan_digests or NO_FILE in case.images:
            return False
        try:
            is_in_place = np.allclose(scan_affine(case), self.scan_affine, 0, _SAME_PLACE_MM)
            return is_in_place and not scans_differ(self.scan_digests, channel_digests(case))
        except InputError:  # they could be read when they were segmented
            return False


def scan_affine(case: Case) -> tuple[float, ...]:
    """The twelve numbers that place a scan, with its axes towards R, A, S."""
    return tuple(read_geometry(case.images[0]).affine[:3].ravel().tolist())


def model_mask_path(folder: Path, case: str, record: CaseRecord) -> Path:
    """Where the model's own mask is kept. With the digest in its name, no record gets another's."""
    return folder / RECORDS_FOLDER / "masks" / f"{case}.{record.digest}.nii.gz"


def write_case_record(
    folder: Path, case: str, record: CaseRecord, *, pending: bool = False
) -> None:
    write_json(_path(folder, case, pending), asdict(record))


def confirm_case_record(folder: Path, case: str) -> None:
    """Make the pending record the case's own, unless another job has just done so."""
    earlier = read_case_record(folder, case)
    with changing(_path(folder, case)), suppress(FileNotFoundError):
        _path(folder, case, pending=True).replace(_path(folder, case))
    if earlier and (now := read_case_record(folder, case)) and now.digest != earlier.digest:
        remove([model_mask_path(folder, case, earlier)])


def remove_case_record(folder: Path, case: str) -> None:
    masks = [model_mask_path(folder, case, record) for record in read_case_records(folder, case)]
    remove([_path(folder, case, pending=True), _path(folder, case), *masks])


def read_case_records(folder: Path, case: str) -> list[CaseRecord]:
    """A case's record and, if a job died while it wrote the case, the pending one before it."""
    found = (read_case_record(folder, case, pending=pending) for pending in (True, False))
    return [record for record in found if record]


def read_case_record(folder: Path, case: str, *, pending: bool = False) -> CaseRecord | None:
    """A case's record, whichever release wrote it; `None` if it is missing or damaged."""
    try:
        return _parse(_upgrade(read_object(_path(folder, case, pending)), folder))
    except (ValueError, InputError, ConfigError):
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
    lists: Record = {"earlier_digests": [], "scan_affine": []}
    content = asdict(CaseRecord("", {})) | lists | {"fingerprint": None} | stored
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
    def texts(key: str) -> dict[str, str]:
        stored = records.value(content, key, dict)
        return {name: records.value(stored, name, str) for name in stored}

    def numbers(parent: Record, key: str) -> dict[str, float]:
        stored = records.value(parent, key, dict)
        return {name: records.number(stored, name) for name in stored if stored[name] is not None}

    sides = records.value(content, "confidence_by_side", dict)
    checks_off = records.value(content, "checks_off", dict)
    digest = records.value(content, "digest", str)
    affine = records.values(content, "scan_affine", float)
    records.require(re.fullmatch(r"\w*", digest), "a digest that can be part of a file's name")
    records.require(len(affine) == (12 if texts("scan_digests") else 0), "the scan's affine")
    return CaseRecord(
        fingerprint=records.value(content, "fingerprint", str),
        confidence=numbers(content, "confidence"),
        flags=tuple(
            Flag(*(records.value(_WHOLE_CASE | flag, key.name, str) for key in fields(Flag)))
            for flag in records.values(content, "flags", dict)
        ),
        files=texts("files"),
        scan=texts("scan"),
        model=records.value(content, "model", str),
        classes=Classes.from_names(names_by_value(content)).mapping,
        checks_off={code: records.values(checks_off, code, str) for code in checks_off},
        renumbered=records.value(content, "renumbered", bool),
        trained_on=None if content["trained_on"] is None else bool(content["trained_on"]),
        digest=digest,
        earlier_digests=tuple(records.values(content, "earlier_digests", str)),
        scan_digests=texts("scan_digests"),
        scan_affine=tuple(affine),
        channel_sources=texts("channel_sources"),
        confidence_by_side={side: numbers(sides, side) for side in sides},
    )


def _path(folder: Path, case: str, pending: bool = False) -> Path:
    return folder / RECORDS_FOLDER / (f".{case}.next" if pending else f"{case}.json")

"""Whose mask is it? The one place that tells a model's from an edited, foreign or stale one."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from hqrf.core.case import NO_FILE, Case
from hqrf.core.channels import find_channel
from hqrf.core.classes import Classes
from hqrf.core.records import Record
from hqrf.core.version import __version__
from hqrf.io.images.hashing import file_hash
from hqrf.io.results.case_records import (
    CaseRecord,
    confirm_case_record,
    read_case_record,
    write_case_record,
)
from hqrf.io.results.run import Run, find_masks, mask_path
from hqrf.io.store.cache import key_of

Source = Literal["model", "edited", "other"]
_REFINE = ("none", "graph")  # those of the first release, whatever later ones add


@dataclass(frozen=True)
class Origin:
    """The file that stands for a case. `rivals` are its other files that a person has made."""

    path: Path
    source: Source
    record: CaseRecord | None
    rivals: tuple[Path, ...] = ()


def find_origin(folder: Path, case: str, paths: Sequence[Path]) -> Origin:
    """Of a case's mask files, a person's goes before the model's.

    A record of the first release has no hash, so its mask counts as the model's.
    """
    own, record = mask_path(folder, case), read_case_record(folder, case)
    made = list(paths)
    if own in paths and (proof := record_of(folder, case, "mask", own)):
        record = proof
        made.remove(own)
    elif own in paths and (is_blank(own) or (record and not record.files)):
        made.remove(own)
    if not made:
        return Origin(own, "model" if record else "other", record)
    if record and (ahead := read_case_record(folder, case, ahead=True)):
        record = replace(record, renumbered=ahead.renumbered)  # its job may have published the mask
    return Origin(made[0], "edited" if record else "other", record, tuple(made[1:]))


def record_of(folder: Path, case: str, kind: str, path: Path) -> CaseRecord | None:
    """The record which proves that a file is as hqrf wrote it."""
    found = (read_case_record(folder, case, ahead=ahead) for ahead in (True, False))
    candidates = [record for record in found if record and kind in record.files]
    digest = file_hash(path) if candidates and os.path.isfile(path) else None  # noqa: PTH113
    return next((record for record in candidates if record.files[kind] == digest), None)


def finish_interrupted(folder: Path, case: str) -> None:
    """Confirm the record of a job that died after it had published the mask."""
    ahead = read_case_record(folder, case, ahead=True)
    if ahead and record_of(folder, case, "mask", mask_path(folder, case)) == ahead:
        confirm_case_record(folder, case)


def is_handmade(origin: Origin) -> bool:
    return origin.source != "model" and not is_blank(origin.path)


def is_blank(path: Path) -> bool:
    """Whether there is nothing to lose."""
    return not os.path.lexists(path) or (path.is_file() and path.stat().st_size == 0)


def scan_hashes(case: Case) -> dict[str, str]:
    """The hash of each channel's file, if the case names one, and after a colon its volume."""
    hashes = {path: file_hash(path) for path in case.images if path != NO_FILE}
    if len(case.images) < len(case.channels) or case.stored_channels:
        stored = case.stored_channels or case.channels
        return {c: f"{h}:{stored.index(c)}" for c in case.channels for h in hashes.values()}
    return {c: hashes[p] for c, p in zip(case.channels, case.images, strict=True) if p in hashes}


def differ(earlier: Mapping[str, str], hashes: Mapping[str, str]) -> bool:
    """Whether any channel that two results of `scan_hashes` share has changed."""
    names = list(hashes)
    pairs = ((find_channel(channel, names), digest) for channel, digest in earlier.items())
    return any(at is not None and hashes[names[at]] != digest for at, digest in pairs)


def renumbers(earlier: CaseRecord | None, classes: Classes) -> bool:
    """Whether a case's earlier masks had a class under another value. One may come back, edited."""
    if earlier is None:
        return False
    by_value, by_name = classes.index_of(), classes.index_of(earlier.classes, exact=True)
    return earlier.renumbered or any(by_value.get(v) != by_name.get(v) for v in earlier.classes)


def is_trained_on(case: Case, hashes: Mapping[str, str], origin: Record) -> bool:
    """By a scan's content, or by name if the list of cases could have been the model's."""
    has_name = case.name in origin["cases"] or case.subject in origin.get("subjects", ())
    is_listed = bool(case.labels) and case.split != "test" and has_name
    return is_listed or any(digest[:64] in origin.get("scans", ()) for digest in hashes.values())


def fingerprint(
    case: Case, hashes: dict[str, str], model: str, refine: object, version: str = __version__
) -> str:
    contents = [hashes.get(name, "")[:64] or None for name in case.channels[: len(case.images)]]
    return key_of(version, model, refine, contents, case.stored_channels)


def is_stale(record: CaseRecord, case: Case, run: Run | None) -> bool:
    """Whether a case's scan is no longer the one that was segmented."""
    hashes = scan_hashes(case)
    if record.scan:
        return differ(record.scan, hashes)
    if run is None or "refine" not in run.settings or case.channels != run.channels:
        return False
    # The first release kept no hashes, but its fingerprint can be made again.
    made = (
        fingerprint(case, hashes, record.model or run.model_hash, r, run.version) for r in _REFINE
    )
    return record.fingerprint not in made


def completed(record: CaseRecord, run: Run) -> CaseRecord:
    """A record of the first release with the folder's model, and with its own classes' order."""
    if record.classes:
        return record
    names, classes = list(record.confidence), run.classes.mapping
    if len(names) == len(run.classes.foreground) and names != list(run.classes.names[1:]):
        classes = dict(zip(run.classes.foreground, names, strict=True))
    return replace(record, model=run.model_hash, classes=classes)


def complete_records(folder: Path, run: Run) -> None:
    """Before ``run.json`` changes, copy what it says into the records that rely on it."""
    for case in find_masks(folder):
        if (record := read_case_record(folder, case)) and not record.classes:
            write_case_record(folder, case, completed(record, run))

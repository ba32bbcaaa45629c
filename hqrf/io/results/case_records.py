"""What `predict` knows of each mask that it wrote.

A record is written under a hidden name before the case's files are replaced, and takes its own name
after them. So wherever a job dies, each file has a record that holds its hash.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

from hqrf.core import records
from hqrf.core.classes import Classes
from hqrf.core.errors import ConfigError, DataError, MachineError
from hqrf.core.flags import Flag
from hqrf.io.atomic import changing, remove
from hqrf.io.results.run import names_by_value, read_object
from hqrf.io.tables import write_json

RECORDS_FOLDER = "records"


@dataclass(frozen=True)
class CaseRecord:
    """Those of the first release end with `flags`.

    `fingerprint` stands for all that shaped the mask: a rerun with the same one has nothing to do.
    `confidence` goes by the name of a foreground class.
    """

    fingerprint: str
    confidence: Mapping[str, float]
    flags: tuple[Flag, ...] = ()
    files: Mapping[str, str] = field(default_factory=dict)
    """The hashes of the ``mask``, ``probabilities`` and ``uncertainty`` as written."""
    scan: Mapping[str, str] = field(default_factory=dict)
    """The hash of each channel's file."""
    model: str = ""
    classes: Mapping[int, str] = field(default_factory=dict)
    checks_off: Mapping[str, list[str]] = field(default_factory=dict)
    """The classes for which the model cannot raise a flag, by the flag's code."""
    renumbered: bool = False
    """Whether an earlier mask of this case gave a class another value."""
    trained_on: bool | None = None
    """Whether the model learned from this scan or its subject; `None` if that is unknown."""


def write_case_record(folder: Path, case: str, record: CaseRecord, *, ahead: bool = False) -> None:
    """Write a case's record; if `ahead`, that of files which are about to be published."""
    write_json(_path(folder, case, ahead), asdict(record))


def confirm_case_record(folder: Path, case: str) -> None:
    """Make the record that was written ahead the case's own."""
    with changing(_path(folder, case, False)), suppress(FileNotFoundError):  # by another job
        _path(folder, case, True).replace(_path(folder, case, False))


def read_case_record(folder: Path, case: str, *, ahead: bool = False) -> CaseRecord | None:
    """`None` if it is missing or damaged."""
    try:
        content = asdict(CaseRecord("", {}))
        del content["fingerprint"]
        content |= read_object(_path(folder, case, ahead))
        confidence, files, scan, off = (
            records.value(content, key, dict)
            for key in ("confidence", "files", "scan", "checks_off")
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
            checks_off={code: records.values(off, code, str) for code in off},
            renumbered=records.value(content, "renumbered", bool),
            trained_on=None if content["trained_on"] is None else bool(content["trained_on"]),
        )
    except MachineError:
        raise
    except (ValueError, DataError, ConfigError):
        return None


def remove_case_record(folder: Path, case: str) -> None:
    remove(_path(folder, case, ahead) for ahead in (True, False))


def _path(folder: Path, case: str, ahead: bool) -> Path:
    return folder / RECORDS_FOLDER / (f".{case}.next" if ahead else f"{case}.json")

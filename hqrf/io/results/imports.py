"""The folder that `import` fills.

<case>/<role>.nii.gz   the images
.import/<case>.json    a record per study, so that jobs which share the folder never conflict
cases.csv, skipped.csv gathered from the records
"""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

from filelock import FileLock

from hqrf.core.channels import ROLES
from hqrf.core.errors import DataError, MachineError
from hqrf.core.words import some_of
from hqrf.io.atomic import Staging, changing
from hqrf.io.cohorts.editing import merge_rows
from hqrf.io.cohorts.manifest import IMPORT_FLAGS_COLUMN, MANIFEST_FILE
from hqrf.io.guards import REPLACED_FOLDER, set_aside
from hqrf.io.images.formats import is_folder, visible_entries
from hqrf.io.images.hashing import file_hash
from hqrf.io.results.tables import write_table
from hqrf.io.tables import read_json, write_json

logger = logging.getLogger(__name__)

SKIPPED_FILE = "skipped.csv"
RESERVED_NAMES = (MANIFEST_FILE, SKIPPED_FILE, REPLACED_FOLDER)

_RECORDS = ".import"
_COLUMNS = ("subject", "field_strength_t", "echo_times_ms", "manufacturer", "stations")
_SKIPPED_COLUMNS = ("case", "series", "description", "echo_time_ms", "reason")


@dataclass(frozen=True)
class ImportRecord:
    """What became of a study. Until it is finished, it has no `fingerprint`."""

    key: str
    fingerprint: str = ""
    rows: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """The manifest's cells, by case."""
    skipped: Sequence[Sequence[str]] = ()
    """The rows of ``skipped.csv``, without the case."""
    sizes: Mapping[str, int] = field(default_factory=dict)
    """The bytes of each image file, by its path in the folder."""
    earlier: Sequence[str] = ()
    """The names of all cases that this study has ever made."""


def image_path(case: str, role: str) -> str:
    path = f"{case}/{role}.nii.gz"
    return f"./{path}" if path.startswith("~") else path  # or it would mean a home folder


def is_import_folder(folder: Path) -> bool:
    return is_folder(folder / _RECORDS)


def read_record(folder: Path, name: str) -> ImportRecord | None:
    """A study's record, or `None` if it is missing or damaged."""
    try:
        return ImportRecord(**read_json(folder / _RECORDS / f"{name}.json"))
    except MachineError:
        raise
    except (DataError, TypeError):
        return None


def read_records(folder: Path) -> Iterator[tuple[str, ImportRecord]]:
    for path in visible_entries(folder / _RECORDS) if is_import_folder(folder) else ():
        if record := read_record(folder, path.stem):
            yield path.stem, record


def write_record(folder: Path, name: str, record: ImportRecord) -> None:
    write_json(folder / _RECORDS / f"{name}.json", asdict(record), durable=False)


def is_intact(folder: Path, record: ImportRecord) -> bool:
    paths = {folder / path: size for path, size in record.sizes.items()}
    return all(path.is_file() and path.stat().st_size == size for path, size in paths.items())


def publish_images(folder: Path, staging: Staging, own: Sequence[str]) -> None:
    """Publish the staged images. Earlier ones are set aside first, so that two imports never mix.

    Only the images of the study's `own` earlier cases are replaced, as any other folder may hold
    another scan's labels.
    """
    cases = {path.parent for path in staging.hidden} | {folder / case for case in own}
    present = (case / f"{role}.nii.gz" for case in sorted(cases) for role in ROLES)
    differing = [
        path
        for path in filter(os.path.isfile, present)
        if path not in staging.hidden or file_hash(path) != file_hash(staging.hidden[path])
    ]
    if foreign := [path for path in differing if path.parent.name not in own]:
        name = foreign[0].relative_to(folder)
        raise DataError(f"{name} is in the way, and is not of this study. Move its folder.")
    for path in differing:
        set_aside(path, folder)
    if differing:
        names = some_of(sorted({path.parent.name for path in differing}))
        logger.warning("The earlier images of %s are in %s.", names, folder / REPLACED_FOLDER)
    for path in staging.hidden:
        staging.publish(path)


def publish_tables(folder: Path, ignored: Sequence[str]) -> None:
    """Update both tables from every job's records. `ignored` describes other files."""
    with changing(folder / _RECORDS):
        (folder / _RECORDS).mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / _RECORDS / ".lock").acquire()
    with lock:
        rows: dict[str, Mapping[str, str]] = {}
        earlier: list[str] = []
        skipped = [["", "", "", "", reason] for reason in ignored]
        for name, record in read_records(folder):
            rows |= record.rows
            skipped += ([name, *cells] for cells in record.skipped)
            earlier += record.earlier
        roles = [role for role in ROLES if any(role in cells for cells in rows.values())]
        columns = (*roles, *_COLUMNS, IMPORT_FLAGS_COLUMN)
        rows = {case: {c: cells.get(c, "") for c in columns} for case, cells in rows.items()}
        write_table(folder / SKIPPED_FILE, _SKIPPED_COLUMNS, skipped)
        if rows and (kept := merge_rows(folder / MANIFEST_FILE, rows, earlier).kept):
            logger.warning(
                "%s still lists %s, which you have edited and this import no longer makes.",
                *(folder / MANIFEST_FILE, some_of(kept)),
            )

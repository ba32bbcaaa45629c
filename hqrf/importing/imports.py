"""The folder that `import` fills.

<case>/<role>.nii.gz   the images
<case>/dicom_labels/   a mask per structure, if the study has labels
.import/<case>.json    a record per study, so that jobs which share the folder never conflict
cases.csv, skipped.csv gathered from the records
"""

import os
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
from filelock import SoftFileLease

from hqrf.core.arrays import Floats
from hqrf.core.case import SESSION_COLUMN
from hqrf.core.channels import ROLES
from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry
from hqrf.core.notices import warn
from hqrf.core.words import some_of
from hqrf.io.atomic import Staging, changing
from hqrf.io.guards import REPLACED_FOLDER, set_aside
from hqrf.io.images.formats import is_folder, structure_files, visible_entries
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.nifti import open_nifti
from hqrf.io.images.volumes import read_floats
from hqrf.io.result_files import write_table
from hqrf.io.tables import read_json, write_json
from hqrf.study.cohorts.editing import CellsByCase, merge_rows, read_written
from hqrf.study.cohorts.manifest import IMPORT_FLAGS_COLUMN, MANIFEST_FILE

SKIPPED_FILE = "skipped.csv"
LABELS_FOLDER = "dicom_labels"
RESERVED_NAMES = (MANIFEST_FILE, SKIPPED_FILE, REPLACED_FOLDER)

VERSION = 3
"""Raise it when the same files may give other images. Each study is then read once more."""
DAYS_COLUMN = "days_since_first_study"
COLUMNS = (
    *("subject", "field_strength_t", "echo_times_ms", "manufacturer", "stations"),
    *(IMPORT_FLAGS_COLUMN, SESSION_COLUMN, DAYS_COLUMN),
)

_RECORDS = ".import"

_SKIPPED_COLUMNS = ("case", "series", "description", "echo_time_ms", "reason")


@dataclass(frozen=True)
class ImportRecord:
    """The stored result of a study's import. `fingerprint` is empty until that is complete."""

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
    version: int = 1
    files: str = ""
    """A hash of the names, sizes and dates of the study's files."""
    missed: Mapping[str, str] = field(default_factory=dict)
    """Why each series that seems to be a Dixon image is left out, by its label."""
    is_outdated: bool = False
    """Whether an earlier release's result is kept, although today's would differ."""
    day: int | None = None
    """The study's date, as `datetime.date.toordinal` counts it."""
    cells: Mapping[str, str] = field(default_factory=dict)
    """Further cells for each of its cases, which do not depend on the images."""
    bids_names: Sequence[str] = ()
    """The names of the BIDS files that its images are from."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """By case, a digest of the labels that the export held."""


def image_path(case: str, role: str) -> str:
    return _in_case(case, f"{role}.nii.gz")


def labels_path(case: str) -> str:
    return _in_case(case, LABELS_FOLDER)


def _in_case(case: str, name: str) -> str:
    path = f"{case}/{name}"
    return f"./{path}" if path.startswith("~") else path  # or it would mean a home folder


def labels_in(folder: Path, case: str) -> list[Path]:
    """The masks that were imported for a case, as they are now."""
    return list(structure_files(folder / labels_path(case)).values())


def is_import_folder(folder: Path) -> bool:
    return is_folder(folder / _RECORDS)


def read_record(folder: Path, name: str) -> ImportRecord | None:
    """A study's record, or `None` if it is missing or damaged."""
    try:
        return ImportRecord(**read_json(folder / _RECORDS / f"{name}.json"))
    except (InputError, TypeError):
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


def holds(path: Path, volume: Floats, grid: Geometry) -> bool:
    """Whether an imported image has these values on this grid."""
    try:
        return np.allclose(read_floats(open_nifti(path), grid), volume, 1e-5, 0, equal_nan=True)
    except InputError:
        return False


def retire(folder: Path, name: str) -> None:
    """Set aside the images of a study that has been joined to another."""
    if (record := read_record(folder, name)) and (record.rows or record.skipped):
        publish_images(folder, Staging(), record.earlier)  # with no new images, all are set aside
        write_record(folder, name, ImportRecord(record.key, earlier=record.earlier))


def publish_images(folder: Path, staging: Staging, own: Sequence[str]) -> None:
    """Publish the staged images. Earlier ones are set aside first, so that two imports never mix.

    Only images in `own`, the cases that this study made before, may change. Any other case folder
    may hold labels that were drawn on another scan.
    """
    cases = {path.parent for path in staging.hidden} | {folder / case for case in own}
    present = (case / f"{role}.nii.gz" for case in sorted(cases) for role in ROLES)
    differing = [
        path
        for path in filter(os.path.isfile, present)
        if path not in staging.hidden or file_hash(path) != file_hash(staging.hidden[path])
    ]
    others = (path for path in differing if path.parent.name not in own)
    if foreign := [path for path in others if not _are_alike(path, staging.hidden.get(path))]:
        name = foreign[0].relative_to(folder)
        raise InputError(
            f"{name} is in the way: it was not imported from this study. If it is from another "
            "study of this patient, import both together. Otherwise move its folder."
        )
    changed = sorted({path.parent.name for path in differing if path.parent.name in own})
    drawn_on_them = [path for case in changed for path in labels_in(folder, case)]
    for path in (*differing, *drawn_on_them):
        set_aside(path, folder)
    if changed:
        kinds = "images and labels" if drawn_on_them else "images"
        warn(f"The earlier {kinds} of {some_of(changed)} are in {folder / REPLACED_FOLDER}.")
    staging.publish_all()


def _are_alike(path: Path, new: Path | None) -> bool:
    """Whether two images have the same voxels. Another machine may compress them differently."""
    image = open_nifti(new) if new else None
    return image is not None and holds(path, read_floats(image, image.geometry), image.geometry)


def publish_tables(folder: Path, ignored: Sequence[str]) -> CellsByCase:
    """Update both tables from all jobs' records. `ignored` lists the files outside any study."""
    with changing(folder / _RECORDS):
        # Unlike flock, a lease works on NFS without a lock daemon. It expires if its job dies.
        lock = SoftFileLease(folder / _RECORDS / ".lease").acquire()
    with lock:
        records = dict(read_records(folder))
        rows = _with_labels(_manifest_rows(records.values()), folder)
        earlier = [case for record in records.values() for case in record.earlier]
        skipped = [["", "", "", "", reason] for reason in ignored]
        skipped += ([name, *cells] for name, record in records.items() for cells in record.skipped)
        write_table(folder / SKIPPED_FILE, _SKIPPED_COLUMNS, skipped)
        if rows and (kept := merge_rows(folder / MANIFEST_FILE, rows, earlier).kept):
            warn(
                f"{folder / MANIFEST_FILE} still lists {some_of(kept)}, which you have edited and "
                "this import no longer makes."
            )
    return rows


def _manifest_rows(records: Collection[ImportRecord]) -> CellsByCase:
    days: defaultdict[str, set[int | None]] = defaultdict(set)
    for record in records:
        for cells in record.rows.values():
            days[cells["subject"]].add(record.day)
    rows = {
        case: {**cells, **_place_in_time(record.day, days[cells["subject"]]), **record.cells}
        for record in records
        for case, cells in record.rows.items()
    }
    roles = [role for role in ROLES if any(role in cells for cells in rows.values())]
    # No other cell is emptied: `init` may have filled in `labels`.
    return {case: dict.fromkeys((*roles, *COLUMNS), "") | cells for case, cells in rows.items()}


def _with_labels(rows: CellsByCase, folder: Path) -> CellsByCase:
    """Fill in the column ``labels`` for imported labels, and clear it where they are gone."""
    written, found = read_written(folder / MANIFEST_FILE), dict(rows)
    for case, cells in rows.items():
        if labels_in(folder, case):
            found[case] = {**cells, "labels": labels_path(case)}
        elif written.get(case, {}).get("labels") == labels_path(case):
            found[case] = {**cells, "labels": ""}
    return found


def _place_in_time(day: int | None, all_days: set[int | None]) -> dict[str, str]:
    """A study's session number, and its days since the subject's first study.

    Both are left out if any of the subject's studies has no date, as that one may be the first.
    """
    dated = sorted(filter(None, all_days))
    if day is None or None in all_days:
        return {}
    return {SESSION_COLUMN: str(dated.index(day) + 1), DAYS_COLUMN: str(day - dated[0])}

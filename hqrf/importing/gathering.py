"""The cases in a folder of scans, by the usual names of their files or by patterns."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import suppress
from pathlib import Path

from hqrf.core.case import NO_FILE, SPLITS, Case, case_name_problem
from hqrf.core.channels import DIXON_ROLES, FAT_FRACTION, fat_water
from hqrf.core.errors import InputError
from hqrf.core.notices import inform, warn
from hqrf.core.words import comparable, some_of
from hqrf.importing import bids_cases
from hqrf.importing.file_roles import LABELS
from hqrf.importing.layouts import CaseFile, match_layout, match_patterns
from hqrf.importing.listing import list_images
from hqrf.importing.sidecar_roles import sidecar_flags
from hqrf.importing.subjects import with_subjects
from hqrf.io.images.entries import Entry
from hqrf.io.images.formats import structure_files
from hqrf.io.images.volumes import read_geometry
from hqrf.io.scanner.bids import DERIVATIVES, NOT_RAW, BidsName, VisitTables
from hqrf.study.cohorts.manifest import IMPORT_FLAGS_COLUMN

_NOT_ANATOMY = ("dwi", "fmap", "func", "perf", "pet")  # BIDS's folders for other kinds of image
_USE_PATTERNS = (
    "Say which is which with patterns, as in --image 'fat={case}/f.nii.gz' "
    "--labels '{case}/organs.nii.gz'."
)


def find_cases(folder: Path, patterns: Mapping[str, str]) -> tuple[list[Case], tuple[str, ...]]:
    """The cases, with every kind of image that was found, and the channels to train on."""
    layout, found = _find(folder, patterns)
    columns = _columns(found, patterns)
    channels = [role for role in columns if role != FAT_FRACTION]
    if (pair := fat_water(channels)) and not set(patterns) - {LABELS}:
        channels = [channels[index] for index in pair]
    if not channels:
        raise InputError(f"cannot tell which images under {folder} are scans. {_USE_PATTERNS}")
    cases, incomplete, tables = [], [], VisitTables()
    for name, files in sorted(_by_case(found, folder).items()):
        if missing := [channel for channel in channels if channel not in files]:
            incomplete.append(f"{name} (no {', '.join(missing)})")
            continue
        images = tuple(files.get(column, NO_FILE) for column in columns)
        folders = map(str.lower, files[channels[0]].relative_to(folder).parts[:-1])
        split = next((word for word in folders if word in SPLITS), None)
        extra = bids_cases.table_cells(Entry(files[channels[0]]), tables, columns)
        if flags := sidecar_flags(files[channel] for channel in channels):
            extra[IMPORT_FLAGS_COLUMN] = " ".join(flags)
        cases.append(Case(name, images, columns, files.get(LABELS), split, extra=extra))
    if not cases:
        raise InputError(
            f"no case under {folder} has all of {', '.join(channels)}: {some_of(incomplete)}. "
            f"{_USE_PATTERNS}"
        )
    if any(file.role == LABELS for file in found) and not any(case.labels for case in cases):
        raise InputError(
            f"cannot tell which scans under {folder} the labels belong to: {some_of(incomplete)}. "
            f"{_USE_PATTERNS}"
        )
    example = [path for path in (*cases[0].images, cases[0].labels) if path and path != NO_FILE]
    inform(f"Layout: {layout}. Case {cases[0].name} is {_listed(example, folder)}.")
    if incomplete:
        warn(f"Left out, as they lack an image: {some_of(incomplete)}.")
    if flagged := [case.name for case in cases if IMPORT_FLAGS_COLUMN in case.extra]:
        warn(f"Flagged {some_of(flagged)}: see the column '{IMPORT_FLAGS_COLUMN}'.")
    if len(channels) == 1:
        _warn_of_shared_grids(cases)
    return with_subjects(cases, channels[0], folder), tuple(channels)


def find_labels(
    folder: Path, patterns: Mapping[str, str], cases: Sequence[Case]
) -> dict[str, Path]:
    """The label files under `folder`, by the name of the case whose folder or name they share."""
    names = {comparable(case.name): case.name for case in cases}
    for case in reversed(cases):  # the user may have renamed a case, but not its folder
        for case_folder in (path.parent for path in case.images if path.parent.parent == folder):
            names[comparable(case_folder.name)] = case.name
    _, found = _find(folder, patterns)
    labels = _by_case([file for file in found if file.role == LABELS], folder)
    paths = {comparable(name): files[LABELS] for name, files in labels.items()}
    if unused := [path for name, path in paths.items() if name not in names]:
        warn(f"Not used, as they belong to no case: {_listed(unused, folder)}.")
    return {names[name]: path for name, path in paths.items() if name in names}


def _warn_of_shared_grids(cases: Sequence[Case]) -> None:
    """Warn of cases that may be channels of one scan, as two scans seldom share a grid."""
    grids: defaultdict[object, list[str]] = defaultdict(list)
    for case in cases:
        with suppress(InputError):  # `check` lists the files that cannot be read
            grid = read_geometry(case.images[0])
            grids[grid.shape, (grid.affine.round(2) + 0).tobytes()].append(case.name)
    if shared := [" and ".join(names[:4]) for names in grids.values() if len(names) > 1]:
        warn(
            f"Made separate cases of files on one grid: {some_of(shared, 3)}. Are they channels of "
            f"one scan? {_USE_PATTERNS}"
        )


def _find(folder: Path, patterns: Mapping[str, str]) -> tuple[str, list[CaseFile]]:
    """The layout's name, and the files. Roles without a pattern are found by their usual names."""
    images = list_images(folder)
    if not images:
        raise InputError(
            f"{folder} holds no NIfTI, Analyze, NRRD or MetaImage file, and no folder of DICOM."
        )
    found = match_patterns(images, folder, patterns)
    matched = {file.path for file in found}
    derived = _beside_bids_anatomy(images, folder)
    images = [path for path in images if path.parent not in matched and path not in derived]
    layout, usual = match_layout([path for path in images if path not in matched], folder)
    has_scan_patterns = bool(set(patterns) - {LABELS})
    if not has_scan_patterns:
        found += [file for file in usual if file.role != LABELS]
    if LABELS not in patterns:
        found += [file for file in usual if file.role == LABELS]
    if derived:
        found = _with_derived_labels(found, derived, folder, has_pattern=LABELS in patterns)
    if unused := sorted(set(images) - {file.path for file in found}):
        warn(
            f"Not used, as their names do not say what they are: {_listed(unused, folder)}. "
            f"{_USE_PATTERNS}"
        )
    return "your patterns" if has_scan_patterns else layout, found


def _beside_bids_anatomy(images: Sequence[Path], folder: Path) -> set[Path]:
    """The derived and the non-anatomical images, if `folder` is a BIDS data set."""
    tops = {path: path.relative_to(folder).parts[0] for path in images}
    raw = [
        path for path, top in tops.items() if top.startswith("sub-") and BidsName.parse(path.name)
    ]
    others = {path for path, top in tops.items() if raw and top in NOT_RAW}
    if any(path.parent.name == "anat" for path in raw):
        others |= {path for path in raw if path.parent.name in _NOT_ANATOMY}
    return others


def _with_derived_labels(
    found: Sequence[CaseFile], derived: Set[Path], folder: Path, *, has_pattern: bool
) -> list[CaseFile]:
    """Give each case the derived labels of its subject and session. A pattern picks among them."""
    picked = [file.path for file in found if file.role == LABELS and file.path in derived]
    kept = [file for file in found if file.role != LABELS or file.path not in derived]
    if not has_pattern:
        picked = bids_cases.derived_labels(
            p for p in derived if p.is_relative_to(folder / DERIVATIVES)
        )
    scanned = [file for file in kept if file.role != LABELS]
    dixon = [file for file in scanned if file.role in DIXON_ROLES]
    scans = defaultdict(list)
    for file in dixon or scanned:
        if name := BidsName.parse(file.path.name):
            scans[file.case].append(name)
    for case, paths in bids_cases.labels_by_case(scans, picked).items():
        if len(paths) > 1:
            first = next(iter(structure_files(paths[0]).values()), paths[0]).relative_to(folder)
            example = re.sub(r"sub-[^_/]+(_ses-[^_/]+)?_", "{case}_", first.as_posix())
            example = re.sub(r"((?<=/)(sub|ses)-|(?<=_label-))[^_/]+", "*", example)
            raise InputError(
                f"case {case} has several label files: {_listed(paths, folder)}. Choose with a "
                f"pattern, as in --labels '{example}'."
            )
        kept.append(CaseFile(paths[0], case, LABELS))
    return kept


def _columns(found: Sequence[CaseFile], patterns: Mapping[str, str]) -> tuple[str, ...]:
    roles = {file.role for file in found} - {LABELS}
    order = [*patterns, "fat", "water", *sorted(roles)]
    return tuple(role for role in dict.fromkeys(order) if role in roles)


def _by_case(found: Sequence[CaseFile], folder: Path) -> dict[str, dict[str, Path]]:
    """The paths by case, and then by role."""
    cases: defaultdict[str, dict[str, Path]] = defaultdict(dict)
    spellings: dict[str, str] = {}
    for file in found:
        name = spellings.setdefault(comparable(file.case), file.case)
        if fault := case_name_problem(name):
            raise InputError(f"{file.path}: the case name {name!r} {fault}. Rename it.")
        other = cases[name].setdefault(file.role, file.path)
        if other != file.path:
            raise InputError(
                f"cannot tell which file under {folder} is the {file.role} of case {name}: "
                f"{_listed([other, file.path], folder)}. {_USE_PATTERNS}"
            )
    return cases


def _listed(paths: Iterable[Path], folder: Path) -> str:
    return some_of([str(path.relative_to(folder)) for path in paths])

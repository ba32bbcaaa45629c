"""Recognising scans that a cohort already holds, by their voxels.

An export gets new UIDs when it is pseudonymised, and a copy of a cohort may lack its records.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import suppress
from pathlib import Path

from hqrf.core.channels import ROLES
from hqrf.core.errors import InputError
from hqrf.core.parallel import each
from hqrf.importing.imports import image_path, read_records
from hqrf.importing.naming import NamedStudy
from hqrf.importing.visits import day_of
from hqrf.io.images.digests import voxel_digest
from hqrf.io.images.formats import is_folder, visible_entries
from hqrf.io.images.volumes import read_geometry, read_map
from hqrf.io.scanner.index import Study
from hqrf.study.cohorts.cases import read_cases
from hqrf.study.cohorts.manifest import MANIFEST_FILE


def earlier_names(
    folder: Path,
    subjects: Mapping[Study, str],
    absorbed: Set[str],
    is_imported: Callable[[NamedStudy], bool],
) -> dict[str, str]:
    """The name that each study already has in the cohort, by its key.

    A study without a record takes over one of its subject's names if the images under that name are
    the same. The name must have no record, or belong to a study of the same day that is not in the
    export. `absorbed` has the keys of the studies that were joined to others.
    """
    records = dict(read_records(folder))
    names = {record.key: name for name, record in records.items()}
    keys = {study.key for study in subjects} | absorbed
    days = {name: one.day for name, one in records.items() if one.rows and one.key not in keys}
    recorded = {case for record in records.values() for case in record.earlier}
    lost = {re.sub(r"_station\d+$", "", c) for c in _cases_in(folder) if c not in recorded}

    def find(study: Study) -> str | None:
        subject, day = subjects[study], day_of(study)
        free = [*sorted(lost), *(name for name in days if days[name] == day)]
        own = (name for name in free if name == subject or name.startswith(f"{subject}_"))
        return next((name for name in own if is_imported(NamedStudy(name, subject, study))), None)

    new = [study for study in subjects if study.key not in names] if lost or days else []
    owners = {name: key for key, name in names.items()}
    found = zip(each(find, new, "studies"), new, strict=True)
    owners |= {name: study.key for name, study in found if name}
    return {key: name for name, key in owners.items()}


def repeated_scans(folder: Path, new: Set[str]) -> Iterator[list[str]]:
    """The groups of the manifest's cases that have the same image and include a `new` case."""
    on_grid: defaultdict[object, dict[str, Path]] = defaultdict(dict)
    for case, path in _listed_images(folder).items() if new else ():
        with suppress(InputError):
            grid = read_geometry(path)
            on_grid[grid.shape, *grid.affine[:3, 3].round()][case] = path
    for paths in on_grid.values():
        by_digest = defaultdict(list)
        for case, path in paths.items() if len(paths) > 1 and paths.keys() & new else ():
            with suppress(InputError):
                grid = read_geometry(path)
                by_digest[voxel_digest(read_map(path, grid), grid)].append(case)
        yield from (cases for cases in by_digest.values() if len(cases) > 1 and new & {*cases})


def _cases_in(folder: Path) -> Iterator[str]:
    for path in visible_entries(folder) if is_folder(folder) else ():
        if any((folder / image_path(path.name, role)).is_file() for role in ROLES):
            yield path.name


def _listed_images(folder: Path) -> dict[str, Path]:
    with suppress(InputError):
        return {c.name: c.images[0] for c in read_cases(folder / MANIFEST_FILE).cases if c.images}
    return {}

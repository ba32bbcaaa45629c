"""Scans that a cohort holds already, although no record of their study says so.

An export gets new UIDs when it is pseudonymised, and a copy of a cohort may lack its records.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Set
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from hqrf.core.channels import ROLES
from hqrf.core.errors import InputError
from hqrf.core.parallel import each
from hqrf.importing.imports import ImportRecord, image_path
from hqrf.importing.naming import NamedStudy
from hqrf.importing.visits import day_of
from hqrf.io.images.digests import voxel_digest
from hqrf.io.images.formats import is_folder, visible_entries
from hqrf.io.images.volumes import read_geometry, read_map
from hqrf.io.scanner.index import Study
from hqrf.study.cohorts.cases import read_cases
from hqrf.study.cohorts.manifest import MANIFEST_FILE


@dataclass(frozen=True)
class Unclaimed:
    """The names in a cohort that no study of an export has by its key, with any record of each."""

    records: Mapping[str, ImportRecord | None]

    @classmethod
    def of(cls, folder: Path, records: Mapping[str, ImportRecord], keys: Collection[str]) -> Self:
        recorded = {case for record in records.values() for case in record.earlier}
        lost = (case for case in _cases_in(folder) if case not in recorded)
        others = {name: r for name, r in records.items() if r.rows and r.key not in keys}
        return cls(dict.fromkeys(re.sub(r"_station\d+$", "", case) for case in lost) | others)

    def names_for(
        self, subjects: Mapping[Study, str], is_imported: Callable[[NamedStudy], bool]
    ) -> dict[str, str]:
        """By a new study's key, the name of its subject's under which its images are there."""

        def find(study: Study) -> str | None:
            subject = subjects[study]
            names = (
                name
                for name, record in self.records.items()
                if f"{name}_".startswith(f"{subject}_")
                and (record is None or record.day == day_of(study))
            )
            return next((n for n in names if is_imported(NamedStudy(n, subject, study))), None)

        studies = list(subjects) if self.records else []
        found = zip(each(find, studies, "studies"), studies, strict=True)
        keys = {name: study.key for name, study in found if name}  # one study for each name
        return {key: name for name, key in keys.items()}


def repeated_scans(folder: Path, new: Set[str]) -> Iterator[list[str]]:
    """The groups of listed cases, each with one of the `new` ones, that have the same image."""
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

"""From a scanner's or an archive's export to a folder of cases."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hqrf.core.batch import each_case
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.notices import Result, warn, with_notices
from hqrf.core.parallel import workers
from hqrf.core.words import comparable, suggestion
from hqrf.importing import imports, notices, visits
from hqrf.importing.bids_cases import ImportCells
from hqrf.importing.known_scans import earlier_names
from hqrf.importing.naming import name_studies, subjects_of
from hqrf.importing.roles import Rules
from hqrf.importing.study import Importer
from hqrf.io.images.formats import is_folder
from hqrf.io.scanner.index import ExportIndex, export_path, indexing
from hqrf.study.cases import shard_slice
from hqrf.study.cohorts.editing import CellsByCase
from hqrf.study.cohorts.manifest import IMPORT_FLAGS_COLUMN, MANIFEST_FILE

_STATIONS = ("join", "apart")
_STUDY_BYTES = 1e9  # a whole body's stations, and their join


@dataclass(frozen=True)
class Imports(Result):
    """The result of an import: a description of each case, and its flag codes.

    `up_to_date` names the cases that were imported already, and `unused` the studies without a
    series to import. `failures` is keyed by case, or by path for a file whose study is unknown.
    """

    manifest_file: Path
    skipped_file: Path
    cases: Mapping[str, str]
    flags: Mapping[str, tuple[str, ...]]
    failures: Mapping[str, str]
    up_to_date: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()
    skipped: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Why each series was left out, in words, by the name of its study."""


@with_notices
def import_scans(
    source: str | Path,
    output: str | Path,
    *,
    roles: Mapping[str, str] | None = None,
    series: Sequence[str] = (),
    stations: str = "join",
    join_studies: bool = False,
    redo: Sequence[str] = (),
    dry_run: bool = False,
    shard: str | None = None,
    jobs: int | None = None,
) -> Imports:
    """Write ``output/<case>/<role>.nii.gz`` for each study in the folder or zip archive `source`.

    A study's DICOM labels become ``dicom_labels/<structure>.nii.gz`` there.

    `roles` maps a pattern to a role, or to ``"skip"``. `series` keeps only the series that match
    one of its patterns. A pattern is a series number or description as in ``skipped.csv``, with
    ``*`` as a wildcard; the prefix ``CASE/`` limits it to that case. `stations` is ``"join"`` or
    ``"apart"``. `join_studies` merges a patient's studies that start within an hour of each other.
    The cases that match a pattern of `redo` are imported again, even if they are up to date.
    """
    source, folder = export_path(source), Path(output).absolute()
    share = shard_slice(shard)
    rules = Rules.of(roles or {}, _as_tuple(series))
    if stations not in _STATIONS:
        raise ConfigError(f"stations cannot be '{stations}'. {suggestion(stations, _STATIONS)}")
    reserved = _check_output(source, folder)
    with workers(jobs), indexing(source) as index:
        absorbed = visits.join_close_studies(index) if join_studies else set()
        _refuse_empty(index, source)
        apart, cells = stations == "apart", ImportCells.of(index, folder)
        importer = Importer(index, folder, rules, cells, _as_tuple(redo), apart, dry_run)
        subjects = subjects_of(index.studies.values(), source.name.removesuffix(".zip"))
        earlier = earlier_names(folder, subjects, absorbed, importer.is_imported)
        studies = name_studies(subjects, earlier, reserved)
        importer = replace(importer, names=frozenset(comparable(one.name) for one in studies))
        outcomes, failures = each_case(importer, studies[share], "import", _STUDY_BYTES)
    rows = {case: row for one in outcomes.values() for case, row in one.record.rows.items()}
    ignored = [f"{count} file(s): {reason}" for reason, count in index.ignored.items()]
    if index.damaged:
        ignored.append(f"{len(index.damaged)} file(s): unreadable")
    cohort: CellsByCase = rows
    if not dry_run:
        for key in absorbed & earlier.keys():
            imports.retire(folder, earlier[key])
        cohort = imports.publish_tables(folder, ignored)
        for warning in notices.of_repeated_scans(folder, outcomes):
            warn(warning)
    for warning in notices.of_import(index, studies, outcomes, cohort):
        warn(warning)
    return Imports(
        folder / MANIFEST_FILE,
        folder / imports.SKIPPED_FILE,
        cases={name: words for one in outcomes.values() for name, words in one.cases.items()},
        flags={case: tuple(row.get(IMPORT_FLAGS_COLUMN, "").split()) for case, row in rows.items()},
        failures=index.damaged | failures,
        up_to_date=tuple(
            name for one in outcomes.values() if one.was_current for name in one.cases
        ),
        unused=tuple(name for name, outcome in outcomes.items() if not outcome.cases),
        skipped={name: notices.skipped_series(one.record) for name, one in outcomes.items()},
    )


def _as_tuple(patterns: Sequence[str]) -> tuple[str, ...]:
    return (patterns,) if isinstance(patterns, str) else tuple(patterns)


def _check_output(source: Path, folder: Path) -> list[str]:
    """Refuse an output inside the source, and return the names that no case may have."""
    inner, outer = Path(os.path.realpath(source)), Path(os.path.realpath(folder))
    if outer.is_relative_to(inner):
        raise ConfigError(
            f"{folder} lies in the source, which is never written to. Choose another."
        )
    if os.path.lexists(folder) and not is_folder(folder):
        raise ConfigError(f"{folder} is a file; expected a folder.")
    above = inner.relative_to(outer).parts[:1] if inner.is_relative_to(outer) else ()
    return [*imports.RESERVED_NAMES, *above]


def _refuse_empty(index: ExportIndex, source: Path) -> None:
    if not index.studies:
        found = [f"{count} are {reason}" for reason, count in index.ignored.items()]
        others = f" Of its files, {'; '.join(found)}." if found else ""
        raise InputError(f"{source} holds no scan that can be read.{others}")

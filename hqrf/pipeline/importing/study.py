"""One study, from its files to its case's images and record."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.channels import ROLES
from hqrf.core.classes import smallest_type
from hqrf.core.errors import DataError, MachineError
from hqrf.core.flags import Flag, codes
from hqrf.core.geometry import Geometry
from hqrf.imaging.stitching import Layout
from hqrf.io.atomic import Staging
from hqrf.io.cohorts.manifest import IMPORT_FLAGS_COLUMN
from hqrf.io.images.entries import Entry
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.series import Series
from hqrf.io.results import imports
from hqrf.io.results.imports import ImportRecord
from hqrf.io.scanner.index import ExportIndex
from hqrf.io.store.cache import key_of
from hqrf.pipeline.importing.joining import StationJoiner
from hqrf.pipeline.importing.naming import NamedStudy
from hqrf.pipeline.importing.roles import RoleAssignment, Rules, assign_roles
from hqrf.pipeline.importing.stations import Acquisition, find_stations, lay_out

logger = logging.getLogger(__name__)

# Changing this, or the `repr` of `Rules`, changes every stored fingerprint, so that every study is
# imported again. Do so only if the same files would now give other images.
_IMPORT_VERSION = "0.1.0"
_UNREADABLE_FILE = Flag.of("unreadable_file")


@dataclass(frozen=True, slots=True)
class Outcome:
    """A study's cases by name, each with a description and the codes of its flags."""

    cases: dict[str, tuple[str, tuple[str, ...]]]
    was_current: bool = False


@dataclass(frozen=True)
class _PlannedCase:
    """A case: all of a study's stations, or the one at `place`."""

    name: str
    stations: Sequence[Acquisition]
    grid: Geometry
    place: int | None

    @property
    def roles(self) -> list[str]:
        return [role for role in ROLES if role in self.stations[0].images]

    def __str__(self) -> str:
        joined = f"{len(self.stations)} stations, " if len(self.stations) > 1 else ""
        return f"{', '.join(self.roles)}; {joined}{self.grid}"


@dataclass(frozen=True)
class Importer:
    """Imports studies into `folder`. With `apart`, each station becomes a case of its own."""

    index: ExportIndex
    folder: Path
    rules: Rules
    names: frozenset[str]
    apart: bool
    dry_run: bool

    def __call__(self, named: NamedStudy) -> Outcome:
        """Import a study unless it is up to date. One that fails keeps its earlier images."""
        entries = self.index.entries(named.study)
        rules = self.rules.for_case(named.name, self.names)
        fingerprint = key_of(_IMPORT_VERSION, rules, self.apart, self.index.fingerprint(entries))
        record = imports.read_record(self.folder, named.name) or ImportRecord(named.study.key)
        is_current = record.fingerprint == fingerprint and imports.is_intact(self.folder, record)
        if is_current and not self.dry_run:
            return _outcome(record, was_current=True)
        assignment = RoleAssignment()
        series: list[Series] = []
        try:
            series = self.index.series(entries)
            assign_roles(series, rules, assignment)
            layout, stations = None, find_stations(assignment)
            if stations:
                layout, stations = lay_out(stations, to_join=not self.apart)
            planned = list(self._plan(named.name, layout, stations))
            record = replace(record, skipped=_skipped(series, assignment, entries))
            if self.dry_run:
                return Outcome({case.name: (str(case), ()) for case in planned})
            study_flags = [_UNREADABLE_FILE] if self.index.has_damaged_neighbour(entries) else []
            if layout:
                joiner = StationJoiner.read(layout, stations)
                record = self._write(named, record, joiner, planned, study_flags)
            record = replace(record, fingerprint=fingerprint)
            imports.write_record(self.folder, named.name, record)
            return _outcome(record)
        except (MachineError, MemoryError):
            raise
        except DataError as error:
            cause = str(error)
        except Exception as error:  # one odd study must not end a batch of thousands
            logger.debug("case %s", named.name, exc_info=True)
            cause = f"hqrf itself failed on it ({type(error).__name__}). Please report this."
        if not self.dry_run:
            rows = [("", "", "", _without_paths(cause, entries))]
            rows += _skipped(series, assignment, entries, has_failed=True)
            record = replace(record, fingerprint="", skipped=rows)
            imports.write_record(self.folder, named.name, record)
        raise DataError(f"{cause} Its earlier images are kept." if record.rows else cause)

    def _plan(
        self, name: str, layout: Layout | None, stations: Sequence[Acquisition]
    ) -> Iterator[_PlannedCase]:
        if len(stations) == 1:
            yield _PlannedCase(name, stations, stations[0].grid, 0)
        elif self.apart:  # from the head down
            for number, place in enumerate(reversed(range(len(stations))), start=1):
                station = stations[place]
                yield _PlannedCase(f"{name}_station{number}", [station], station.grid, place)
        elif layout:
            yield _PlannedCase(name, stations, layout.grid, None)

    def _write(
        self,
        named: NamedStudy,
        record: ImportRecord,
        joiner: StationJoiner,
        planned: Sequence[_PlannedCase],
        study_flags: Sequence[Flag],
    ) -> ImportRecord:
        rows, swaps = {}, joiner.swaps()
        with Staging() as staging:
            for case in planned:
                if case.place is None:
                    volumes, flags = joiner.join()
                else:
                    volumes, flags = ((r, joiner.volume(case.place, r)) for r in case.roles), []
                flags += (flag for place, flag in swaps.items() if case.place in (None, place))
                flags += [*study_flags, *_missing_channel_flags(case)]
                for flag in flags:
                    logger.warning("case %s: %s", case.name, flag.message)
                for role, volume in volumes:
                    path = self.folder / imports.image_path(case.name, role)
                    write_volume(path, _as_integers_if_whole(volume), case.grid, staging.writing)
                rows[case.name] = _row(case, named.subject, flags)
            sizes = {
                path.relative_to(self.folder).as_posix(): hidden.stat().st_size
                for path, hidden in staging.hidden.items()
            }
            imports.write_record(self.folder, named.name, replace(record, fingerprint=""))
            imports.publish_images(self.folder, staging, record.earlier)
        return replace(record, rows=rows, sizes=sizes, earlier=sorted({*record.earlier, *rows}))


def _outcome(record: ImportRecord, *, was_current: bool = False) -> Outcome:
    cases = {
        case: (", ".join(r for r in ROLES if r in row), tuple(row[IMPORT_FLAGS_COLUMN].split()))
        for case, row in record.rows.items()
    }
    return Outcome(cases, was_current)


def _missing_channel_flags(case: _PlannedCase) -> Iterator[Flag]:
    if not any({*pair} <= {*case.roles} for pair in (ROLES[:2], ROLES[2:4])):
        yield Flag.of("missing_channel", f"It has {' and '.join(case.roles)} only.")


def _as_integers_if_whole(volume: Floats) -> Array:
    """The volume in an integer type, if that loses nothing."""
    low, high = float(volume.min()), float(volume.max())
    if -(2**15) <= low <= high < 2**16:
        whole = volume.astype(smallest_type(min(int(low), 0), max(int(high), 256)))
        if np.array_equal(whole, volume):
            return whole
    return volume


def _row(case: _PlannedCase, subject: str, flags: Iterable[Flag]) -> dict[str, str]:
    protocols = [s.protocol for station in case.stations for s in station.series.values()]
    images = [image for station in case.stations for image in station.images.values()]

    def listed(numbers: Iterable[float | None]) -> str:
        return " ".join(f"{number:g}" for number in sorted(set(filter(None, numbers))))

    return {role: imports.image_path(case.name, role) for role in case.roles} | {
        "subject": subject,
        "field_strength_t": listed(protocol.field_t for protocol in protocols),
        "echo_times_ms": listed(protocol.echo_ms for protocol in protocols),
        "manufacturer": protocols[0].manufacturer,
        "stations": str(len(case.stations)),
        IMPORT_FLAGS_COLUMN: codes([*flags, *(d for i in images for d in i.geometry.doubts)]),
    }


def _skipped(
    study: Sequence[Series],
    assignment: RoleAssignment,
    entries: Sequence[Entry],
    has_failed: bool = False,
) -> list[tuple[str, str, str, str]]:
    """The rows of ``skipped.csv``. A failed study lists all series, for the user to choose from."""

    def row(series: Series) -> tuple[str, str, str, str]:
        role = f"is {assignment.roles[series]}, but " if series in assignment.roles else ""
        reason = assignment.reasons.get(series) or f"{role}its case has failed"
        description, echo_ms = series.protocol.description, series.protocol.echo_ms
        return series.label, description, str(echo_ms or ""), _without_paths(reason, entries)

    return [row(series) for series in study if has_failed or series in assignment.reasons]


def _without_paths(message: str, entries: Sequence[Entry]) -> str:
    """The message without the paths of these files, which often hold a patient's name."""
    if "/" in message or "\\" in message:
        paths = {text for entry in entries for text in (str(entry), str(entry.path))}
        paths |= {
            str(entry).removesuffix(".gz").removesuffix(".nii") + ".json" for entry in entries
        }
        for path in sorted(paths, key=len, reverse=True):
            message = message.replace(path, "one of its files")
    return message

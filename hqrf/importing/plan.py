"""The cases that a study's series give, with their images and their cells in the manifest."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

from hqrf.core.arrays import Floats
from hqrf.core.channels import ROLES
from hqrf.core.flags import Flag, codes
from hqrf.core.geometry import Geometry
from hqrf.imaging.stitching import Layout
from hqrf.importing import imports
from hqrf.importing.joining import StationJoiner
from hqrf.importing.roles import RoleAssignment
from hqrf.importing.stations import Acquisition, find_stations, lay_out
from hqrf.io.images.series import Series
from hqrf.study.cohorts.manifest import IMPORT_FLAGS_COLUMN


@dataclass(frozen=True)
class PlannedCase:
    """A case: all of a study's stations joined, or only the station with the index `place`."""

    name: str
    stations: Sequence[Acquisition]
    grid: Geometry
    place: int | None

    @property
    def roles(self) -> list[str]:
        return [role for role in ROLES if role in self.stations[0].images]

    @property
    def paths(self) -> dict[str, str]:
        return {role: imports.image_path(self.name, role) for role in self.roles}

    def __str__(self) -> str:
        joined = f"{len(self.stations)} stations, " if len(self.stations) > 1 else ""
        return f"{', '.join(self.roles)}; {joined}{self.grid}"


@dataclass(frozen=True)
class CaseContent:
    """A case's volumes by role, each computed when it is reached, and its flags."""

    case: PlannedCase
    volumes: Iterator[tuple[str, Floats]]
    flags: list[Flag]

    def row(self, subject: str) -> dict[str, str]:
        stations = self.case.stations
        protocols = [s.protocol for station in stations for s in station.series.values()]
        doubts = (d for s in stations for image in s.images.values() for d in image.geometry.doubts)

        def listed(numbers: Iterable[float | None]) -> str:
            return " ".join(f"{number:g}" for number in sorted(set(filter(None, numbers))))

        return self.case.paths | {
            "subject": subject,
            "field_strength_t": listed(protocol.field_t for protocol in protocols),
            "echo_times_ms": listed(protocol.echo_ms for protocol in protocols),
            "manufacturer": protocols[0].manufacturer,
            "stations": str(len(stations)),
            IMPORT_FLAGS_COLUMN: codes([*self.flags, *doubts]),
        }


@dataclass(frozen=True)
class StudyPlan:
    """The cases that a study will give, planned from its headers alone. There may be none."""

    cases: Sequence[PlannedCase] = ()
    layout: Layout | None = None
    stations: Sequence[Acquisition] = ()
    flags: Sequence[Flag] = ()
    """The flags that apply to all of its cases."""

    @classmethod
    def of(
        cls, name: str, assignment: RoleAssignment, flags: Sequence[Flag], *, apart: bool
    ) -> Self:
        """With `apart`, each station becomes a case of its own, numbered from the head down."""
        if not (stations := find_stations(assignment)):
            return cls()
        layout, stations = lay_out(stations, to_join=not apart)
        if len(stations) == 1:
            cases = [PlannedCase(name, stations, stations[0].grid, 0)]
        elif apart:
            cases = [
                PlannedCase(f"{name}_station{len(stations) - place}", [one], one.grid, place)
                for place, one in reversed(list(enumerate(stations)))
            ]
        else:
            cases = [PlannedCase(name, stations, layout.grid, None)]
        return cls(cases, layout, stations, flags)

    @property
    def series(self) -> list[Series]:
        return [series for station in self.stations for series in station.series.values()]

    @property
    def bids_names(self) -> list[str]:
        return [series.bids_name for series in self.series if series.bids_name]

    def contents(self) -> Iterator[CaseContent]:
        """Read the voxels. A case's volumes must be used before the next case is asked for."""
        if self.layout is None:
            return
        joiner = StationJoiner.read(self.layout, self.stations)
        swaps = joiner.swaps()
        for case in self.cases:
            if case.place is None:
                volumes, flags = joiner.join()
            else:
                volumes, flags = ((r, joiner.volume(case.place, r)) for r in case.roles), []
            flags += (flag for place, flag in swaps.items() if case.place in (None, place))
            yield CaseContent(case, volumes, [*flags, *self.flags, *_missing_channel_flags(case)])


def _missing_channel_flags(case: PlannedCase) -> Iterator[Flag]:
    if not any({*pair} <= {*case.roles} for pair in (ROLES[:2], ROLES[2:4])):
        yield Flag.of("missing_channel", f"It has {' and '.join(case.roles)} only.")

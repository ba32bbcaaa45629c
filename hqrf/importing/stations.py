"""From series with roles to stations: paired by their grids, and checked for repeats and gaps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from hqrf.core.channels import FAT_FRACTION, ROLES
from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry
from hqrf.imaging.stitching import Layout, is_one_grid
from hqrf.importing.roles import RoleAssignment, without_partner
from hqrf.io.images.series import Series
from hqrf.io.images.stored import StoredImage

_PAIRS = (("fat", "water"), ("inphase", "opposed"))
_MAX_OVERLAP = 0.7  # of the shorter station; more is a repeat
_MIN_TILT_COSINE = np.cos(np.radians(25))
_MAX_RATIO = 2.5  # the ratio of two stations' voxel edges, or of their repetition times
_CHOOSE = "Choose with --series, or leave one out with --role skip=SERIES."


@dataclass
class Acquisition:
    """The images of one station, by role."""

    grid: Geometry
    series: dict[str, Series] = field(default_factory=dict)
    images: dict[str, StoredImage] = field(default_factory=dict)

    def __str__(self) -> str:
        return _named(self.first)

    @property
    def first(self) -> Series:
        return next(iter(self.series.values()))


def find_stations(assignment: RoleAssignment) -> list[Acquisition]:
    """Group the series into stations with the same roles. The rest are marked as skipped."""
    main = _main_roles(assignment)
    stations: list[Acquisition] = []
    for series in assignment.with_role(*main):
        role, image = assignment.roles[series], series.image(False)
        station = next((one for one in stations if is_one_grid(image.geometry, one.grid)), None)
        if station is None:
            stations.append(station := Acquisition(image.geometry))
        if role in station.series:
            both = f"{_named(station.series[role])} and {_named(series)}"
            raise InputError(f"{both} are both {role}, at one place. {_CHOOSE}")
        if station.series and not assignment.are_one_acquisition(series, station.first):
            raise InputError(
                f"{station} and {_named(series)} do not seem to be of one acquisition. If they "
                f"are, say so with --role {role}={series.label}."
            )
        station.series[role], station.images[role] = series, image
    for station in stations:
        if missing := [role for role in main if role not in station.series]:
            raise InputError(
                f"{station}, of {station.grid}, has no {missing[0]} image on its grid. Is a series "
                "or a slice missing? To leave it out, use --role skip=SERIES."
            )
    for role in (role for role in ROLES if role not in main):
        _add_role(role, stations, assignment)
    return stations


def lay_out(stations: Sequence[Acquisition], *, to_join: bool) -> tuple[Layout, list[Acquisition]]:
    """The layout, and the stations in its order. With `to_join`, they must be contiguous."""
    layout = Layout.of([station.grid for station in stations])
    by_grid = {station.grid: station for station in stations}
    for first, second in pairwise(layout.stations if to_join else ()):
        one, other = by_grid[first.grid], by_grid[second.grid]
        overlap_mm = layout.overlap_mm(first, second)
        sizes = [(s.grid.shape[s.axis], s.grid.spacing_mm[s.axis]) for s in (first, second)]
        apart = "--stations apart keeps them as separate cases."
        if overlap_mm > _MAX_OVERLAP * min(count * step for count, step in sizes):
            raise InputError(f"{one} and {other} show the same part of the body. {_CHOOSE}")
        if not _are_alike(one, other):
            raise InputError(f"{one} and {other} are too unlike to be stations. {_CHOOSE} {apart}")
        if overlap_mm < -0.5 * min(step for _, step in sizes) or not layout.seam(first, second):
            size = f" of {-overlap_mm:.3g} mm" if overlap_mm < 0 else ""
            raise InputError(
                f"there is a gap{size} between {one} and {other}. Is a station missing? {apart}"
            )
    return layout, [by_grid[station.grid] for station in layout.stations]


def _named(series: Series) -> str:
    description = series.protocol.description
    return f"series {series.label} ('{description}')" if description else f"series {series.label}"


def _main_roles(assignment: RoleAssignment) -> tuple[str, ...]:
    """The roles that every station must have: a Dixon pair, or else one certain role."""
    for pair in _PAIRS:
        if all(map(assignment.with_role, pair)):
            return pair
    for series in assignment.with_role(*_PAIRS[1]):
        if series not in assignment.stated:
            assignment.skip(series, without_partner(assignment.roles[series]))
    return tuple(role for role in ROLES[:4] if assignment.with_role(role))[:1]


def _add_role(role: str, stations: Sequence[Acquisition], assignment: RoleAssignment) -> None:
    """Give the stations a further role, if each of them has exactly one such image."""
    images = {}
    for series in assignment.with_role(role):
        try:
            images[series] = series.image(role == FAT_FRACTION)
        except InputError as error:
            assignment.skip(series, f"is {role}, but {error}")
    fitting = [_fitting(images, station, assignment) for station in stations]
    if all(len(found) == 1 for found in fitting):
        for station, (series,) in zip(stations, fitting, strict=True):
            station.series[role], station.images[role] = series, images.pop(series)
    for series in images:
        cause = "some stations have no such image, or several"
        if not stations:
            cause = "the study has no Dixon images to import with it"
        elif not any(series in found for found in fitting):
            cause = "belongs to another acquisition than the one that is imported"
        assignment.skip(series, f"is {role}, but {cause}")


def _fitting(
    images: Mapping[Series, StoredImage], station: Acquisition, assignment: RoleAssignment
) -> list[Series]:
    return [
        s
        for s, image in images.items()
        if is_one_grid(image.geometry, station.grid)
        and assignment.are_one_acquisition(s, station.first)
    ]


def _are_alike(one: Acquisition, other: Acquisition) -> bool:
    axes = [s.grid.affine[:3, :3] / s.grid.spacing_mm for s in (one, other)]
    ratios = list(np.divide(one.grid.spacing_mm, other.grid.spacing_mm))
    first, second = one.first.protocol, other.first.protocol
    if first.repetition_ms and second.repetition_ms:
        ratios.append(first.repetition_ms / second.repetition_ms)
    is_parallel = (axes[0] * axes[1]).sum(axis=0).min() > _MIN_TILT_COSINE
    return bool(is_parallel and np.abs(np.log(np.abs(ratios))).max() < np.log(_MAX_RATIO))

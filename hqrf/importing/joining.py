"""Joining a study's stations: their gains are matched, and what looks wrong is flagged."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.channels import FAT_FRACTION
from hqrf.core.flags import Flag
from hqrf.imaging.stitching import Layout, Seam, shared_tissue
from hqrf.importing.stations import Acquisition
from hqrf.io.images.repairs import repair
from hqrf.io.images.volumes import read_floats
from hqrf.methods.profile import fat_water_figures

_SAME_ANATOMY = 0.5  # the least correlation of two stations in their overlap
# A voxel's balance is (fat − water) / (fat + water).
_CLEAR_AGREEMENT = 0.3  # a weaker correlation of two stations' balances is ignored
_LEAN_RIM = -0.3  # a body's rim with a lower balance lacks the fat under the skin


@dataclass(frozen=True)
class StationJoiner:
    """Stations in the order of their `layout`. `main` has each one's first two channels."""

    layout: Layout
    stations: Sequence[Acquisition]
    main: Sequence[dict[str, Floats]]

    @classmethod
    def read(cls, layout: Layout, stations: Sequence[Acquisition]) -> Self:
        roles = [role for role in stations[0].images if role != FAT_FRACTION][:2]
        main = [{r: read_floats(s.images[r], s.grid) for r in roles} for s in stations]
        for station, volumes in zip(stations, main, strict=True):
            for role, volume in volumes.items():
                if len(stations) > 1:  # one NaN or outlier would spread
                    repair(volume, f"series {station.series[role].label}")
        return cls(layout, stations, main)

    def volume(self, place: int, role: str) -> Floats:
        known, station = self.main[place].get(role), self.stations[place]
        return read_floats(station.images[role], station.grid) if known is None else known

    def join(self) -> tuple[Iterator[tuple[str, Floats]], list[Flag]]:
        """Each role's joined volume, one at a time, and the flags of the seams."""
        signals = [np.add.reduce(list(volumes.values())) for volumes in self.main]
        gains, flags = [1.0], []
        for place, seam in self._seams():
            one, other = seam.blocks(*signals[place : place + 2])
            tissue = shared_tissue(one, other)
            ratio = 1.0 if tissue is None else float(np.median(one[tissue] / other[tissue]))
            gains.append(gains[-1] * ratio)
            both = f"{self.stations[place]} and {self.stations[place + 1]}"
            if tissue is None or _correlation(one, other) < _SAME_ANATOMY:
                message = f"Where {both} meet, they do not show the same anatomy."
                flags.append(Flag.of("stations_disagree", message))
            elif seam.boxes[0] != seam.boxes[1]:
                message = f"As {both} do not overlap, their gains are matched on two slices."
                flags.append(Flag.of("stations_abut", message))
        gains = [gain / statistics.median_high(gains) for gain in gains]
        shares, places = self.layout.shares(signals), range(len(gains))

        def joined(role: str) -> Floats:
            own = [1.0] * len(gains) if role == FAT_FRACTION else gains
            return self.layout.blend((self.volume(at, role) for at in places), shares, own)

        return ((role, joined(role)) for role in self.stations[0].images), flags

    def swaps(self) -> dict[int, Flag]:
        """A flag for each station whose fat and water look exchanged, by station index."""
        if set(self.main[0]) != {"fat", "water"}:
            return {}
        flags = {}
        for signs in self._linked_stations():
            rims = [np.multiply(self._rim_balance(place), sign) for place, sign in signs.items()]
            rim, excess = np.mean(rims, axis=0)
            if len(set(signs.values())) > 1:  # the stations with the leaner rim are swapped
                is_first_swapped = rim + excess < 0
            else:
                is_first_swapped = rim < _LEAN_RIM and excess < 0
            for place, sign in signs.items():
                if (sign > 0) == is_first_swapped:
                    cause = f"Fat and water look exchanged in {self.stations[place]}."
                    flags[place] = Flag.of("station_swap", cause)
        return flags

    def _linked_stations(self) -> list[dict[int, int]]:
        """Group consecutive stations whose overlaps clearly agree or clearly disagree.

        Each group maps a station's index to 1 if its fat and water are assigned as in the group's
        first station, and to −1 if they are exchanged.
        """
        agreements = {place: self._agreement(place, seam) for place, seam in self._seams()}
        runs = [{0: 1}]
        for place in range(1, len(self.stations)):
            if abs(agreement := agreements.get(place - 1, 0)) < _CLEAR_AGREEMENT:
                runs.append({place: 1})
            else:
                runs[-1][place] = runs[-1][place - 1] * int(np.sign(agreement))
        return runs

    def _rim_balance(self, place: int) -> tuple[float, float]:
        """The balance of the body's rim in a station, and its excess over the whole body's."""
        volumes, spacing_mm = self.main[place], self.stations[place].grid.spacing_mm
        (whole, rim, _), _ = fat_water_figures(volumes["fat"], volumes["water"], spacing_mm)
        return rim or 0, (rim or 0) - (whole or 0)

    def _seams(self) -> Iterator[tuple[int, Seam]]:
        for place, (first, second) in enumerate(pairwise(self.layout.stations)):
            is_near = self.layout.overlap_mm(first, second) > -max(first.grid.spacing_mm)
            if is_near and (seam := self.layout.seam(first, second)):
                yield place, seam

    def _agreement(self, place: int, seam: Seam) -> float:
        """The correlation of two neighbours' balances: near 1, or near −1 if one is swapped."""
        first, second = self.main[place : place + 2]
        fats, waters = (np.array(seam.blocks(first[r], second[r])) for r in ("fat", "water"))
        tissue = shared_tissue(*(fats + waters))
        if tissue is None:
            return 0.0
        one, other = (fats - waters)[:, tissue] / (fats + waters)[:, tissue]
        return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + 0.01 * len(one)))


def _correlation(one: Array, other: Array) -> float:
    """The correlation of two images. It is 1 if both are uniform, and 0 if only one is."""
    if min(image.std() / abs(image.mean()) for image in (one, other)) < 0.05:
        return float(max(image.std() / abs(image.mean()) for image in (one, other)) < 0.2)
    return float(np.corrcoef(one, other)[0, 1])

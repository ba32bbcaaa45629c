"""Position features: where a cell lies in the body, in a structure, and from its neighbours.

Each depends on one coordinate, so a scan's features are three tables ``[feature, coordinate]``.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints
from hqrf.imaging.probabilities import Field
from hqrf.methods.cascade.features.levels import Level


@dataclass(frozen=True)
class AxisProfile:
    """How a region is distributed along one axis: the volume in each slab, and where these lie."""

    volumes: Array
    centres_mm: Array

    @property
    def centroid_mm(self) -> float:
        return float(np.average(self.centres_mm, weights=self.volumes))

    def before(self, positions_mm: Array) -> Array:
        """The volume on the near side of each position."""
        return np.asarray(np.interp(positions_mm, self.centres_mm, self._cumulative))

    def quantiles_mm(self, shares: Sequence[float]) -> Array:
        volumes = np.multiply(shares, self.volumes.sum())
        return np.asarray(np.interp(volumes, self._cumulative, self.centres_mm))

    @property
    def _cumulative(self) -> Array:
        return np.asarray(np.cumsum(self.volumes) - self.volumes / 2)


def axis_profiles(level: Level, field: Field) -> list[AxisProfile]:
    """The distribution of a field along each axis; an empty one counts as evenly spread."""
    plane = field.values.sum(axis=2)
    sums = (plane.sum(axis=1), plane.sum(axis=0), field.values.sum(axis=0).sum(axis=0))
    out = []
    for axis, slabs in enumerate(sums):
        volumes = np.full(level.shape[axis], 1e-9)
        volumes[field.box[axis]] += slabs * level.spacing_mm.prod()
        out.append(AxisProfile(volumes, level.centres_mm(axis)))
    return out


def position_names(landmarks: Sequence[str] | None) -> list[str]:
    """The names of `position_tables`' features. `landmarks` is `None` in the first layer."""
    kinds = ["offset from the body's centre", "place in the body's box"]
    if landmarks is not None:
        kinds += ["offset from the class's centre", "place in the class's box"]
        kinds += ["class volume before", "class volume after", "class area"]
        kinds += [f"offset from {name}" for name in landmarks]
    return [f"{kind} ({axis})" for axis in ("L→R", "P→A", "I→S") for kind in kinds]


def position_tables(
    level: Level, body: Sequence[AxisProfile], classes: Sequence[Sequence[AxisProfile]]
) -> list[Floats]:
    """One table per axis. `classes` holds the class itself and then its landmarks, or nothing."""
    tables = []
    for axis in range(3):
        here = level.centres_mm(axis)
        rows = _place(body[axis], here)
        if classes:
            own, *landmarks = (region[axis] for region in classes)
            before = own.before(here)
            rows += [*_place(own, here), before, own.volumes.sum() - before]
            rows += [np.interp(here, own.centres_mm, own.volumes) / own.volumes.max()]
            rows += [here - landmark.centroid_mm for landmark in landmarks]
        tables.append(np.array(rows, np.float32))
    return tables


def fill_positions(tables: Sequence[Floats], cells: Ints, rows: Floats) -> None:
    """Write the features of ``cells[axis, cell]`` into `rows`."""
    for axis, out in enumerate(np.split(rows, 3)):
        np.take(tables[axis], cells[axis], axis=1, out=out, mode="clip")


def _place(region: AxisProfile, here: Array) -> list[Array]:
    low, high = region.quantiles_mm([0.03, 0.97])
    return [here - region.centroid_mm, (here - low) / max(high - low, 1e-3)]

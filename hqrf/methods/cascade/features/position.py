"""Position features: a cell's position relative to the region, a structure and its neighbours.

Each depends on one coordinate, so a scan's features are three tables ``[feature, coordinate]``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints
from hqrf.core.jit import kernel
from hqrf.imaging.probabilities import Field
from hqrf.methods.cascade.features.levels import Level


@dataclass(frozen=True)
class AxisProfile:
    """How a region is distributed along one axis: the volume in each slab, and where these lie."""

    volumes: Array
    centres_mm: Array

    @cached_property
    def centroid_mm(self) -> float:
        return float(self.centres_mm @ self.volumes / self.volumes.sum())

    def places(self, here_mm: Array) -> list[Array]:
        """Each position's offset from the centroid, and its place between the region's ends."""
        ends = np.multiply((0.03, 0.97), self.volumes.sum())
        low, high = np.interp(ends, self.before, self.centres_mm)
        return [here_mm - self.centroid_mm, (here_mm - low) / max(high - low, 1e-3)]

    @cached_property
    def before(self) -> Array:
        """The cumulative volume up to each slab's centre."""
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
    kinds = ["offset from the region's centre", "place in the region's box"]
    if landmarks is not None:
        kinds += ["offset from the class's centre", "place in the class's box"]
        kinds += ["class volume before", "class volume after", "class area"]
        kinds += [f"offset from {name}" for name in landmarks]
    return [f"{kind} ({axis})" for axis in ("L→R", "P→A", "I→S") for kind in kinds]


def count_position_features(n_landmarks: int, inherits: bool) -> int:
    return len(position_names([""] * n_landmarks if inherits else None))


def position_tables(
    level: Level, region: Sequence[AxisProfile], classes: Sequence[Sequence[AxisProfile]]
) -> tuple[Floats, ...]:
    """One table per axis. `classes` holds the class itself and then its landmarks, or nothing."""
    tables = []
    for axis in range(3):
        here = level.centres_mm(axis)
        rows = region[axis].places(here)
        if classes:
            own, *landmarks = (axis_profiles[axis] for axis_profiles in classes)
            rows += [
                *own.places(here),
                np.cbrt(own.before),
                np.cbrt(own.volumes.sum() - own.before),
            ]
            rows += [own.volumes / own.volumes.max(), *(here - m.centroid_mm for m in landmarks)]
        tables.append(np.array(rows, np.float32))
    return tuple(tables)


@kernel
def fill_positions(tables: tuple[Floats, ...], cells: Ints, rows: Floats) -> None:
    """Write the features of ``cells[axis, cell]`` into `rows`."""
    for axis, table in enumerate(tables):
        for feature in range(len(table)):
            row = rows[axis * len(table) + feature]
            for i in range(row.size):
                row[i] = table[feature, np.uint32(cells[axis, i])]

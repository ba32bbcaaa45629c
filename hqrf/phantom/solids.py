"""Shapes in the body's own frame, and how much of each voxel they cover."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Floats, Spacing

Point = tuple[float, float, float]


@dataclass(frozen=True)
class Points:
    """The centres of a block of voxels, in mm. The arrays broadcast, and `z` varies on its own."""

    x: Floats
    y: Floats
    z: Floats
    spacing_mm: Spacing


@dataclass(frozen=True)
class Ellipsoid:
    """An ellipsoid whose upper end is moved `lean` mm along x for each mm of height."""

    centre: Point
    radii: Point
    lean: float = 0.0

    def grown(self, margin_mm: float, shift: Point = (0, 0, 0)) -> "Ellipsoid":
        """A larger copy; a shift makes the shell between the two uneven."""
        (x, y, z), (a, b, c) = self.centre, self.radii
        centre = (x + shift[0], y + shift[1], z + shift[2])
        return Ellipsoid(centre, (a + margin_mm, b + margin_mm, c + margin_mm), self.lean)

    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest corner of a box around it."""
        reach = np.add(self.radii, (abs(self.lean) * self.radii[2], 0, 0))
        return self.centre - reach, self.centre + reach

    def coverage(self, points: Points) -> Floats:
        """The share of each voxel that lies inside."""
        x, y, z = map(float, self.centre)
        height = points.z - z
        offsets = (points.x - (x + float(self.lean) * height), points.y - y, height)
        return _inside_ellipse(offsets, [float(r) for r in self.radii], points.spacing_mm)


@dataclass(frozen=True)
class Column:
    """A stack of ellipses through sections (z, x, y, radius along x, radius along y).

    The ends are flat, and rise by `tilt` mm for each mm forwards.
    """

    sections: Sequence[Sequence[float]]
    tilt: float = 0.0

    def grown(self, margin_mm: float, shift: tuple[float, float] = (0, 0)) -> "Column":
        """A wider copy of the same height."""
        change = (0, *shift, margin_mm, margin_mm)
        return Column(np.add(self.sections, change).tolist(), self.tilt)

    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest corner of a box around it."""
        z, x, y, a, b = np.transpose(self.sections)
        rise = abs(self.tilt) * b.max()
        return np.min([x - a, y - b, z - rise], axis=1), np.max([x + a, y + b, z + rise], axis=1)

    def coverage(self, points: Points) -> Floats:
        """The share of each voxel that lies inside."""
        heights, *courses = np.transpose(self.sections)
        x, y, a, b = (_smooth_course(points.z, heights, course) for course in courses)
        forwards = points.y - y
        share = _inside_ellipse((points.x - x, forwards), (a, b), points.spacing_mm[:2])
        z = points.z - float(self.tilt) * forwards if self.tilt else points.z
        under_top = np.clip((float(heights[-1]) - z) / points.spacing_mm[2] + 0.5, 0, 1)
        under_bottom = np.clip((float(heights[0]) - z) / points.spacing_mm[2] + 0.5, 0, 1)
        share *= under_top - under_bottom
        return share


Solid = Ellipsoid | Column


def _smooth_course(z: Floats, heights: Array, values: Array) -> Floats:
    """Interpolate between the sections, and round the corners off."""
    window = np.linspace(-0.5, 0.5, 7) * np.diff(heights).min()
    course: Floats = np.interp(z[..., None] + window, heights, values).mean(-1, dtype=np.float32)
    return course


def _inside_ellipse(
    offsets: Sequence[Array], radii: Sequence[float | Array], spacing_mm: Spacing
) -> Floats:
    """Ramp from 1 to 0 over the one voxel that straddles the outline, in two or three axes."""
    level: Array = np.array(1e-12, np.float32)
    slope = level
    for offset, radius, step in zip(offsets, radii, spacing_mm, strict=True):
        square = np.square(offset / radius)
        level = level + square
        slope = slope + square * (step / radius) ** 2
    voxels_outside = (level - np.sqrt(level)) / np.sqrt(slope)
    share: Array = np.clip(0.5 - voxels_outside, 0, 1)
    share[level < 1e-6] = 1  # the centre has no slope to measure by
    return share

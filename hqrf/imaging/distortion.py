"""A random change of pose, shape and field of view."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hqrf.core.arrays import Array, Box, Floats, Labels, Mask, Shape, Spacing
from hqrf.core.jit import kernel, read_only
from hqrf.imaging import filters
from hqrf.imaging.boxes import bounding_box, box_shape, box_start, grow, whole
from hqrf.imaging.image import thick_axes
from hqrf.imaging.probabilities import EMPTY_FIELD, Field, Probabilities

_ROTATION = math.radians(14)
_TILT = math.radians(4)  # out of the plane of thick slices, where a warp leaves seams
_TURN = math.radians(25)  # SD of the rotation about `Poses.turn_axis`
_ZOOM = 0.14
_KNOTS = 8  # control points of the elastic warp along each axis
_BEND = 0.015  # SD of a control point's shift, as a share of the field of view
_SLIP = 0.03  # the same for a misplaced prior, as a whole and in its parts
_CROP = 0.25
_STEP = 4  # spacing in voxels of the coarse grid that finds a field's warped box


@dataclass(frozen=True)
class Poses:
    """Copies may be flipped along the `mirror` axes, and rotated further about `turn_axis`."""

    mirror: tuple[int, ...] = ()
    turn_axis: int | None = None


@dataclass(frozen=True)
class Distortion:
    """``knots[axis, x, y, z]``: the source positions of the control points of a copy of `shape`."""

    knots: Array
    shape: Shape
    thick: Mask
    """The axes along which the nearest slice is read."""

    @classmethod
    def draw(
        cls,
        source: Shape,
        spacing_mm: Spacing,
        poses: Poses,
        strength: float,
        rng: np.random.Generator,
    ) -> "Distortion":
        shape, spacing = np.array(source), np.array(spacing_mm)
        thick, extent = thick_axes(spacing) | (shape == 1), shape * spacing
        start, size = np.zeros(3), shape.copy()
        if rng.random() < 0.5:
            axis = rng.integers(3)
            size[axis] -= int(rng.uniform(0.05, _CROP) * shape[axis])
            start[axis] = rng.integers(2) * (shape[axis] - size[axis])

        centre = ((shape - 1) / 2)[:, None, None, None]
        lines = [np.linspace(s, s + n - 1, _KNOTS) for s, n in zip(start, size, strict=True)]
        knots = np.array(np.meshgrid(*lines, indexing="ij")) - centre
        matrix = _pose(thick, poses, strength, rng) * spacing / spacing[:, None]
        knots = np.tensordot(matrix, knots, 1) + centre
        span = np.minimum(extent, np.median(extent)) / spacing * np.where(thick, 0.4, 1)
        span = span[:, None, None, None]
        knots += math.sqrt(strength) * _BEND * span * rng.normal(size=knots.shape)
        return cls(knots, tuple(size.tolist()), thick)

    def misplaced(self, strength: float, rng: np.random.Generator) -> "Distortion":
        """This distortion with an added error, such as a registration makes."""
        parts = [filters.resize(axis, (_KNOTS,) * 3) for axis in rng.normal(size=(3, 3, 3, 3))]
        error = np.array(parts) + rng.normal(size=(3, 1, 1, 1))
        return replace(
            self, knots=self.knots + strength * _SLIP * np.reshape(self.shape, (3, 1, 1, 1)) * error
        )

    def warp_scan(self, channels: Floats, labels: Labels) -> tuple[Floats, Labels]:
        xs, ys, zs = self._sources(whole(self.shape))
        warped = np.empty(self.shape, np.uint8)
        _read_labels(read_only(labels), xs, ys, zs, self.thick, warped)
        return _read(read_only(channels), xs, ys, zs, self.thick), warped

    def warp_probabilities(self, probabilities: Probabilities) -> Probabilities:
        coarse = self._sources(whole(self.shape), _STEP)
        coarse = [
            along.clip(0, size - 1) for along, size in zip(coarse, probabilities.shape, strict=True)
        ]
        return Probabilities(
            tuple(self._field(f, probabilities.shape, coarse) for f in probabilities.fields),
            self.shape,
        )

    def _field(self, field: Field, shape: Shape, coarse: list[Floats]) -> Field:
        if field.values.size == 0:
            return field
        near = np.ones(coarse[0].shape, bool)
        for along, side in zip(coarse, field.box, strict=True):
            near &= (along > side.start - _STEP) & (along < side.stop + _STEP)
        hits = tuple(slice(_STEP * s.start, _STEP * s.stop) for s in bounding_box(near))
        box, rimmed = grow(hits, 0, self.shape), grow(field.box, 1, shape)
        if not all(box_shape(box)):
            return EMPTY_FIELD
        xs, ys, zs = [a - s for a, s in zip(self._sources(box), box_start(rimmed), strict=True)]
        values = _read(read_only(field.within(rimmed)[None]), xs, ys, zs, self.thick)[0]
        return Field(values, box_start(box)).trimmed()

    def _sources(self, box: Box, step: int = 1) -> list[Floats]:
        sides = zip(self.shape, box, strict=True)
        positions = [np.linspace(0, _KNOTS - 1, size)[side][::step] for size, side in sides]
        return [filters.interpolate(axis, positions) for axis in self.knots]


def _pose(thick: Mask, poses: Poses, strength: float, rng: np.random.Generator) -> Array:
    matrix = np.diag(np.exp(rng.uniform(-_ZOOM, _ZOOM) + rng.uniform(-_ZOOM, _ZOOM, 3) / 2))
    for axis, (first, second) in enumerate(((1, 2), (0, 2), (0, 1))):
        widest = strength * _TILT if thick[first] or thick[second] else _ROTATION
        angle = rng.uniform(-1, 1) * widest
        if axis == poses.turn_axis:
            angle = rng.normal(0, _TURN)
        turn = np.eye(3)
        turn[first, first] = turn[second, second] = math.cos(angle)
        turn[first, second], turn[second, first] = math.sin(angle), -math.sin(angle)
        matrix = turn @ matrix
    for flipped in poses.mirror:
        matrix[flipped] *= rng.choice([-1, 1])
    return matrix


@kernel
def _between(position: Any, size: int, nearest: bool) -> tuple[np.uint64, np.uint64, np.float32]:
    """The two voxels around a position, and the share of the second."""
    position = min(max(position, 0.0), size - 1.0)
    below = int(position + 0.5) if nearest else int(position)
    share = 0.0 if nearest else position - below
    return np.uint64(below), np.uint64(min(below + 1, size - 1)), np.float32(share)


@kernel
def _read(volumes: Floats, xs: Floats, ys: Floats, zs: Floats, nearest: Mask) -> Floats:
    """Interpolate the volumes at these positions: linearly, except along the `nearest` axes."""
    n_volumes, nx, ny, nz = volumes.shape
    out, one = np.empty((n_volumes, *xs.shape), np.float32), np.float32(1)
    for x, y, z in np.ndindex(xs.shape):
        x0, x1, u = _between(xs[x, y, z], nx, nearest[0])
        y0, y1, v = _between(ys[x, y, z], ny, nearest[1])
        z0, z1, w = _between(zs[x, y, z], nz, nearest[2])
        for c in range(n_volumes):
            near = (one - v) * ((one - w) * volumes[c, x0, y0, z0] + w * volumes[c, x0, y0, z1])
            near += v * ((one - w) * volumes[c, x0, y1, z0] + w * volumes[c, x0, y1, z1])
            far = (one - v) * ((one - w) * volumes[c, x1, y0, z0] + w * volumes[c, x1, y0, z1])
            far += v * ((one - w) * volumes[c, x1, y1, z0] + w * volumes[c, x1, y1, z1])
            out[c, x, y, z] = (one - u) * near + u * far
    return out


@kernel
def _read_labels(
    labels: Labels, xs: Floats, ys: Floats, zs: Floats, nearest: Mask, out: Labels
) -> None:
    """At each position, the label that `_read` would give the greatest share."""
    shares, one = np.zeros(256, np.float32), np.float32(1)
    for x, y, z in np.ndindex(xs.shape):
        x0, x1, u = _between(xs[x, y, z], labels.shape[0], nearest[0])
        y0, y1, v = _between(ys[x, y, z], labels.shape[1], nearest[1])
        z0, z1, w = _between(zs[x, y, z], labels.shape[2], nearest[2])
        around = (
            *(labels[x0, y0, z0], labels[x0, y0, z1], labels[x0, y1, z0], labels[x0, y1, z1]),
            *(labels[x1, y0, z0], labels[x1, y0, z1], labels[x1, y1, z0], labels[x1, y1, z1]),
        )
        best, mixed = around[0], False
        for label in around:
            mixed |= label != best
        if mixed:
            for corner, label in enumerate(around):
                share = (u if corner & 4 else one - u) * (v if corner & 2 else one - v)
                shares[label] += share * (w if corner & 1 else one - w)
                best = label if shares[label] > shares[best] else best
            for label in around:
                shares[label] = 0
        out[x, y, z] = best

"""The midsagittal plane: the plane about which a body is most nearly symmetric."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy import optimize

from hqrf.core.arrays import Array, Floats
from hqrf.core.jit import kernel
from hqrf.imaging import filters
from hqrf.imaging.body import Body
from hqrf.imaging.points import values_at

_POINTS = 8000
_UNSEEN = 0.2  # the mismatch of a point whose mirror image lies outside the scan
_LARGEST_TURN = 0.5  # a slope: at most 27° from the scan's or the table's own axis
_STIFFNESS = 0.02  # a penalty on rotation, without which a round body's plane is arbitrary
_LOPSIDED = 0.12
_FILLED = 0.6


@dataclass(frozen=True)
class Midline:
    """A plane through `point`, in RAS millimetres, whose `normal` points to the patient's right."""

    point: Array
    normal: Array
    is_sure: bool

    @classmethod
    def of(cls, body: Body) -> Self:
        """Fit the plane. It is not sure if the body is asymmetric, or cut off on both sides."""
        mirror = _Mirror(body)
        across = np.linalg.inv(body.affine)[0, :3]
        starts = {tuple(n.round(3)): n for n in (across / np.linalg.norm(across), np.eye(3)[0])}
        mismatch, point, normal = min(map(mirror.fit, starts.values()), key=lambda fit: fit[0])
        widths = body.tissue.sum(axis=(1, 2))
        is_inside = min(widths[0], widths[-1]) < _FILLED * widths.max()
        return cls(point, normal, bool(mismatch < _LOPSIDED and is_inside))


@cache
def _draws() -> tuple[Array, Array, Array]:
    """Sorted random numbers that pick cells, the order that they were drawn in, and offsets.

    The offsets move the points off the cells' centres, where interpolation would favour some
    planes.
    """
    rng = np.random.default_rng(0)
    picks = rng.random(_POINTS)
    return np.sort(picks), picks.argsort().argsort(), rng.uniform(-0.5, 0.5, (3, _POINTS))


class _Mirror:
    """Measures how much a body differs from its mirror image, at a sample of its points."""

    def __init__(self, body: Body) -> None:
        self._tissue = filters.smooth(body.tissue, (1, 1, 1), reach=4)
        self._to_cells = np.linalg.inv(body.affine)[:3]
        picks, order, offsets = _draws()
        totals = np.cumsum(body.tissue.ravel().astype(np.float64) + 1e-9)
        sampled = totals.searchsorted(picks * totals[-1], side="right")[order]
        cells = np.unravel_index(sampled, body.tissue.shape) + offsets
        self._points = body.affine[:3, :3] @ cells + body.affine[:3, 3:]
        self._own = values_at(self._tissue, np.eye(3, 4), cells)
        self._centre = body.affine[:3] @ [*body.moments()[0], 1]

    def fit(self, start: Array) -> tuple[float, Array, Array]:
        """Fit a plane, starting from the normal `start`. Return its mismatch, point and normal."""
        turns, reach_mm = np.linalg.svd(start[None])[2][1:], float((start @ self._points).std())

        def plane(moves: Array) -> tuple[Array, Array]:
            normal = start + moves[1:] @ turns
            return self._centre + moves[0] * reach_mm * start, normal / math.sqrt(normal @ normal)

        found = optimize.minimize(
            lambda moves: self._mismatch(*plane(moves)) + _STIFFNESS * moves @ moves,
            np.zeros(3),
            method="Nelder-Mead",
            bounds=[(-_LARGEST_TURN, _LARGEST_TURN)] * 3,
            options={"initial_simplex": np.eye(4, 3, -1) / 10, "xatol": 1e-3, "fatol": 1e-4},
        )
        return float(found.fun), *plane(found.x)

    def _mismatch(self, point: Array, normal: Array) -> float:
        others = values_at(
            self._tissue, _after_mirroring(self._to_cells, point, normal), self._points
        )
        return float(_gaps(self._own, others).sum() / np.float32(_POINTS))


@kernel
def _after_mirroring(affine: Array, point: Array, normal: Array) -> Array:
    """The top three rows of the map that mirrors a point in a plane, then applies `affine`."""
    out, offset = affine.copy(), (normal * point).sum()
    for row in range(3):
        along = 2 * (affine[row, :3] * normal).sum()
        for column in range(3):
            out[row, column] -= along * normal[column]
        out[row, 3] += along * offset
    return out


def _gaps(own: Floats, others: Floats) -> Floats:
    return np.where(np.isnan(others), np.float32(_UNSEEN), np.abs(others - own))

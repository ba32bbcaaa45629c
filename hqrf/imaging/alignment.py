"""The rigid motion between two scans of one limb or trunk.

The headers do not give it, as the table is positioned anew at each visit. So every shift along the
body is tried at a few rotations, and the best are refined in all six degrees of freedom.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from hqrf.core.arrays import Array, Floats
from hqrf.imaging import filters
from hqrf.imaging.body import TISSUE, Body
from hqrf.imaging.points import values_at

# Lengths are shares of the body's width, so that they suit a forearm as well as a trunk.
_ROUGH_BLUR, _FINE_BLUR, _STEP = 0.04, 0.015, 0.05
_ROUGH_POINTS, _FINE_POINTS = 1000, 6000
_TURNS = np.radians(np.arange(-45, 46, 15))
_WHOLLY = 0.9  # the share of a cell that must be acquired for its value to count
_WAYS_TO_CUTS = (0, 0.4, 0.8)
_N_STARTS = 4
_LEAST_OVERLAP = 0.3  # of the shorter scan
_MOST_GROWTH = 0.2
_MOST_MISMATCH = 0.3  # distorted copies of a scan stay under 0.1; other people exceed 0.43
_CLEARLY_WORSE = 1.1  # times the mismatch of the best motion


@dataclass(frozen=True)
class _View:
    """A body's blurred `channels`, and their `values` at some of its `points` in RAS.

    The channels are NaN where nothing was acquired, as they are beyond the scan's edge.
    """

    channels: Floats
    to_cells: Array
    points: Array
    values: Array

    @classmethod
    def of(cls, body: Body, acquired: Floats, blur_mm: float, n_points: int) -> Self:
        sigmas = blur_mm / np.linalg.norm(body.affine[:3, :3], axis=0)
        channels = body.channels
        if len(channels) > 1:  # their ratios do not depend on the coil
            channels = body.tissue * channels / (channels.sum(axis=0) + TISSUE)
        is_seen = acquired > _WHOLLY
        channels = np.array([filters.smooth(channel * is_seen, sigmas) for channel in channels])
        channels /= filters.smooth(is_seen, sigmas).clip(min=1e-3)
        rng, weights = np.random.default_rng(0), filters.smooth(body.tissue, sigmas) * is_seen
        totals = np.cumsum(weights, dtype=np.float64)
        sampled = totals.searchsorted(np.sort(rng.random(n_points)) * totals[-1])
        offsets = rng.uniform(-0.5, 0.5, (3, n_points)) * [[1], [1], [0]]
        cells = np.unravel_index(sampled, body.tissue.shape) + offsets
        values = np.array([values_at(channel, np.eye(3, 4), cells) for channel in channels])
        points = np.ascontiguousarray(apply_affine(body.affine, cells.T).T)
        channels[:, ~is_seen] = np.nan
        return cls(channels, np.linalg.inv(body.affine)[:3], points, values)

    def residuals(self, other: "_View", motion: Array) -> Array:
        """Residuals whose squares sum to 1 − the correlation of the scans where they overlap."""
        to_cells = other.to_cells @ motion
        values = np.array([values_at(channel, to_cells, self.points) for channel in other.channels])
        # The weights fade towards the other scan's ends, so that the cost has no jumps.
        heights = to_cells[2, :3] @ self.points + to_cells[2, 3] + 0.5
        weights = np.minimum(heights, other.channels.shape[3] - heights).clip(0, 1)
        unseen = np.isnan(values[0])
        weights[unseen], values[:, unseen] = 0, 0
        if weights.sum() < 1:
            return np.ones(values.size)
        weights /= weights.sum()
        gaps = _standardised(values, weights) - _standardised(self.values, weights)
        return np.asarray(gaps * np.sqrt(weights / (2 * len(values)))).ravel()

    def mismatch(self, other: "_View", motion: Array) -> float:
        return float(np.square(self.residuals(other, motion)).sum())


@dataclass(frozen=True)
class Anatomy:
    """A limb or a trunk, ready to be aligned. `axis` is the line through its slices' `centres`.

    Where the edge of the acquisition cuts a slice, the true centre lies between the visible centre
    and the cut. `to_cuts` has the vector from the one to the other.
    """

    rough: _View
    fine: _View
    centres: Array
    to_cuts: Array
    axis: Array
    width_mm: float

    @classmethod
    def of(cls, body: Body, acquired: Floats) -> Self | None:
        """`None` if under two slices show tissue. `acquired` is the acquired share of each cell."""
        areas = body.tissue.sum(axis=(0, 1))
        slices = np.flatnonzero(areas > 0.05 * areas.max())
        if len(slices) < 2:
            return None
        at_cuts = (body.tissue > 0.5) & (ndimage.minimum_filter(acquired, (3, 3, 1)) < 0.5)
        centres, cuts = (_centres(one, body.affine, slices) for one in (body.tissue, at_cuts))
        axis = np.polyfit(slices, centres, 1)[0]
        cell_mm2 = np.linalg.norm(np.cross(*body.affine[:3, :2].T))
        width_mm = float(np.sqrt(np.median(areas[slices]) * cell_mm2))
        rough = _View.of(body, acquired, _ROUGH_BLUR * width_mm, _ROUGH_POINTS)
        fine = _View.of(body, acquired, _FINE_BLUR * width_mm, _FINE_POINTS)
        return cls(
            rough,
            fine,
            centres,
            np.nan_to_num(cuts - centres),
            axis / np.linalg.norm(axis),
            width_mm,
        )

    @property
    def heights_mm(self) -> Array:
        return np.asarray(self.centres @ self.axis)


@dataclass(frozen=True)
class _Fit:
    mismatch: float
    motion: Array


def align(first: Anatomy, second: Anatomy) -> Array | None:
    """The affine from the first scan's RAS mm to the second's; `None` if none fits clearly."""
    # Move the shorter scan, as more of it overlaps.
    if np.ptp(first.heights_mm) > np.ptp(second.heights_mm):
        back = align(second, first)
        return None if back is None else np.linalg.inv(back)

    def lie_apart(one: _Fit, other: _Fit) -> bool:
        gap = (one.motion - other.motion)[:3] @ [*first.centres.mean(axis=0), 1]
        return bool(abs(gap @ second.axis) > 2 * _STEP * first.width_mm)

    starts: list[_Fit] = []
    for fit in sorted(_every_shift(first, second), key=lambda fit: fit.mismatch):
        if len(starts) < _N_STARTS and all(lie_apart(fit, other) for other in starts):
            starts.append(fit)
    fits = [_refined(first, second, start.motion) for start in starts]
    fits = [fit for fit in fits if _overlap(first, second, fit.motion) >= _LEAST_OVERLAP]
    best = min(fits, key=lambda fit: fit.mismatch, default=None)
    if best is None or best.mismatch > _MOST_MISMATCH:
        return None
    as_good = _CLEARLY_WORSE * best.mismatch + 1e-3
    if not any(fit.mismatch < as_good and lie_apart(fit, best) for fit in fits):
        return best.motion
    # Several shifts are about equally good. Keep the headers' alignment if it is no worse.
    return np.eye(4) if first.fine.mismatch(second.fine, np.eye(4)) < as_good else None


def _every_shift(first: Anatomy, second: Anatomy) -> list[_Fit]:
    """The best rotation for each shift, with the centres of the overlapping slices aligned."""
    own, others = first.heights_mm, second.heights_mm
    tilt = Rotation.align_vectors(second.axis, first.axis)[0]
    turns = (Rotation.from_rotvec(np.outer(_TURNS, second.axis)) * tilt).as_matrix()
    slack_mm, step_mm = (1 - _LEAST_OVERLAP) * np.ptp(own), _STEP * first.width_mm
    ways = _WAYS_TO_CUTS if first.to_cuts.any() or second.to_cuts.any() else [0]
    fits = []
    for shift in np.arange(others[0] - own[0] - slack_mm, others[-1] - own[-1] + slack_mm, step_mm):
        common = (own + shift >= others[0]) & (own + shift <= others[-1])
        if not common.any():
            continue
        motions = []
        for way in ways:
            sources, targets = (one.centres + way * one.to_cuts for one in (first, second))
            source = sources[common].mean(axis=0)
            target = [np.interp(own[common] + shift, others, mm).mean() for mm in targets.T]
            motions += [from_matvec(turn, target - turn @ source) for turn in turns]
        mismatches = [first.rough.mismatch(second.rough, motion) for motion in motions]
        fits.append(_Fit(min(mismatches), motions[np.argmin(mismatches)]))
    return fits


def _refined(first: Anatomy, second: Anatomy, start: Array) -> _Fit:
    """Refine a motion by least squares.

    A change of girth is fitted too, and then dropped. Without it, a wasted limb would be shifted to
    where the other scan's limb is thinner.
    """
    centre, across = first.centres.mean(axis=0), np.eye(3) - np.outer(first.axis, first.axis)

    def motion(turns: Array, shifts: Array, growth: Array | float = 0.0) -> Array:
        linear = Rotation.from_rotvec(turns).as_matrix() @ (np.eye(3) + growth * across)
        shift = centre - linear @ centre + first.width_mm * shifts
        return np.asarray(start @ from_matvec(linear, shift))

    def residuals(moves: Array, own: _View, other: _View) -> Array:
        return own.residuals(other, motion(moves[:3] - 1, moves[3:6] - 1, moves[6] - 1))

    moves = np.ones(7)  # not 0, as the optimiser's steps are relative
    for views in (first.rough, second.rough), (first.fine, second.fine):
        found = optimize.least_squares(
            residuals, moves, diff_step=1e-3, ftol=1e-3, xtol=1e-4, max_nfev=25, args=views
        )
        moves = found.x
    is_plausible = abs(moves[6] - 1) < _MOST_GROWTH
    return _Fit(2 * found.cost if is_plausible else 1, motion(moves[:3] - 1, moves[3:6] - 1))


def _overlap(first: Anatomy, second: Anatomy, motion: Array) -> float:
    """The share of the first scan's points that lie within the second scan."""
    seen = values_at(second.rough.channels[0], second.rough.to_cells @ motion, first.rough.points)
    return float(np.isfinite(seen).mean())


def _centres(weights: Array, affine: Array, slices: Array) -> Array:
    """The centroid of each of these slices, in RAS; NaN for an empty one."""
    areas = weights.sum(axis=(0, 1))
    x, y = (np.arange(weights.shape[a]) @ weights.sum(axis=1 - a) for a in (0, 1))
    cells = np.column_stack([x, y]) / np.where(areas, areas, np.nan)[:, None]
    return np.asarray(apply_affine(affine, np.column_stack([cells[slices], slices])))


def _standardised(values: Array, weights: Array) -> Array:
    centred = values - (values @ weights)[:, None]
    return np.asarray(centred / np.sqrt(np.square(centred) @ weights + 1e-9)[:, None])

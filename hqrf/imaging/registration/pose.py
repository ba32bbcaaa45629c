"""Find an atlas's initial pose in a scan: try every shift, at a few rotations and scales."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.jit import kernel
from hqrf.imaging.registration.atlas import Atlas
from hqrf.imaging.registration.descriptors import (
    OUTSIDE,
    UNITS_PER_BIT,
    Descriptors,
    count_differing,
)
from hqrf.imaging.registration.pyramid import ScanPyramid
from hqrf.imaging.registration.settings import RegistrationSettings
from hqrf.imaging.registration.warp import Warp

_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class _Probes:
    """Descriptors sampled from an atlas, at the offsets ``arms_mm[probe]`` from `centre_mm`."""

    descriptors: Descriptors
    arms_mm: Array
    centre_mm: Array


@dataclass(frozen=True)
class _Pose:
    cost: float
    degrees: float
    linear: Array
    centre_mm: Array


def find_poses(pyramid: ScanPyramid, atlas: Atlas, settings: RegistrationSettings) -> list[Warp]:
    """The few best distinct poses, best first."""
    probes = _probes(atlas, settings.n_probes)

    def search(degrees: float, size: float) -> list[_Pose]:
        return _search(pyramid, atlas, probes, degrees, size, settings)

    n_steps = int(settings.turn_degrees / settings.turn_step_degrees)
    turns = {step * settings.turn_step_degrees % 360 for step in range(-n_steps, n_steps + 1)}
    poses = [pose for degrees in sorted(turns) for pose in search(degrees, 1.0)]
    for degrees in sorted({pose.degrees for pose in _distinct(poses, settings)}):
        poses += [pose for size in settings.sizes for pose in search(degrees, size)]
    return [
        Warp.affine(np.column_stack([p.linear, p.centre_mm - p.linear @ probes.centre_mm]))
        for p in _distinct(poses, settings)
    ]


def _probes(atlas: Atlas, count: int) -> _Probes:
    """Sample cells in golden-ratio order, so that the first few are always spread evenly."""
    cells = np.argwhere(atlas.near[0])
    cells = cells[np.argsort(np.arange(len(cells)) * _GOLDEN % 1, kind="stable")[:count]]
    cell_mm, centre = atlas.grid(0).cell_mm, np.rint(cells.mean(axis=0))
    descriptors = atlas.descriptors[0][tuple(cells.T)]
    return _Probes(descriptors, (cells - centre) * cell_mm, (centre + 0.5) * cell_mm)


def _search(
    pyramid: ScanPyramid,
    atlas: Atlas,
    probes: _Probes,
    degrees: float,
    size: float,
    settings: RegistrationSettings,
) -> list[_Pose]:
    """The best poses at one rotation and scale: screened with a few probes, scored with all."""
    turn = _turn(degrees, settings.turn_axis) * atlas.handedness
    grid, descriptors = pyramid.view(turn, settings)
    sizes = np.where(grid.cell_mm > 1.5 * grid.cell_mm.min(), 1.0, size)
    arms = np.rint(probes.arms_mm * sizes / grid.cell_mm).astype(np.int64)
    outside_cost = np.uint64(UNITS_PER_BIT * settings.outside * atlas.chance_mismatch[0])
    counts = settings.n_first_probes, settings.n_shifts
    cells, costs = _best_shifts(descriptors, probes.descriptors, arms, *counts, outside_cost)
    places, linear = grid.corner_mm + (cells + 0.5) * grid.cell_mm, turn * sizes
    best = _best_apart(places, costs, settings.n_poses, 2.5 * settings.levels_mm[0])
    return [_Pose(float(costs[index]), degrees, linear, turn @ places[index]) for index in best]


def _distinct(poses: list[_Pose], settings: RegistrationSettings) -> list[_Pose]:
    def alike(first: _Pose, second: _Pose) -> bool:
        turn = abs((first.degrees - second.degrees + 180) % 360 - 180)
        shift = math.dist(first.centre_mm, second.centre_mm)
        return turn < 1.5 * settings.turn_step_degrees and shift < 2.5 * settings.levels_mm[0]

    kept: list[_Pose] = []
    for pose in sorted(poses, key=lambda pose: pose.cost):
        if kept and pose.cost > settings.slack * kept[0].cost:
            break
        if len(kept) < settings.n_poses and not any(alike(pose, other) for other in kept):
            kept.append(pose)
    return kept


@cache
def _turn(degrees: float, axis: int) -> Array:
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.roll([[1, 0, 0], [0, cos, -sin], [0, sin, cos]], axis, axis=(0, 1))


@kernel
def _best_shifts(
    scan: Descriptors,
    probes: Descriptors,
    arms: Array,
    n_first_probes: int,
    n_shifts: int,
    outside_cost: np.uint64,
) -> tuple[Array, Floats]:
    """The `n_shifts` cells where the first probes fit best, and all probes' mismatch there.

    A probe lies ``arms[probe]`` cells from the cell that is tried. The first cell wins a tie.
    """
    # Planes across the shortest axis need the least padding, and many probes lie outside them.
    _, ny, nz = scan.shape
    shape, steps = np.array(scan.shape), np.array([ny * nz, nz, 1])
    a = int(shape.argmin())
    b, c = (a + 1) % 3, (a + 2) % 3
    flat, strides, offsets = _flattened(scan, arms, a)
    sums = np.empty(shape[b] * strides[b], np.uint64)
    keys = np.full(min(n_shifts, scan.size), np.iinfo(np.int64).max)  # a cost, then a cell
    n_first = min(n_first_probes, probes.size)
    inside, starts = np.empty(n_first, np.uint64), np.empty(n_first, np.int64)
    for plane in range(shape[a]):
        n_inside = 0
        for probe in range(n_first):
            if 0 <= plane + arms[probe, a] < shape[a]:
                inside[n_inside], starts[n_inside] = probes[probe], offsets[probe]
                n_inside += 1
        sums[:] = np.uint64(n_first - n_inside) * outside_cost
        _add_shifted(flat[plane * strides[a] :], inside[:n_inside], starts, outside_cost, sums)
        for row in range(shape[b]):
            line, first = sums[row * strides[b] :], plane * steps[a] + row * steps[b]
            worst = np.uint64(keys[-1] >> 32)
            for i in range(shape[c]):
                if line[i] <= worst:
                    _insert(keys, np.int64(line[i]) << 32 | first + i * steps[c])
    cells, costs = np.empty((keys.size, 3), np.int64), np.empty(keys.size, np.float32)
    for n in range(keys.size):
        shift, total = 0, np.uint64(0)
        for axis in range(3):
            cells[n, axis] = (keys[n] & 0xFFFFFFFF) // steps[axis] % shape[axis]
            shift += cells[n, axis] * strides[axis]
        for probe in range(probes.size):
            under = flat[np.uint64(shift + offsets[probe])]
            total += count_differing(probes[probe], under, outside_cost)
        costs[n] = total
    return cells, costs


@kernel
def _flattened(scan: Descriptors, arms: Array, slowest: int) -> tuple[Descriptors, Array, Array]:
    """The padded, flattened scan, its stride along each axis, and each arm's flat offset.

    The padding is as wide as the longest arm, and consecutive rows share it.
    """
    strides, offsets, size = np.ones(3, np.int64), np.zeros(len(arms), np.int64), 1
    for axis in ((slowest + 2) % 3, (slowest + 1) % 3, slowest):
        strides[axis], length, reach = size, scan.shape[axis], 0
        for probe in range(len(arms)):
            arm = min(max(arms[probe, axis], -length), length)
            offsets[probe] += arm * size
            reach = max(reach, abs(arm))
        size *= length if axis == slowest else length + reach
    rim = max(offsets.max(), -offsets.min())
    flat = np.full(size + 2 * rim, OUTSIDE)
    for x, y in np.ndindex(scan.shape[:2]):
        first = rim + x * strides[0] + y * strides[1]
        for z in range(scan.shape[2]):
            flat[np.uint64(first + z * strides[2])] = scan[x, y, z]
    return flat, strides, offsets + rim


@kernel
def _add_shifted(
    scan: Descriptors, probes: Descriptors, starts: Array, outside_cost: np.uint64, sums: Array
) -> None:
    """Add to ``sums[shift]`` each probe's mismatch with ``scan[starts[probe] + shift]``."""
    for n in range(0, probes.size - 3, 4):  # four at a time, so that the sums are read less often
        p, q, r, s = probes[n], probes[n + 1], probes[n + 2], probes[n + 3]
        a, b = scan[starts[n] :], scan[starts[n + 1] :]
        c, d = scan[starts[n + 2] :], scan[starts[n + 3] :]
        for i in range(sums.size):
            sums[i] += (
                count_differing(p, a[i], outside_cost)
                + count_differing(q, b[i], outside_cost)
                + count_differing(r, c[i], outside_cost)
                + count_differing(s, d[i], outside_cost)
            )
    for n in range(probes.size // 4 * 4, probes.size):
        p, a = probes[n], scan[starts[n] :]
        for i in range(sums.size):
            sums[i] += count_differing(p, a[i], outside_cost)


@kernel
def _insert(ascending: Array, value: int) -> None:
    """Insert a value into a sorted array, and drop the largest."""
    if value > ascending[-1]:
        return
    place = ascending.size - 1
    while place and ascending[place - 1] > value:
        ascending[place] = ascending[place - 1]
        place -= 1
    ascending[place] = value


@kernel
def _best_apart(places: Array, costs: Floats, count: int, distance: float) -> Array:
    """The indices of up to `count` of the lowest costs, whose places are `distance` apart."""
    left, best = costs.copy(), np.empty(count, np.int64)
    for n in range(count):
        best[n] = chosen = left.argmin()
        if left[chosen] == np.inf:
            return best[:n]
        for other in range(len(places)):
            squares = 0.0
            for axis in range(3):
                squares += (places[other, axis] - places[chosen, axis]) ** 2
            if squares < distance**2:
                left[other] = np.inf
    return best

"""Where an atlas may lie in a scan: every shift, at a few turns and sizes."""

from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array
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
    """Descriptors from all over an atlas, and their places ``arms_mm[probe]`` from `centre_mm`."""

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
    """The few best poses that differ from each other, best first."""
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
    """Multiples of the golden ratio order the cells so that any first few are spread evenly."""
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
    """The best poses at one turn and size. A few probes try every shift, and all try the best."""
    turn = _turn(degrees, settings.turn_axis) * atlas.handedness
    grid, descriptors = pyramid.view(turn, settings)
    sizes = np.where(grid.cell_mm > 1.5 * grid.cell_mm.min(), 1.0, size)
    arms = np.rint(probes.arms_mm * sizes / grid.cell_mm).astype(np.int64)
    arms = arms.clip(np.negative(grid.shape), grid.shape)
    # In a flattened volume, the rim after one row is also the rim before the next.
    _, ny, nz = shape = np.abs(arms).max(axis=0) * (0, 1, 1) + grid.shape
    offsets = arms @ (ny * nz, nz, 1)
    rim = int(np.abs(offsets).max())
    flat = np.full(shape.prod() + 2 * rim, OUTSIDE)
    inner = np.s_[:, : grid.shape[1], : grid.shape[2]]
    flat[rim : flat.size - rim].reshape(shape)[inner] = descriptors
    offsets += rim

    outside_cost = np.uint64(UNITS_PER_BIT * settings.outside * atlas.chance_mismatch[0])
    few = slice(settings.n_first_probes)
    rough_costs = np.zeros((*grid.shape[:2], nz), np.uint64)
    planes = rough_costs.reshape(len(rough_costs), -1)
    _every_shift(flat, probes.descriptors[few], offsets[few], ny * nz, outside_cost, planes)
    rough_costs = rough_costs[inner].ravel()
    last = min(settings.n_shifts, rough_costs.size) - 1
    best = np.flatnonzero(rough_costs <= np.partition(rough_costs, last)[last])
    best = best[np.argsort(rough_costs[best], kind="stable")[: last + 1]]
    cells = np.column_stack(np.unravel_index(best, grid.shape))
    costs = _some_shifts(flat, probes.descriptors, offsets, cells @ (ny * nz, nz, 1), outside_cost)

    poses: list[_Pose] = []
    places = grid.corner_mm + (cells + 0.5) * grid.cell_mm
    while len(poses) < settings.n_poses and np.isfinite(costs.min()):
        index = costs.argmin()
        poses.append(_Pose(float(costs[index]), degrees, turn * sizes, turn @ places[index]))
        costs[np.linalg.norm(places - places[index], axis=1) < 2.5 * settings.levels_mm[0]] = np.inf
    return poses


def _distinct(poses: list[_Pose], settings: RegistrationSettings) -> list[_Pose]:
    def alike(first: _Pose, second: _Pose) -> bool:
        turn = abs((first.degrees - second.degrees + 180) % 360 - 180)
        shift = float(np.linalg.norm(first.centre_mm - second.centre_mm))
        return turn < 1.5 * settings.turn_step_degrees and shift < 2.5 * settings.levels_mm[0]

    kept: list[_Pose] = []
    for pose in sorted(poses, key=lambda pose: pose.cost):
        if kept and pose.cost > settings.slack * kept[0].cost:
            break
        if len(kept) < settings.n_poses and not any(alike(pose, other) for other in kept):
            kept.append(pose)
    return kept


def _turn(degrees: float, axis: int) -> Array:
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.roll([[1, 0, 0], [0, cos, -sin], [0, sin, cos]], axis, axis=(0, 1))


@kernel
def _every_shift(
    scan: Descriptors,
    probes: Descriptors,
    offsets: Array,
    plane_size: int,
    outside_cost: np.uint64,
    out: Array,
) -> None:
    """Add the probes' mismatch to ``out[plane, shift]``, for the first shifts of each plane."""
    for plane in range(len(out)):
        sums = out[plane]
        for probe in range(probes.size):
            descriptor, under = probes[probe], scan[plane * plane_size + offsets[probe] :]
            for i in range(sums.size):
                sums[i] += count_differing(descriptor, under[i], outside_cost)


@kernel
def _some_shifts(
    scan: Descriptors, probes: Descriptors, offsets: Array, shifts: Array, outside_cost: np.uint64
) -> Array:
    out = np.empty(shifts.size, np.float32)
    for i, shift in enumerate(shifts):
        total = np.uint64(0)
        for probe in range(probes.size):
            total += count_differing(
                probes[probe], scan[np.uint64(shift + offsets[probe])], outside_cost
            )
        out[i] = total
    return out

"""Where an atlas may lie in a scan: every shift, at a few turns and sizes."""

from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.jit import kernel
from hqrf.imaging.registration.atlas import Atlas
from hqrf.imaging.registration.description import Description
from hqrf.imaging.registration.scheme import Scheme
from hqrf.imaging.registration.warp import Warp
from hqrf.imaging.registration.words import PARTS, UNSEEN, Words, differ

_STRIP = 1024  # shifts whose sums stay in the first-level cache
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class _Probes:
    """Words from all over an atlas, and their places ``arms_mm[probe]`` from `centre_mm`."""

    words: Words
    arms_mm: Array
    centre_mm: Array


@dataclass(frozen=True)
class _Pose:
    cost: float
    degrees: float
    linear: Array
    centre_mm: Array


def find_poses(description: Description, atlas: Atlas, scheme: Scheme) -> list[Warp]:
    """The few best poses that differ from each other, best first."""
    probes = _probes(atlas, scheme.n_probes)

    def search(degrees: float, size: float) -> list[_Pose]:
        return _search(description, atlas, probes, degrees, size, scheme)

    n_steps = int(scheme.turn_degrees / scheme.turn_step_degrees)
    turns = {step * scheme.turn_step_degrees % 360 for step in range(-n_steps, n_steps + 1)}
    poses = [pose for degrees in sorted(turns) for pose in search(degrees, 1.0)]
    for degrees in sorted({pose.degrees for pose in _distinct(poses, scheme)}):
        poses += [pose for size in scheme.sizes for pose in search(degrees, size)]
    return [
        Warp.affine(np.column_stack([p.linear, p.centre_mm - p.linear @ probes.centre_mm]))
        for p in _distinct(poses, scheme)
    ]


def _probes(atlas: Atlas, count: int) -> _Probes:
    """Multiples of the golden ratio order the cells so that any first few are spread evenly."""
    cells = np.argwhere(atlas.near[0])
    cells = cells[np.argsort(np.arange(len(cells)) * _GOLDEN % 1, kind="stable")[:count]]
    cell_mm, centre = atlas.grid(0).cell_mm, np.rint(cells.mean(axis=0))
    words = atlas.words[0][tuple(cells.T)]
    return _Probes(words, (cells - centre) * cell_mm, (centre + 0.5) * cell_mm)


def _search(
    description: Description,
    atlas: Atlas,
    probes: _Probes,
    degrees: float,
    size: float,
    scheme: Scheme,
) -> list[_Pose]:
    """A few probes scout every shift, and all of them judge the best."""
    turn = _turn(degrees, scheme.turn_axis) * atlas.handedness
    grid, words = description.view(turn, scheme)
    sizes = np.where(grid.cell_mm > 1.5 * grid.cell_mm.min(), 1.0, size)
    arms = np.rint(probes.arms_mm * sizes / grid.cell_mm).astype(np.int64)
    arms = arms.clip(np.negative(grid.shape), grid.shape)
    # In a flattened volume, the rim after one row is also the rim before the next.
    _, ny, nz = shape = np.abs(arms).max(axis=0) * (0, 1, 1) + grid.shape
    offsets = arms @ (ny * nz, nz, 1)
    rim = int(np.abs(offsets).max())
    flat = np.full(shape.prod() + 2 * rim, UNSEEN)
    inner = np.s_[:, : grid.shape[1], : grid.shape[2]]
    flat[rim : flat.size - rim].reshape(shape)[inner] = words
    offsets += rim

    unseen, few = np.uint64(PARTS * scheme.outside * atlas.chance[0]), slice(scheme.n_scouts)
    scouted = _every_shift(flat, probes.words[few], offsets[few], shape.prod(), unseen)
    scouted = scouted.reshape(shape)[inner].ravel()
    last = min(scheme.n_shifts, scouted.size) - 1
    best = np.flatnonzero(scouted <= np.partition(scouted, last)[last])
    best = best[np.argsort(scouted[best], kind="stable")[: last + 1]]
    cells = np.column_stack(np.unravel_index(best, grid.shape))
    costs = _some_shifts(flat, probes.words, offsets, cells @ (ny * nz, nz, 1), unseen)

    poses: list[_Pose] = []
    places = grid.corner_mm + (cells + 0.5) * grid.cell_mm
    while len(poses) < scheme.n_poses and np.isfinite(costs.min()):
        index = costs.argmin()
        poses.append(_Pose(float(costs[index]), degrees, turn * sizes, turn @ places[index]))
        costs[np.linalg.norm(places - places[index], axis=1) < 2.5 * scheme.levels_mm[0]] = np.inf
    return poses


def _distinct(poses: list[_Pose], scheme: Scheme) -> list[_Pose]:
    def alike(first: _Pose, second: _Pose) -> bool:
        turn = abs((first.degrees - second.degrees + 180) % 360 - 180)
        shift = float(np.linalg.norm(first.centre_mm - second.centre_mm))
        return turn < 1.5 * scheme.turn_step_degrees and shift < 2.5 * scheme.levels_mm[0]

    kept: list[_Pose] = []
    for pose in sorted(poses, key=lambda pose: pose.cost):
        if kept and pose.cost > scheme.slack * kept[0].cost:
            break
        if len(kept) < scheme.n_poses and not any(alike(pose, other) for other in kept):
            kept.append(pose)
    return kept


def _turn(degrees: float, axis: int) -> Array:
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.roll([[1, 0, 0], [0, cos, -sin], [0, sin, cos]], axis, axis=(0, 1))


@kernel
def _every_shift(
    scan: Words, probes: Words, offsets: Array, n_shifts: int, unseen: np.uint64
) -> Array:
    out = np.zeros(n_shifts, np.uint64)
    for first in range(0, n_shifts, _STRIP):
        sums = out[first : first + _STRIP]
        for probe in range(probes.size):
            word, under = probes[probe], scan[first + offsets[probe] :]
            for i in range(sums.size):
                sums[i] += differ(word, under[i], unseen)
    return out


@kernel
def _some_shifts(
    scan: Words, probes: Words, offsets: Array, shifts: Array, unseen: np.uint64
) -> Array:
    out = np.empty(shifts.size, np.float32)
    for i, shift in enumerate(shifts):
        total = np.uint64(0)
        for probe in range(probes.size):
            total += differ(probes[probe], scan[np.uint64(shift + offsets[probe])], unseen)
        out[i] = total
    return out

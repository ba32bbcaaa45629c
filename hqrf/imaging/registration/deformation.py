"""One round of block matching: each block of the atlas tries small moves, which are regularised."""

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.jit import kernel
from hqrf.imaging import filters
from hqrf.imaging.registration.atlas import Atlas
from hqrf.imaging.registration.descriptors import (
    OUTSIDE,
    UNITS_PER_BIT,
    Descriptors,
    blur_rows,
    count_differing,
    mismatch,
)
from hqrf.imaging.registration.grid import Grid
from hqrf.imaging.registration.message_passing import regularise
from hqrf.imaging.registration.pyramid import ScanPyramid
from hqrf.imaging.registration.settings import RegistrationSettings
from hqrf.imaging.registration.warp import Warp

_STRIP = 256  # blocks whose costs stay in the cache


def deform(
    pyramid: ScanPyramid, atlas: Atlas, warp: Warp, index: int, settings: RegistrationSettings
) -> Warp:
    """The warp after the round of this `index`."""
    level = settings.rounds[index]
    grid, unit_mm = atlas.grid(level), settings.levels_mm[level]
    block = np.maximum(np.rint(settings.blocks[index] * unit_mm / grid.cell_mm), 1).astype(int)
    reach = np.rint(settings.reaches[index] * unit_mm / grid.cell_mm).astype(int)
    moves = np.argwhere(np.ones(2 * reach + 1)) - reach
    # Rounded as `Warp.to_array` does, so that a cached warp gives the same prior.
    cell_mm = (grid.cell_mm * block).astype(np.float32).astype(np.float64)
    nodes = Grid(tuple((-(-np.array(grid.shape) // block)).tolist()), cell_mm, np.zeros(3))
    block_mm, apart_mm = settings.blocks[index] * unit_mm, nodes.cell_mm.copy()
    apart_mm[2] = max(apart_mm[2] / settings.elongation, min(apart_mm[2], block_mm))
    nearness = np.minimum(block_mm / apart_mm, 1)

    own, scan = atlas.descriptors[level], pyramid.descriptors(level, warp, grid, settings)
    own = np.where(atlas.near[level], own, OUTSIDE)
    # A move out of the scan must be neither better nor worse than an average one.
    outside_cost = float(mismatch(own, scan, 0).sum() / max(((own | scan) < OUTSIDE).sum(), 1))
    costs = move_costs(own, scan, block, moves, outside_cost, settings.window * nearness**2)
    regularise(
        costs,
        reach,
        grid.cell_mm / unit_mm,
        settings.smoothness_weight * (unit_mm / apart_mm) ** 2,
    )
    steps_mm = (moves * grid.cell_mm).astype(np.float32)
    penalties = (settings.move_penalty * np.square(steps_mm / unit_mm).sum(axis=1)).astype(
        np.float32
    )
    best = _best_steps(
        costs.reshape(len(moves), -1), steps_mm, penalties, np.float32(settings.softness)
    )
    field = [filters.smooth(w.reshape(nodes.shape), settings.stiffness * nearness) for w in best]
    return warp.through(nodes, warp.at(nodes.points() + np.array(field)))


def move_costs(
    own: Descriptors,
    scan: Descriptors,
    block: Array,
    moves: Array,
    outside_cost: float,
    window: Array,
) -> Floats:
    """``[move, x, y, z]``: each block's mean mismatch, blurred with its neighbours' by `window`."""
    nx, ny, nz = counts = -(-np.array(own.shape) // block)
    rim = np.maximum(-(-np.abs(moves).max(axis=0) // block), 1)
    shape = counts + rim * (2, 1, 1) + (2, 0, 0)  # flattened rows share the rim between them
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    first = int(rim[0]) + 1

    def by_place(descriptors: Descriptors) -> Descriptors:
        """Reorder to ``[place in the block, block]``, so that each move reads whole rows."""
        padded = np.full(shape * block, OUTSIDE)
        padded[first * block[0] :][: own.shape[0], : own.shape[1], : own.shape[2]] = descriptors
        split = padded.reshape(np.column_stack([shape, block]).ravel())
        return np.ascontiguousarray(split.transpose(1, 3, 5, 0, 2, 4).reshape(block.prod(), -1))

    blocks_on, places = np.divmod(moves[:, None] + np.argwhere(np.ones(block)), block)
    costs = _sum_blocks(
        by_place(own),
        by_place(scan),
        places @ (block[1] * block[2], block[2], 1),
        blocks_on @ strides + first * strides[0],
        (first * strides[0], nx * strides[0], strides[0]),
        np.uint64(UNITS_PER_BIT * outside_cost),
    )
    blur_rows(costs, strides, window.astype(np.float32))
    return np.ascontiguousarray(costs.reshape(-1, nx + 2, *shape[1:])[:, 1:-1, :ny, :nz])


@kernel
def _sum_blocks(
    own: Descriptors,
    scan: Descriptors,
    places: Array,
    starts: Array,
    layout: tuple[int, int, int],
    outside_cost: np.uint64,
) -> Floats:
    """A move compares ``own[place]`` to ``scan[places[move, place], starts[move, place]:]``."""
    start, size, rim = layout
    n_moves, n_places = places.shape
    out = np.full((n_moves, size + 2 * rim), outside_cost / UNITS_PER_BIT, np.float32)
    share, sums = np.float32(1 / (n_places * UNITS_PER_BIT)), np.empty(_STRIP, np.uint64)
    for first in range(0, size, _STRIP):
        for move in range(n_moves):
            means = out[move, rim + first : rim + min(first + _STRIP, size)]
            sums[:] = 0
            for place in range(n_places):
                mine = own[place, start + first :]
                theirs = scan[places[move, place], starts[move, place] + first :]
                for i in range(means.size):
                    sums[i] += count_differing(mine[i], theirs[i], outside_cost)
            for i in range(means.size):
                means[i] = share * np.float32(np.int32(sums[i]))
    return out


@kernel
def _best_steps(costs: Floats, steps: Floats, penalties: Floats, softness: np.float32) -> Floats:
    """``[axis, block]``: a weighted mean of the steps whose penalised cost is near the least."""
    n_moves, size = costs.shape
    out = np.zeros((3, size), np.float32)
    limit, total = np.full(size, np.inf, np.float32), np.zeros(size, np.float32)
    for move in range(n_moves):
        cost, extra = costs[move], penalties[move] + softness
        for i in range(size):
            limit[i] = cost[i] + extra if cost[i] + extra < limit[i] else limit[i]
    x, y, z = out[0], out[1], out[2]
    for move in range(n_moves):
        cost, penalty = costs[move], penalties[move]
        a, b, c = steps[move, 0], steps[move, 1], steps[move, 2]
        for i in range(size):
            slack = limit[i] - cost[i] - penalty
            weight = slack * slack if slack > 0 else np.float32(0)
            total[i] += weight
            x[i] += weight * a
            y[i] += weight * b
            z[i] += weight * c
    for i in range(size):
        total[i] = max(total[i], np.float32(1e-20))
        x[i], y[i], z[i] = x[i] / total[i], y[i] / total[i], z[i] / total[i]
    return out

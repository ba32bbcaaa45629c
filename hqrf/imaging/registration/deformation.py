"""One round of deformation: each block of the atlas tries every small move, and they agree."""

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.jit import kernel
from hqrf.imaging import filters
from hqrf.imaging.registration.agreement import agree
from hqrf.imaging.registration.atlas import Atlas
from hqrf.imaging.registration.description import Description
from hqrf.imaging.registration.grid import Grid
from hqrf.imaging.registration.scheme import Scheme
from hqrf.imaging.registration.warp import Warp
from hqrf.imaging.registration.words import PARTS, UNSEEN, Words, blur_rows, differ, mismatch

_STRIP = 256  # blocks whose costs stay in the cache


def deform(description: Description, atlas: Atlas, warp: Warp, index: int, scheme: Scheme) -> Warp:
    """The warp after the round of this `index`."""
    level = scheme.rounds[index]
    grid, unit_mm = atlas.grid(level), scheme.levels_mm[level]
    block = np.maximum(np.rint(scheme.blocks[index] * unit_mm / grid.cell_mm), 1).astype(int)
    reach = np.rint(scheme.reaches[index] * unit_mm / grid.cell_mm).astype(int)
    moves = np.argwhere(np.ones(2 * reach + 1)) - reach
    # Rounded as `Warp.to_array` does, so that a cached warp gives the same prior.
    cell_mm = (grid.cell_mm * block).astype(np.float32).astype(np.float64)
    nodes = Grid(tuple((-(-np.array(grid.shape) // block)).tolist()), cell_mm, np.zeros(3))
    nearness = np.minimum(scheme.blocks[index] * unit_mm / nodes.cell_mm, 1)

    own, scan = atlas.words[level], description.words(level, warp, grid, scheme)
    own = np.where(atlas.near[level], own, UNSEEN)
    # A move out of sight must neither pay nor cost.
    unseen = float(mismatch(own, scan, 0).sum() / max(((own | scan) < UNSEEN).sum(), 1))
    costs = move_costs(own, scan, block, moves, unseen, scheme.window * nearness**2)
    agree(costs, reach, grid.cell_mm / unit_mm, scheme.spring * (unit_mm / nodes.cell_mm) ** 2)
    steps_mm = (moves * grid.cell_mm).astype(np.float32)
    tolls = (scheme.inertia * np.square(steps_mm / unit_mm).sum(axis=1)).astype(np.float32)
    best = _best_steps(costs.reshape(len(moves), -1), steps_mm, tolls, np.float32(scheme.softness))
    field = [filters.smooth(w.reshape(nodes.shape), scheme.stiffness * nearness) for w in best]
    return warp.through(nodes, warp.at(nodes.points() + np.array(field)))


def move_costs(
    own: Words, scan: Words, block: Array, moves: Array, unseen: float, window: Array
) -> Floats:
    """``[move, x, y, z]``: each block's mean mismatch, blurred with its neighbours' by `window`."""
    nx, ny, nz = counts = -(-np.array(own.shape) // block)
    rim = np.maximum(-(-np.abs(moves).max(axis=0) // block), 1)
    shape = counts + rim * (2, 1, 1) + (2, 0, 0)  # flattened rows share the rim between them
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    first = int(rim[0]) + 1

    def by_place(words: Words) -> Words:
        """``[place in the block, block]``, so that one move of all blocks reads whole rows."""
        padded = np.full(shape * block, UNSEEN)
        padded[first * block[0] :][: own.shape[0], : own.shape[1], : own.shape[2]] = words
        split = padded.reshape(np.column_stack([shape, block]).ravel())
        return np.ascontiguousarray(split.transpose(1, 3, 5, 0, 2, 4).reshape(block.prod(), -1))

    blocks_on, places = np.divmod(moves[:, None] + np.argwhere(np.ones(block)), block)
    costs = _sum_blocks(
        by_place(own),
        by_place(scan),
        places @ (block[1] * block[2], block[2], 1),
        blocks_on @ strides + first * strides[0],
        (first * strides[0], nx * strides[0], strides[0]),
        np.uint64(PARTS * unseen),
    )
    blur_rows(costs, strides, window.astype(np.float32))
    return np.ascontiguousarray(costs.reshape(-1, nx + 2, *shape[1:])[:, 1:-1, :ny, :nz])


@kernel
def _sum_blocks(
    own: Words,
    scan: Words,
    places: Array,
    starts: Array,
    layout: tuple[int, int, int],
    unseen: np.uint64,
) -> Floats:
    """Under a move, ``own[place]`` meets ``scan[places[move, place], starts[move, place]:]``."""
    start, size, rim = layout
    n_moves, n_places = places.shape
    out = np.full((n_moves, size + 2 * rim), unseen / PARTS, np.float32)
    share, sums = np.float32(1 / (n_places * PARTS)), np.empty(_STRIP, np.uint64)
    for first in range(0, size, _STRIP):
        for move in range(n_moves):
            means = out[move, rim + first : rim + min(first + _STRIP, size)]
            sums[:] = 0
            for place in range(n_places):
                mine = own[place, start + first :]
                theirs = scan[places[move, place], starts[move, place] + first :]
                for i in range(means.size):
                    sums[i] += differ(mine[i], theirs[i], unseen)
            for i in range(means.size):
                means[i] = share * np.float32(np.int32(sums[i]))
    return out


@kernel
def _best_steps(costs: Floats, steps: Floats, tolls: Floats, softness: np.float32) -> Floats:
    """``[axis, block]``: the mean of the steps whose cost and toll are near the least."""
    n_moves, size = costs.shape
    out = np.zeros((3, size), np.float32)
    limit, total = np.full(size, np.inf, np.float32), np.zeros(size, np.float32)
    for move in range(n_moves):
        cost, extra = costs[move], tolls[move] + softness
        for i in range(size):
            limit[i] = cost[i] + extra if cost[i] + extra < limit[i] else limit[i]
    x, y, z = out[0], out[1], out[2]
    for move in range(n_moves):
        cost, toll, a, b, c = (
            costs[move],
            tolls[move],
            steps[move, 0],
            steps[move, 1],
            steps[move, 2],
        )
        for i in range(size):
            slack = limit[i] - cost[i] - toll
            weight = slack * slack if slack > 0 else np.float32(0)
            total[i] += weight
            x[i] += weight * a
            y[i] += weight * b
            z[i] += weight * c
    for i in range(size):
        total[i] = max(total[i], np.float32(1e-20))
        x[i], y[i], z[i] = x[i] / total[i], y[i] / total[i], z[i] / total[i]
    return out

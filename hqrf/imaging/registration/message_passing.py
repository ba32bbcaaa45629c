"""Smooth moves for all blocks: min-sum message passing along each axis in turn.

After the three axes, each block has the min-marginals of a comb-shaped spanning tree of which it is
the root. Unlike a single tree for all blocks, this lets many chains be computed in one SIMD vector.
"""

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.jit import kernel
from hqrf.core.lanes import LANES, add, least, load, spread, store, vectors


def regularise(costs: Floats, reach: Array, steps: Array, smoothness_weights: Array) -> None:
    """Add to ``costs[move, x, y, z]``, in place, the other blocks' least cost given that move.

    The moves fill a box of ± `reach` `steps`. Neighbours along an axis differ by at most two steps
    each way, and pay that axis's weight times their squared distance.
    """
    blocks = np.arange(costs[0].size, dtype=np.uint32).reshape(costs.shape[1:])
    for axis in np.argsort(smoothness_weights, kind="stable")[::-1]:
        chains = np.moveaxis(blocks, axis, 0).reshape(blocks.shape[axis], -1).copy()
        penalties = (smoothness_weights[axis] * steps**2).astype(np.float32)
        _along_chains(costs.reshape(len(costs), -1), chains, 2 * reach + 1, penalties)


@kernel
def _along_chains(costs: Floats, chains: Array, counts: Array, penalties: Floats) -> None:
    """Turn the costs of the blocks ``chains[link, chain]`` into their min-marginals."""
    (length, n_chains), (n_moves, n_blocks) = chains.shape, costs.shape
    size = n_moves * LANES
    own, totals = vectors(length * n_moves), vectors(length * n_moves)
    message, spare = vectors(n_moves), vectors(n_moves)
    for first in range(0, n_chains, LANES):
        group = chains[:, first : first + LANES]
        in_a_row = group.shape[1] == LANES and group[0, -1] - group[0, 0] == LANES - 1
        for move, link in np.ndindex(n_moves, length):
            at = link * size + move * LANES
            if in_a_row:
                store(own, at, load(costs, move * n_blocks + group[link, 0]))
            else:
                for i in range(group.shape[1]):
                    own[np.uint64(at + i)] = costs[move, group[link, i]]
            store(totals, at, load(own, at))
        for direction in (1, -1):
            link = 0 if direction == 1 else length - 1
            for at in range(0, size, LANES):
                store(spare, at, load(own, link * size + at))
            for _ in range(length - 1):
                link += direction
                for axis in range(3):
                    source, out = (message, spare) if axis == 1 else (spare, message)
                    _relax(source, out, counts, axis, penalties[axis])
                for at in range(0, size, LANES):
                    passed, there = load(message, at), link * size + at
                    store(totals, there, add(load(totals, there), passed))
                    store(spare, at, add(load(own, there), passed))
        for move, link in np.ndindex(n_moves, length):
            at = link * size + move * LANES
            if in_a_row:
                store(costs, move * n_blocks + group[link, 0], load(totals, at))
            else:
                for i in range(group.shape[1]):
                    costs[move, group[link, i]] = totals[np.uint64(at + i)]


@kernel
def _relax(source: Floats, out: Floats, counts: Array, axis: int, penalty: np.float32) -> None:
    """For each move, the cheapest one nearby along an axis, with its penalty."""
    near, far, count = spread(penalty), spread(4 * penalty), counts[axis]
    step = LANES * (counts[2] if axis < 2 else 1) * (counts[1] if axis < 1 else 1)
    for outer in range(0, LANES * counts[0] * counts[1] * counts[2], count * step):
        for first in range(outer, outer + step, LANES):
            a = b = c = load(source, first)  # a window that slides along the axis
            d = load(source, first + min(1, count - 1) * step)
            for to in range(count):
                e = load(source, first + min(to + 2, count - 1) * step)
                moved = least(add(least(b, d), near), add(least(a, e), far))
                store(out, first + to * step, least(c, moved))
                a, b, c, d = b, c, d, e

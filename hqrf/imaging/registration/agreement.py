"""Blocks agree on their moves: min-sum message passing along each axis in turn.

After the three axes, each block knows the cost of its moves in a comb-shaped spanning tree of which
it is the root. Unlike one tree for all blocks, that lets many chains share each instruction.
"""

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.jit import kernel

_LANES = 64  # chains whose messages stay in the first-level cache


def agree(costs: Floats, reach: Array, steps: Array, springs: Array) -> None:
    """Add to ``costs[move, x, y, z]``, in place, the least that the other blocks pay for a move.

    The moves fill a box of ± `reach` `steps`. Neighbours along an axis differ by at most two steps
    each way, and pay that axis's spring times their squared distance.
    """
    blocks = np.arange(costs[0].size, dtype=np.uint32).reshape(costs.shape[1:])
    for axis in np.argsort(springs, kind="stable")[::-1]:
        chains = np.moveaxis(blocks, axis, 0).reshape(blocks.shape[axis], -1).copy()
        penalties = (springs[axis] * steps**2).astype(np.float32)
        _along_chains(costs.reshape(len(costs), -1), chains, 2 * reach + 1, penalties)


@kernel
def _along_chains(costs: Floats, chains: Array, counts: Array, penalties: Floats) -> None:
    """Turn the costs of the blocks ``chains[link, chain]`` into their min-marginals."""
    length, n_chains = chains.shape
    size = len(costs) * _LANES
    own, totals = np.zeros((length, size), np.float32), np.empty((length, size), np.float32)
    message, spare = np.empty(size, np.float32), np.empty(size, np.float32)
    for first in range(0, n_chains, _LANES):
        for move in range(len(costs)):
            source = costs[move]
            for link in range(length):
                blocks, row = chains[link, first : first + _LANES], own[link, move * _LANES :]
                for i in range(blocks.size):
                    row[i] = source[blocks[i]]
        totals[:] = 0
        for direction in (1, -1):
            message[:] = 0
            for count in range(length - 1):
                link = count if direction == 1 else length - 1 - count
                for i in range(size):
                    spare[i] = message[i] + own[link, i]
                _relax(spare, message, counts[0], _LANES * counts[2] * counts[1], penalties[0])
                _relax(message, spare, counts[1], _LANES * counts[2], penalties[1])
                _relax(spare, message, counts[2], _LANES, penalties[2])
                total = totals[link + direction]
                for i in range(size):
                    total[i] += message[i]
        for move in range(len(costs)):
            source = costs[move]
            for link in range(length):
                blocks, row = chains[link, first : first + _LANES], totals[link, move * _LANES :]
                for i in range(blocks.size):
                    source[blocks[i]] += row[i]


@kernel
def _relax(source: Floats, out: Floats, count: int, inner: int, penalty: np.float32) -> None:
    """Along an axis of `count` rows of `inner`: the cheapest row nearby, with its penalty."""
    double, last = np.float32(4) * penalty, count - 1
    for first in range(0, source.size, count * inner):
        for to in range(count):
            here = np.uint64(first + to * inner)
            a, b = first + max(to - 1, 0) * inner, first + min(to + 1, last) * inner
            c, d = first + max(to - 2, 0) * inner, first + min(to + 2, last) * inner
            for i in range(np.uint64(inner)):
                near = _least(source[np.uint64(a) + i], source[np.uint64(b) + i]) + penalty
                far = _least(source[np.uint64(c) + i], source[np.uint64(d) + i]) + double
                out[here + i] = _least(source[here + i], _least(near, far))


@kernel
def _least(first: np.float32, second: np.float32) -> np.float32:
    """Unlike `min`, one instruction."""
    return first if first < second else second

"""Boosted binary trees, run on one SIMD vector of samples at a time, a sample in each lane.

A node scores all lanes if the sample in any lane has reached it. That wastes most of the
arithmetic, and is still faster than gathering each node's own samples.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints, Mask
from hqrf.core.jit import kernel, read_only
from hqrf.core.lanes import (
    LANES,
    above,
    add,
    choose,
    least,
    load,
    most,
    spread,
    store,
    times,
    vectors,
)
from hqrf.forest.node import CLIP, Node
from hqrf.forest.trees import Trees


@dataclass(frozen=True)
class Booster:
    """One class's boosted trees: its `roots` among shared `trees`, and its own `leaves`."""

    trees: Trees
    roots: Ints
    leaves: Floats

    def log_odds(
        self,
        table: Floats,
        wanted: Mask,
        start: Floats,
        limits: tuple[float, float] = (-np.inf, np.inf),
        every: int = 1,
    ) -> Floats:
        """The log-odds of each column of ``table[feature, sample]``, added to its `start`.

        A column that is not `wanted` keeps its start. After each run of `every` trees, a column
        outside the `limits` skips the remaining trees. Prediction is fastest if similar columns are
        neighbours.
        """
        own, (low, high) = self.trees._replace(roots=self.roots), limits
        return _run(own, self.leaves, read_only(table), wanted, start, low, high, every)


def find_scores(node: Node, table: Array, members: Array) -> Floats:
    """The score of a node's second branch for the columns `members`, in ascending order."""
    if table.shape[1] < LANES:
        table = np.pad(table, [(0, 0), (0, LANES)])
    inputs = (node.features, node.centres, node.scales)
    terms = (node.left, node.right, node.weights[0], node.offsets[0])
    return _scores(read_only(table), members, *(inputs + terms))


@kernel
def _standardised(values: Any, centre: np.float32, scale: np.float32) -> Any:
    z = times(add(values, spread(-centre)), spread(scale))
    return least(most(z, spread(-CLIP)), spread(CLIP))


@kernel
def _term(z: Floats, left: int, right: int, weight: np.float32) -> Any:
    return times(times(spread(weight), load(z, left * LANES)), load(z, right * LANES))


@kernel
def _run(
    trees: Trees,
    leaves: Floats,
    table: Floats,
    wanted: Mask,
    start: Floats,
    low: float,
    high: float,
    every: int,
) -> Floats:
    roots, starts, features, centres, scales, left, right, _, weights, offsets, children = trees
    width = table.shape[1]
    out = np.zeros(width + LANES, np.float32)
    for column in range(width):  # assigning to a slice would take seconds to compile
        out[column] = start[column]
    widest = 0
    for node in range(len(starts) - 1):
        widest = max(widest, starts[node + 1, 0] - starts[node, 0])
    block, z = vectors(len(table)), vectors(widest + 1)
    pending = np.empty((LANES, 2), np.int64)  # nodes to visit, and their lanes as a bit mask
    for first in range(0, width, LANES):
        open_, count = 0, min(LANES, width - first)
        for lane in range(count):
            open_ |= int(wanted[first + lane]) << lane
        if not open_:
            continue
        for feature in range(len(table)):  # copied, as the table's rows would collide in the cache
            if count == LANES:
                store(block, feature * LANES, load(table, feature * width + first))
            else:
                for lane in range(count):
                    block[feature * LANES + lane] = table[feature, first + lane]
        totals = load(out, first)
        for number, root in enumerate(roots):
            if number and number % every == 0:
                open_ &= above(totals, spread(low)) & above(spread(high), totals)
                if not open_:
                    break
            pending[0, 0], pending[0, 1], n_pending = root, open_, 1
            while n_pending:
                n_pending -= 1
                top = np.uint64(n_pending)
                node, lanes = pending[top, 0], pending[top, 1]
                if node < 0:
                    totals = choose(lanes, add(totals, spread(leaves[np.uint64(~node)])), totals)
                    continue
                here, after, row = np.uint64(node), np.uint64(node + 1), 0
                for i in range(np.uint64(starts[here, 0]), np.uint64(starts[after, 0])):
                    values = load(block, features[i] * LANES)
                    store(z, row, _standardised(values, centres[i], scales[i]))
                    row += LANES
                store(z, row, spread(1))
                score = spread(offsets[2 * node + 1])
                for i in range(np.uint64(starts[here, 1]), np.uint64(starts[after, 1])):
                    score = add(score, _term(z, left[i], right[i], weights[i]))
                rising = above(score, spread(0))
                for branch, taken in enumerate((lanes & ~rising, lanes & rising)):
                    if taken:
                        top = np.uint64(n_pending)
                        pending[top, 0], pending[top, 1] = children[2 * node + branch], taken
                        n_pending += 1
        store(out, first, totals)
    return out[:width]


@kernel
def _scores(
    table: Array,
    members: Array,
    features: Ints,
    centres: Floats,
    scales: Floats,
    left: Ints,
    right: Ints,
    weights: Floats,
    offset: np.float32,
) -> Floats:
    out, lanes = np.empty(members.size, np.float32), np.empty(LANES, np.float32)
    z, width = vectors(features.size + 1), table.shape[1]
    first = -LANES
    for place in range(members.size):
        member = int(members[place])
        if member >= first + LANES:
            first = min(member // LANES * LANES, width - LANES)
            for i in range(features.size):
                values = load(table, features[i] * width + first)
                store(z, i * LANES, _standardised(values, centres[i], scales[i]))
            score = spread(offset)
            for i in range(left.size):
                score = add(score, _term(z, left[i], right[i], weights[i]))
            store(lanes, 0, score)
        out[place] = lanes[np.uint64(member - first)]
    return out

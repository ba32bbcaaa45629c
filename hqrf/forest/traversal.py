"""Sending samples down flat trees.

All samples that reach a node are scored together, a chunk at a time, so that each term is one
vectorised loop and a node's weights are read once.
"""

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints
from hqrf.core.jit import kernel, read_only
from hqrf.forest.node import CLIP, Node
from hqrf.forest.trees import Split, Trees, flatten

_CHUNK = 256  # a node's inputs for this many samples stay in the first-level cache
_LANES = 16  # chunks are padded to whole vectors, so no sample's score depends on its place


def find_leaves(trees: Trees, tree: int, table: Floats, samples: Array | None = None) -> Ints:
    """The leaf of each of `samples`, which are columns of `table`; by default all."""
    columns = np.arange(table.shape[1]) if samples is None else samples
    leaves = np.empty(len(columns), np.int32)
    _descend(trees, trees.roots[tree], read_only(table), columns.astype(np.uint32), leaves)
    return leaves


def find_branches(node: Node, table: Floats, samples: Array | None = None) -> Ints:
    """The branch of one node that each of `samples` takes."""
    return find_leaves(flatten([Split(node, range(len(node.classes)))]), 0, table, samples)


@kernel
def _descend(trees: Trees, root: int, table: Floats, columns: Array, leaves: Ints) -> None:
    """Fill `leaves`. A range of `order` holds a node's samples, and is sorted into its branches."""
    order = np.arange(columns.size).astype(np.uint32)
    spare = np.empty_like(order)
    branches = np.empty(columns.size, np.uint8)
    inputs = np.zeros((0, _CHUNK), np.float32)
    score, best = np.zeros(_CHUNK, np.float32), np.zeros(_CHUNK, np.float32)
    chunk = np.empty(_CHUNK, np.uint32)
    ends = np.empty(256, np.int64)
    pending = [(np.int64(root), 0, columns.size)]
    while pending:
        node, start, stop = pending.pop()
        if node < 0:
            for sample in order[start:stop]:
                leaves[sample] = ~node
            continue
        low, high = trees.starts[node], trees.starts[node + 1]
        features = trees.features[low[0] : high[0]]
        centres, scales = trees.centres[low[0] : high[0]], trees.scales[low[0] : high[0]]
        left, right = trees.left[low[1] : high[1]], trees.right[low[1] : high[1]]
        n_branches = high[3] - low[3]
        if features.size >= inputs.shape[0]:
            inputs = np.zeros((features.size + 1, _CHUNK), np.float32)
        for first in range(start, stop, _CHUNK):
            taken = branches[first : min(first + _CHUNK, stop)]
            for i in range(taken.size):
                chunk[i] = columns[order[np.uint64(first + i)]]
            for i in range(taken.size):
                taken[i], best[i] = 0, 0
            _load(table, chunk[: taken.size], features, centres, scales, inputs)
            for branch in range(1, n_branches):
                weights = trees.weights[low[2] + (branch - 1) * left.size :]
                offset = trees.offsets[low[3] + branch]
                _score(inputs, taken.size, left, right, weights, offset, score)
                for i in range(taken.size):
                    taken[i] = branch if score[i] > best[i] else taken[i]
                    best[i] = max(score[i], best[i])
        _partition(order[start:stop], branches[start:stop], spare, ends[:n_branches])
        begin = start
        for branch in range(n_branches):
            end = start + ends[branch]
            if end > begin:
                pending.append((np.int64(trees.children[low[3] + branch]), begin, end))
            begin = end


@kernel
def _load(
    table: Floats, chunk: Array, features: Ints, centres: Floats, scales: Floats, inputs: Floats
) -> None:
    """Standardise a node's features of a chunk into `inputs`, followed by a row of ones."""
    padded = -(-chunk.size // _LANES) * _LANES
    for row in range(features.size):
        feature = np.uint32(features[row])
        for i in range(chunk.size):
            inputs[row, i] = table[feature, chunk[i]]
    for row in range(features.size):
        centre, scale = centres[row], scales[row]
        for i in range(padded):
            inputs[row, i] = min(max((inputs[row, i] - centre) * scale, -CLIP), CLIP)
    for i in range(padded):
        inputs[features.size, i] = 1


@kernel
def _score(
    z: Floats, count: int, left: Ints, right: Ints, weights: Floats, offset: np.float32, out: Floats
) -> None:
    """Sum the terms, four to a pass: the stores to `out` are what limits the speed."""
    padded = -(-count // _LANES) * _LANES
    for i in range(padded):
        out[i] = offset
    whole = left.size // 4 * 4
    for t in range(0, whole, 4):
        a, b = np.uint32(left[t]), np.uint32(right[t])
        c, d = np.uint32(left[t + 1]), np.uint32(right[t + 1])
        e, f = np.uint32(left[t + 2]), np.uint32(right[t + 2])
        g, h = np.uint32(left[t + 3]), np.uint32(right[t + 3])
        w0, w1, w2, w3 = weights[t], weights[t + 1], weights[t + 2], weights[t + 3]
        for i in range(padded):
            out[i] += (w0 * z[a, i] * z[b, i] + w1 * z[c, i] * z[d, i]) + (
                w2 * z[e, i] * z[f, i] + w3 * z[g, i] * z[h, i]
            )
    for t in range(whole, left.size):
        a, b, w0 = np.uint32(left[t]), np.uint32(right[t]), weights[t]
        for i in range(padded):
            out[i] += w0 * z[a, i] * z[b, i]


@kernel
def _partition(order: Array, branches: Array, spare: Array, ends: Array) -> None:
    """Sort `order` by branch, stably and in place, and write where each branch ends."""
    ends[:] = 0
    for branch in branches:
        ends[branch] += 1
    begin = 0
    for branch in range(ends.size):
        ends[branch], begin = begin, begin + ends[branch]
    for i in range(order.size):
        spare[ends[branches[i]]] = order[i]
        ends[branches[i]] += 1
    for i in range(order.size):
        order[i] = spare[i]

"""Sending samples down flat trees.

All samples that reach a node are scored together, a chunk at a time, so that each term is one
vectorised loop and a node's weights are read once.
"""

import numpy as np

from hqrf.arrays import Array, Floats, Ints
from hqrf.forest.node import CLIP, Node
from hqrf.forest.trees import Split, Trees, flatten
from hqrf.jit import kernel

_CHUNK = 128  # a node's inputs for this many samples stay in the first-level cache
_LANES = 8  # chunks are padded to whole vectors, so no sample's score depends on its place


def find_leaves(trees: Trees, tree: int, table: Floats, samples: Array | None = None) -> Ints:
    """The leaf of each of `samples`, which are columns of `table`; by default all."""
    columns = np.arange(table.shape[1]) if samples is None else samples
    leaves = np.empty(len(columns), np.int32)
    _descend(trees, trees.roots[tree], _read_only(table), columns.astype(np.uint32), leaves)
    return leaves


def find_branches(node: Node, table: Floats, samples: Array | None = None) -> Ints:
    """The branch of one node that each of `samples` takes."""
    return find_leaves(flatten([Split(node, range(len(node.classes)))]), 0, table, samples)


def _read_only(table: Floats) -> Floats:
    """One array type for mapped and fresh tables alike, so that the kernels compile once."""
    view = np.ascontiguousarray(table).view()
    view.flags.writeable = False
    return view


@kernel
def _descend(trees: Trees, root: int, table: Floats, columns: Array, leaves: Ints) -> None:
    """Fill `leaves`. A range of `order` holds a node's samples, and is sorted into its branches."""
    order = np.arange(columns.size).astype(np.uint32)
    spare = np.empty_like(order)
    branches = np.empty(columns.size, np.uint8)
    inputs = np.zeros((0, _CHUNK), np.float32)
    scores = np.zeros((2, _CHUNK), np.float32)
    chunk = np.empty(_CHUNK, np.uint32)
    ends = np.empty(256, np.int64)
    pending = [(np.int64(root), 0, columns.size)]
    while pending:
        node, start, stop = pending.pop()
        if node < 0:
            for i in range(start, stop):
                leaves[order[i]] = ~node
            continue
        n_inputs = trees.starts[node + 1, 0] - trees.starts[node, 0]
        if n_inputs >= inputs.shape[0]:
            inputs = np.zeros((n_inputs + 1, _CHUNK), np.float32)
        for first in range(start, stop, _CHUNK):
            count = min(_CHUNK, stop - first)
            for i in range(count):
                chunk[i] = columns[order[first + i]]
            _load(trees, node, table, chunk, count, inputs)
            _choose(trees, node, inputs, scores, branches[first : first + count])
        first_branch = trees.starts[node, 3]
        n_branches = trees.starts[node + 1, 3] - first_branch
        _partition(order[start:stop], branches[start:stop], spare, ends[:n_branches])
        begin = start
        for branch in range(n_branches):
            end = start + ends[branch]
            if end > begin:
                pending.append((np.int64(trees.children[first_branch + branch]), begin, end))
            begin = end


@kernel
def _load(trees: Trees, node: int, table: Floats, chunk: Array, count: int, inputs: Floats) -> None:
    """Standardise the node's features of a chunk into `inputs`, followed by a row of ones."""
    first = trees.starts[node, 0]
    n_inputs = trees.starts[node + 1, 0] - first
    padded = -(-count // _LANES) * _LANES
    for row in range(n_inputs):
        feature = np.uint32(trees.features[first + row])
        for i in range(count):
            inputs[row, i] = table[feature, chunk[i]]
    for row in range(n_inputs):
        centre, scale = trees.centres[first + row], trees.scales[first + row]
        for i in range(padded):
            inputs[row, i] = min(max((inputs[row, i] - centre) * scale, -CLIP), CLIP)
    for i in range(padded):
        inputs[n_inputs, i] = 1


@kernel
def _choose(trees: Trees, node: int, inputs: Floats, scores: Floats, branches: Array) -> None:
    """Write the branch of the highest score. `scores` is scratch: the current and the best."""
    first_term, first_weight, first_branch = trees.starts[node, 1:]
    n_terms = trees.starts[node + 1, 1] - first_term
    padded = -(-branches.size // _LANES) * _LANES
    for i in range(branches.size):
        scores[1, i] = 0
        branches[i] = 0
    for branch in range(1, trees.starts[node + 1, 3] - first_branch):
        for i in range(padded):
            scores[0, i] = trees.offsets[first_branch + branch]
        for term in range(n_terms):
            weight = trees.weights[first_weight + (branch - 1) * n_terms + term]
            left = np.uint32(trees.left[first_term + term])
            right = np.uint32(trees.right[first_term + term])
            for i in range(padded):
                scores[0, i] += weight * inputs[left, i] * inputs[right, i]
        for i in range(branches.size):
            if scores[0, i] > scores[1, i]:
                scores[1, i] = scores[0, i]
                branches[i] = branch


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

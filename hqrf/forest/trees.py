"""Trees as they grow, and as the flat arrays that predict and are stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hqrf.core import records
from hqrf.core.arrays import Array, Floats, Ints
from hqrf.core.records import Record, require
from hqrf.forest.node import Node

_MAX_INPUTS = 4096  # of one node; bounds the scratch memory of a traversal


@dataclass(frozen=True)
class Split:
    """A node with, for each branch, a further split or the number of a leaf."""

    node: Node
    children: Sequence["Split | int"]


class Trees(NamedTuple):
    """Any number of trees; a tuple of arrays, so that kernels can take it whole.

    A reference, in `roots` or `children`, is a node's index or ``~leaf``. The values of the leaves
    are stored by the method. Node n owns ``starts[n, i]:starts[n + 1, i]`` of the inputs (i = 0),
    terms (1), weights (2) and branches (3); see `Node` for their meaning. A child follows its
    parent.
    """

    roots: Ints
    starts: Ints
    features: Ints
    centres: Floats
    scales: Floats
    left: Ints
    right: Ints
    strengths: Floats
    weights: Floats
    offsets: Floats
    children: Ints

    @property
    def n_nodes(self) -> int:
        return len(self.starts) - 1

    def term_features(self) -> Ints:
        """``[term, 2]``: the table rows that each term multiplies; −1 stands for the constant."""
        sizes = np.diff(self.starts, axis=0)
        first = np.repeat(self.starts[:-1, 0], sizes[:, 1])[:, None]
        constant = np.repeat(sizes[:, 0], sizes[:, 1])[:, None]
        factors = np.stack([self.left, self.right], axis=1)
        rows = np.append(self.features, np.int32(-1))
        return rows[np.where(factors == constant, -1, first + factors)]


def flatten(roots: Sequence[Split | int]) -> Trees:
    """Freeze grown trees into arrays."""
    splits: list[Split] = []

    def refer(child: Split | int) -> int:
        if not isinstance(child, Split):
            return ~child
        splits.append(child)
        return len(splits) - 1

    references = [refer(root) for root in roots]
    children = [refer(child) for split in splits for child in split.children]  # `splits` grows
    nodes = [split.node for split in splits]
    sizes = [(n.features.size, n.left.size, n.weights.size, n.classes.size) for n in nodes]

    def joined(parts: list[Array], dtype: type) -> Array:
        return np.concatenate([np.empty(0, dtype), *parts], axis=None, dtype=dtype)

    return Trees(
        roots=np.array(references, np.int32),
        starts=np.cumsum([(0, 0, 0, 0), *sizes], axis=0, dtype=np.int32),
        features=joined([n.features for n in nodes], np.int32),
        centres=joined([n.centres for n in nodes], np.float32),
        scales=joined([n.scales for n in nodes], np.float32),
        left=joined([n.left for n in nodes], np.int32),
        right=joined([n.right for n in nodes], np.int32),
        strengths=joined([n.strengths for n in nodes], np.float32),
        weights=joined([n.weights for n in nodes], np.float32),
        offsets=joined([np.append(0, n.offsets) for n in nodes], np.float32),
        children=np.array(children, np.int32),
    )


def trees_from_record(record: Record, n_features: int, n_leaves: int) -> Trees:
    """Stored trees, after a check of every index that a traversal will follow."""
    starts = records.array(record, "starts", np.int32, None, 4)
    require(len(starts) > 0 and not starts[0].any(), "node spans that start at 0")
    inputs, terms, weights, branches = np.diff(starts.astype(np.int64), axis=0).T
    require(((inputs >= 1) & (inputs <= _MAX_INPUTS) & (terms >= 1)).all(), "nodes with terms")
    require(((branches >= 2) & (branches <= 255)).all(), "2 to 255 branches in a node")
    require((weights == terms * (branches - 1)).all(), "a weight for each term and score")
    n_inputs, n_terms, n_weights, n_branches = starts[-1].tolist()
    trees = Trees(
        roots=records.array(record, "roots", np.int32, None),
        starts=starts,
        features=records.array(record, "features", np.int32, n_inputs),
        centres=records.array(record, "centres", np.float32, n_inputs),
        scales=records.array(record, "scales", np.float32, n_inputs),
        left=records.array(record, "left", np.int32, n_terms),
        right=records.array(record, "right", np.int32, n_terms),
        strengths=records.array(record, "strengths", np.float32, n_terms),
        weights=records.array(record, "weights", np.float32, n_weights),
        offsets=records.array(record, "offsets", np.float32, n_branches),
        children=records.array(record, "children", np.int32, n_branches),
    )
    require(((trees.features >= 0) & (trees.features < n_features)).all(), "known features")
    constant = np.repeat(inputs, terms)
    for factors in (trees.left, trees.right):
        require(((factors >= 0) & (factors <= constant)).all(), "terms of a node's own inputs")
    for references in (trees.roots, trees.children):
        require(((references >= -n_leaves) & (references < trees.n_nodes)).all(), "known children")
    parents = np.repeat(np.arange(trees.n_nodes), branches)
    require(((trees.children < 0) | (trees.children > parents)).all(), "trees without cycles")
    return trees

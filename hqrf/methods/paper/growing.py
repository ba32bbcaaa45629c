"""Growing a tree by one stage."""

import time
from dataclasses import dataclass, replace

import numpy as np

from hqrf.core.arrays import Array, Ints
from hqrf.forest import smote
from hqrf.forest.node import Node, fit_node
from hqrf.forest.traversal import find_branches
from hqrf.forest.trees import Split, flatten
from hqrf.methods.paper.features.pyramid import heterogeneity, patch_edge
from hqrf.methods.paper.sampling import Sample
from hqrf.methods.paper.settings import PaperSettings
from hqrf.methods.paper.tree import Stage, Statistics, Tree, groups

_NODE_SAMPLES = 1200  # balanced samples in one fit, which takes time in proportion
_MIN_CLASS = 5  # a class with fewer patches in a node gets no branch
_MIN_NODE = 40  # fewer patches pass through undivided
MAX_SQUARED = 23  # the paper's n_sel; a fit's time grows with its fourth power

_Row = tuple[Array, float, float]
"""The probabilities, accuracy and heterogeneity of one node or exit."""


@dataclass(frozen=True)
class Growth:
    """A tree with its new stage."""

    tree: Tree
    exits: Ints
    """The exit that each patch of the sample took."""
    smote_seconds: float


def grow_stage(
    tree: Tree,
    layer: int,
    sample: Sample,
    entries: Ints,
    settings: PaperSettings,
    mix: float,
    rng: np.random.Generator,
) -> Growth:
    """Add the stage of `layer`, whose patches arrive at `entries`. `mix` is SMOTE's weight."""
    n_classes = sample.shares.shape[1]
    inherited = tree.stages[-1].exits.probabilities if tree.stages else np.eye(1, n_classes)
    grower = _Grower(sample, layer, settings, mix, rng)
    arrivals = dict(groups(entries, np.arange(len(entries))))
    roots = [
        grower.grow(arrivals.get(entry, np.empty(0, np.intp)), fallback)
        for entry, fallback in enumerate(inherited)
    ]
    spread = sample.table.std(axis=1)
    stage = Stage(
        splits=flatten(roots),
        nodes=_statistics(grower.node_rows(roots), n_classes),
        exits=_statistics(grower.exit_rows, n_classes),
        centres=sample.table.mean(axis=1),
        scales=np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-6),
    )
    voxels = _voxel_leaves(sample, grower.exits, stage.exits) if layer == 1 else None
    grown = replace(tree, stages=(*tree.stages, stage), voxels=voxels)
    return Growth(grown, grower.exits, grower.smote_seconds)


class _Grower:
    """Splits the patches of one stage, and notes where they end."""

    def __init__(
        self,
        sample: Sample,
        layer: int,
        settings: PaperSettings,
        mix: float,
        rng: np.random.Generator,
    ) -> None:
        self._sample, self._mix, self._rng = sample, mix, rng
        self._penalty = settings.penalties[-layer]
        self._depth = settings.depth if layer == 1 else 1
        self._min_impurity = settings.min_impurity
        self._modes = sample.shares.argmax(axis=1).astype(np.uint8)
        self._widths = heterogeneity(sample.shares)
        self._node_rows: dict[int, _Row] = {}
        self.exit_rows: list[_Row] = []
        self.exits = np.zeros(len(self._modes), np.int32)
        self.smote_seconds = 0.0

    def grow(
        self, members: Array, fallback: Array, level: int = 0, accuracy: float | None = None
    ) -> Split | int:
        """The subtree for some patches. `fallback` and `accuracy` come from the parent node."""
        weights = self._sample.weights[members]
        counts = np.bincount(self._modes[members], weights, len(fallback))
        probabilities = _frequencies(counts, fallback)
        width = float(weights @ self._widths[members] / max(counts.sum(), 1e-9))
        impurity = 1 - float(probabilities @ probabilities)
        is_open = level == 0 or (level < self._depth and impurity >= self._min_impurity)
        node = self._fit(members) if is_open else None
        if node is None:
            self.exits[members] = len(self.exit_rows)
            self.exit_rows.append((probabilities, accuracy or 1 - impurity, width))
            return len(self.exit_rows) - 1
        self._node_rows[id(node)] = (probabilities, 1 - node.impurity, width)
        branches = find_branches(node, self._sample.table, members)
        children = [
            self.grow(members[branches == branch], probabilities, level + 1, 1 - node.impurity)
            for branch in range(len(node.classes))
        ]
        return Split(node, children)

    def node_rows(self, roots: list[Split | int]) -> list[_Row]:
        """The nodes' statistics, breadth first as `flatten` numbers them."""
        splits = [root for root in roots if isinstance(root, Split)]
        for split in splits:
            splits.extend(child for child in split.children if isinstance(child, Split))
        return [self._node_rows[id(split.node)] for split in splits]

    def _fit(self, members: Array) -> Node | None:
        modes = self._modes[members]
        counts = np.bincount(modes)
        classes = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts >= _MIN_CLASS)]
        if len(classes) < 2 or len(members) < _MIN_NODE:
            return None
        started = time.perf_counter()
        count = min(int(counts.max()), max(_NODE_SAMPLES // len(classes), _MIN_NODE))
        by_class = [members[modes == label] for label in classes]
        x = smote.balance(self._sample.table, by_class, count, self._mix, self._rng)
        self.smote_seconds += time.perf_counter() - started
        ranks = np.arange(len(classes)).repeat(count)  # so the largest class is the reference
        return fit_node(x, ranks, self._penalty, n_squared=MAX_SQUARED)


def _frequencies(counts: Array, fallback: Array) -> Array:
    """Class frequencies, with `fallback` as a tenth of a patch, to fill an empty branch."""
    padded = counts + 0.1 * fallback
    frequencies: Array = padded / padded.sum(axis=-1, keepdims=True)
    return frequencies


def _voxel_leaves(sample: Sample, exits: Ints, patches: Statistics) -> Statistics:
    """The statistics of the voxels in each exit of layer 1."""
    voxels = sample.shares.T * sample.weights * patch_edge(1) ** 3
    counts = np.stack([np.bincount(exits, row, len(patches)) for row in voxels], axis=1)
    probabilities = _frequencies(counts, patches.probabilities).astype(np.float32)
    accuracy = np.minimum(np.square(probabilities).sum(axis=1), 1)
    return Statistics(probabilities, accuracy, np.zeros_like(accuracy))


def _statistics(rows: list[_Row], n_classes: int) -> Statistics:
    probabilities, accuracy, widths = (
        np.array([row[column] for row in rows], np.float32) for column in range(3)
    )
    return Statistics(probabilities.reshape(-1, n_classes), np.minimum(accuracy, 1), widths)

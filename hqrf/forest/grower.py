"""Growing quadratic trees on the errors that a boosted estimate leaves.

A node is fitted to tell the samples that need a higher estimate from those that need a lower one,
sampled in proportion to their error. All nodes of one depth are fitted in parallel.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.jit import kernel
from hqrf.core.parallel import share
from hqrf.forest.booster import find_scores
from hqrf.forest.direction import fit_direction
from hqrf.forest.node import Node
from hqrf.forest.trees import Split

_MIN_SPLIT = 200
_BINS = 64


@dataclass(frozen=True)
class TreeSize:
    """A node samples `inputs` features, and forms the products of the first `squared`.

    Its direction is fitted to `fitted` samples, and its threshold to all that reach it.
    """

    depth: int
    penalty: float
    inputs: int
    squared: int
    fitted: int


class Residuals(NamedTuple):
    """Each sample's gradient and curvature, and what is added to the curvature of a leaf."""

    errors: Floats
    curvatures: Floats
    damping: float


class _PendingNode(NamedTuple):
    """Samples whose node or leaf will be written to ``siblings[place]``."""

    members: Array
    siblings: list[Split | int]
    place: int


class TreeGrower:
    """Grows trees on ``table[feature, sample]``. `reached` has each sample's latest leaf.

    A feature's chance of being sampled grows with its weight and its importance so far.
    """

    def __init__(
        self, table: Array, size: TreeSize, feature_weights: Array, rng: np.random.Generator
    ):
        self._table, self._size, self._rng = table, size, rng
        self._feature_weights = feature_weights
        self._draws, self._importance = np.full((2, len(table)), 2.0)
        self.reached = np.zeros(table.shape[1], np.int64)
        self.n_leaves = 0

    def grow(self, groups: Sequence[Array], residuals: Residuals) -> list[Split | int]:
        """A tree for each group of samples."""
        roots: list[Split | int] = [0] * len(groups)
        pending = [_PendingNode(members, roots, place) for place, members in enumerate(groups)]
        for _ in range(self._size.depth):
            # The smallest of these keys are a weighted draw without replacement.
            keys = self._rng.exponential(size=(len(pending), len(self._feature_weights)))
            keys /= self._feature_weights * np.sqrt(self._importance / self._draws)
            sampled = np.argsort(keys, axis=1)[:, : self._size.inputs]
            tasks = zip(pending, sampled, self._rng.random(len(pending)).tolist(), strict=True)
            splits, parents, pending = share(partial(self._split, residuals), tasks), pending, []
            for parent, features, split in zip(parents, sampled, splits, strict=True):
                if split is None:
                    self._make_leaf(parent)
                    continue
                node, sides = split
                children: list[Split | int] = [0, 0]
                parent.siblings[parent.place] = Split(node, children)
                pending += [_PendingNode(side, children, place) for place, side in enumerate(sides)]
                self._record_use(node, features)
        for waiting in pending:
            self._make_leaf(waiting)
        return roots

    def _split(
        self, residuals: Residuals, task: tuple[_PendingNode, Array, float]
    ) -> tuple[Node, tuple[Array, Array]] | None:
        ((members, _, _), features, phase), size = task, self._size
        if members.size < _MIN_SPLIT:
            return None
        errors, curvatures, damping = residuals
        error, curvature = _totals(members, errors, curvatures)
        step, count = error / (curvature + damping), min(size.fitted, members.size)
        sampled, rising = _draw(members, errors, curvatures, step, count, phase)
        x = _gather(self._table, features, sampled)
        node = fit_direction(x, rising, size.penalty, features, size.squared)
        if node is None:
            return None
        scores = find_scores(node, self._table, members)
        cut = np.float32(_best_cut(scores, members, errors, curvatures, damping))
        sides = _divide(members, scores, cut)
        is_split = all(side.size for side in sides)
        return (replace(node, offsets=node.offsets - cut), sides) if is_split else None

    def _record_use(self, node: Node, sampled: Array) -> None:
        self._draws[sampled] += 1
        linear = node.right == len(node.features)
        squares = node.strengths[linear] ** 2
        shares = squares / (squares.sum() + 1e-12)
        self._importance[node.features[node.left[linear]]] += shares * len(sampled)

    def _make_leaf(self, waiting: _PendingNode) -> None:
        self.reached[waiting.members] = waiting.siblings[waiting.place] = self.n_leaves
        self.n_leaves += 1


@kernel
def _totals(members: Array, errors: Floats, curvatures: Floats) -> tuple[float, float]:
    error, curvature = 0.0, 0.0
    for member in members:
        error += errors[member]
        curvature += curvatures[member]
    return error, curvature


@kernel
def _draw(
    members: Array, errors: Floats, curvatures: Floats, step: float, count: int, phase: float
) -> tuple[Array, Array]:
    """Sample members in proportion to the error left after `step`, and give that error's sign."""
    total = 0.0
    for member in members:
        total += abs(errors[member] - step * curvatures[member])
    sampled, rising = np.full(count, members[-1]), np.zeros(count, np.int32)
    interval = total / count
    reached, taken = -phase * interval, 0
    for member in members:
        rest = errors[member] - step * curvatures[member]
        reached += abs(rest)
        while reached > 0 and taken < count:
            sampled[taken], rising[taken] = member, rest > 0
            reached -= interval
            taken += 1
    return sampled, rising


@kernel
def _gather(table: Array, rows: Array, columns: Array) -> Floats:
    out = np.empty((rows.size, columns.size), np.float32)
    for row in range(rows.size):
        source = table[rows[row]]
        for column in range(columns.size):
            out[row, column] = source[columns[column]]
    return out


@kernel
def _best_cut(
    scores: Floats, members: Array, errors: Floats, curvatures: Floats, damping: float
) -> float:
    """The threshold, of a grid of them, at which Newton steps on both sides gain most."""
    low, high = scores[0], scores[0]
    for score in scores:
        low, high = min(low, score), max(high, score)
    width = (high - low) / _BINS + 1e-12
    bins = np.zeros((_BINS, 2))
    for i in range(scores.size):
        place = np.uint64(min(max(int((scores[i] - low) / width), 0), _BINS - 1))
        bins[place, 0] += errors[members[i]]
        bins[place, 1] += curvatures[members[i]]
    for i in range(1, _BINS):
        bins[i, 0] += bins[i - 1, 0]
        bins[i, 1] += bins[i - 1, 1]
    best, most = 0, -1.0
    for i in range(_BINS - 1):
        gain = bins[i, 0] ** 2 / (bins[i, 1] + damping)
        gain += (bins[-1, 0] - bins[i, 0]) ** 2 / (bins[-1, 1] - bins[i, 1] + damping)
        if gain > most:
            best, most = i, gain
    return float(low + (best + 1) * width)


@kernel
def _divide(members: Array, scores: Floats, cut: np.float32) -> tuple[Array, Array]:
    below, above = np.empty_like(members), np.empty_like(members)
    n_below = np.uint64(0)
    for i in range(members.size):  # writing both sides avoids an unpredictable branch
        below[n_below] = above[np.uint64(i) - n_below] = members[i]
        n_below += np.uint64(scores[i] <= cut)
    return below[: np.int64(n_below)], above[: members.size - np.int64(n_below)]

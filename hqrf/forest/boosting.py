"""A sequence of quadratic trees whose leaves add up to log-odds.

Each tree takes a Newton step on the cross-entropy that its predecessors leave. A node is fitted to
tell the samples that need a higher estimate from those that need a lower one, drawn in proportion
to their error. Samples of several kinds share the nodes, and each kind has leaves of its own.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints
from hqrf.core.jit import kernel
from hqrf.forest.direction import fit_direction
from hqrf.forest.node import Node
from hqrf.forest.traversal import add_leaf_values, find_scores
from hqrf.forest.trees import Split, Trees, flatten

_MIN_SPLIT = 200
_TOTAL_RATE = 5.0  # the learning rates of a chain's trees, summed
_DAMPING = 10.0
_KINSHIP = 5.0  # times the damping: the curvature at which a kind's step is half its own
_MAX_STEP = 4.0
_BINS = 64


@dataclass(frozen=True)
class Samples:
    """``table[feature, sample]``, with each sample's share of its class and its starting log-odds.

    `weights` says how many cells a sample stands for; samples of weight 0 are not used.
    """

    table: Floats
    shares: Floats
    weights: Floats
    log_odds: Floats
    kinds: Array
    n_kinds: int = 1


@dataclass(frozen=True)
class Boosting:
    """What shapes the trees.

    A node draws `inputs` features, each as often as its `odds` and its use so far say, and
    multiplies the first `squared`. It is fitted to `fitted` samples; all its members then set the
    threshold.
    """

    trees: int
    depth: int
    penalty: float
    inputs: int
    squared: int
    fitted: int
    odds: Array
    groves: tuple[tuple[int, ...], ...] = ((0,),)

    @property
    def rate(self) -> float:
        return min(_TOTAL_RATE / self.trees, 0.7)


@dataclass(frozen=True)
class Chain:
    """Those of some `trees` that one kind uses, and the values of their leaves for it."""

    trees: Trees
    roots: Ints
    leaves: Floats

    def add(self, chosen: range, table: Floats, columns: Array, totals: Floats) -> None:
        """Add the log-odds that the `chosen` of these trees give some columns to their totals."""
        own = self.trees._replace(roots=self.roots)
        add_leaf_values(own, chosen, self.leaves, table, columns, totals)


def count_terms(inputs: int, squared: int) -> int:
    """How many terms the lasso of a node chooses from."""
    return inputs + math.comb(min(inputs, squared) + 1, 2)


def sigmoid(log_odds: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-log_odds.clip(-30, 30))), np.float32)


def boost(samples: Samples, boosting: Boosting, rng: np.random.Generator) -> list[Chain]:
    """The chain of each kind. Every other tree is grown apart for each of the `groves`."""
    fit = _Fit(samples, boosting.rate)
    grower = _Grower(samples.table, boosting, fit, rng)
    everyone = [(list(range(samples.n_kinds)), fit.members)]
    kinds = samples.kinds[fit.members]
    apart = [(list(grove), fit.members[np.isin(kinds, grove)]) for grove in boosting.groves]
    roots: list[Split | int] = []
    owned: list[list[int]] = [[] for _ in range(samples.n_kinds)]
    for number in range(boosting.trees):
        first = grower.n_leaves
        for owners, members in apart if number % 2 else everyone:
            for kind in owners:
                owned[kind].append(len(roots))
            roots.append(grower.grow(members, boosting.depth))
        fit.step(grower.reached[fit.members] - first, grower.n_leaves - first)
    trees, leaves = flatten(roots), np.hstack(fit.leaves)
    return [
        Chain(trees, trees.roots[own], values) for own, values in zip(owned, leaves, strict=True)
    ]


class _Fit:
    """The estimate of each sample so far, with the `errors` and `curvatures` that it leaves."""

    def __init__(self, samples: Samples, rate: float) -> None:
        self._samples, self._rate = samples, rate
        self.members = np.flatnonzero(samples.weights).astype(np.uint32)
        self.leaves: list[Floats] = []

        def by_kind(values: Floats | float) -> Array:
            return np.bincount(samples.kinds, samples.weights * values, samples.n_kinds)

        totals = by_kind(1.0) + 1
        means = (by_kind(samples.shares) + 0.01) / totals
        self._bias = np.log(means / (1 - means)) - by_kind(samples.log_odds) / totals
        # A rare class has little curvature in all, and must not be damped as much as a common one.
        self.damping = min(_DAMPING, 0.005 * float(totals @ (means * (1 - means))))
        self._log_odds = (samples.log_odds + self._bias[samples.kinds]).astype(np.float32)
        self._update()

    def step(self, leaves: Array, n_leaves: int) -> None:
        """Add a tree, in whose `leaves` the members lie."""
        members, n_kinds = self.members, self._samples.n_kinds
        places = self._samples.kinds[members] * n_leaves + leaves
        errors, curvatures = (
            np.bincount(places, values[members], n_kinds * n_leaves).reshape(n_kinds, n_leaves)
            for values in (self.errors, self.curvatures)
        )
        common = errors.sum(axis=0) / (curvatures.sum(axis=0) + self.damping)
        own = (errors - common * curvatures) / (curvatures + _KINSHIP * self.damping)
        steps = self._rate * (common + own).clip(-_MAX_STEP, _MAX_STEP)
        self._log_odds[members] += steps.astype(np.float32).ravel()[places]
        self.leaves.append((steps + (0 if self.leaves else self._bias[:, None])).astype(np.float32))
        self._update()

    def _update(self) -> None:
        estimate, weights = sigmoid(self._log_odds), self._samples.weights
        self.errors = weights * (self._samples.shares - estimate)
        self.curvatures = weights * estimate * (1 - estimate)


@dataclass
class _Grower:
    """Grows one tree after another, and notes the leaf that each sample has last `reached`."""

    table: Floats
    boosting: Boosting
    fit: _Fit
    rng: np.random.Generator
    n_leaves: int = 0
    reached: Array = field(init=False)

    def __post_init__(self) -> None:
        self.reached = np.zeros(self.table.shape[1], np.int64)
        self._draws, self._worth = np.full((2, len(self.table)), 2.0)

    def grow(self, members: Array, depth: int) -> Split | int:
        if depth > 0 and members.size >= _MIN_SPLIT and (node := self._direction(members)):
            fit, scores = self.fit, find_scores(node, self.table, members)
            cut = np.float32(_best_cut(scores, members, fit.errors, fit.curvatures, fit.damping))
            sides = _divide(members, scores, cut)
            if all(side.size for side in sides):
                children = [self.grow(side, depth - 1) for side in sides]
                return Split(replace(node, offsets=node.offsets - cut), children)
        self.reached[members] = self.n_leaves
        self.n_leaves += 1
        return self.n_leaves - 1

    def _direction(self, members: Array) -> Node | None:
        boosting, errors, curvatures = self.boosting, self.fit.errors, self.fit.curvatures
        error, curvature = _totals(members, errors, curvatures)
        step, count = error / (curvature + self.fit.damping), min(boosting.fitted, members.size)
        drawn, rising = _draw(members, errors, curvatures, step, count, self.rng.random())
        # The smallest of these keys are a draw without replacement, in proportion to the odds.
        odds = boosting.odds * np.sqrt(self._worth / self._draws)
        features = np.argsort(self.rng.exponential(size=len(odds)) / odds)[: boosting.inputs]
        x = _gather(self.table, features, drawn)
        node = fit_direction(x, rising, boosting.penalty, features, boosting.squared)
        if node is not None:
            self._draws[features] += 1
            linear = node.right == len(node.features)
            squares = node.strengths[linear] ** 2
            self._worth[node.features[node.left[linear]]] += squares * (
                len(features) / (squares.sum() + 1e-12)
            )
        return node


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
    """Members at equal intervals of the error that `step` would leave, and that error's sign."""
    total = 0.0
    for member in members:
        total += abs(errors[member] - step * curvatures[member])
    drawn, rising = np.full(count, members[-1]), np.zeros(count, np.int32)
    interval = total / count
    reached, taken = -phase * interval, 0
    for member in members:
        rest = errors[member] - step * curvatures[member]
        reached += abs(rest)
        while reached > 0 and taken < count:
            drawn[taken], rising[taken] = member, rest > 0
            reached -= interval
            taken += 1
    return drawn, rising


@kernel
def _gather(table: Floats, rows: Array, columns: Array) -> Floats:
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
    """The threshold, on a grid, after which Newton steps on both sides gain most."""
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
    for i in range(members.size):  # writing both sides avoids a branch that nothing predicts
        below[n_below] = above[np.uint64(i) - n_below] = members[i]
        n_below += np.uint64(scores[i] <= cut)
    return below[: np.int64(n_below)], above[: members.size - np.int64(n_below)]

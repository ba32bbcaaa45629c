"""A sequence of quadratic trees whose leaves add up to the log-odds of one class.

Each tree takes a Newton step on the cross-entropy that its predecessors leave. A node is fitted to
tell the samples that need a higher estimate from those that need a lower one, drawn in proportion
to their error.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.jit import kernel
from hqrf.forest.node import fit_node
from hqrf.forest.traversal import find_scores
from hqrf.forest.trees import Split, Trees, flatten

_SQUARED = 23  # of a node's inputs also enter as products, as in the paper
_SWEEPS = 15  # of the solver: the next tree mends what an early stop leaves
_MIN_SPLIT = 200
_TOTAL_RATE = 5.0  # the learning rates of a chain's trees, summed
_DAMPING = 10.0
_MAX_STEP = 4.0
_BINS = 64


@dataclass(frozen=True)
class Samples:
    """``table[feature, sample]``, with each sample's share of the class and its starting log-odds.

    `weights` says how many cells a sample stands for; samples of weight 0 are not used.
    """

    table: Floats
    shares: Floats
    weights: Floats
    log_odds: Floats


@dataclass(frozen=True)
class Boosting:
    """What shapes the trees.

    A node draws `inputs` features, each as often as its `odds` say, and is fitted to `fitted`
    samples; all its members then set the threshold.
    """

    trees: int
    depth: int
    penalty: float
    inputs: int
    fitted: int
    odds: Array


def count_terms(inputs: int) -> int:
    """How many terms the lasso of a node chooses from."""
    return inputs + math.comb(min(inputs, _SQUARED) + 1, 2)


def sigmoid(log_odds: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-log_odds.clip(-30, 30))), np.float32)


def boost(samples: Samples, boosting: Boosting, rng: np.random.Generator) -> tuple[Trees, Floats]:
    """The trees, and the value of each of their leaves."""
    members = np.flatnonzero(samples.weights).astype(np.uint32)
    total = float(samples.weights.sum())
    mean = (float(samples.shares @ samples.weights) + 0.01) / (total + 1)
    bias = np.log(mean / (1 - mean)) - float(samples.log_odds @ samples.weights) / (total + 1)
    # A rare class has little curvature in all, and must not be damped as much as a common one.
    damping = min(_DAMPING, 0.005 * (total + 1) * mean * (1 - mean))
    grower = _Grower(samples.table, samples.log_odds + np.float32(bias), boosting, damping, rng)
    roots = []
    for number in range(boosting.trees):
        estimate = sigmoid(grower.log_odds)
        errors = samples.weights * (samples.shares - estimate)
        curvatures = samples.weights * estimate * (1 - estimate)
        roots.append(grower.grow(members, errors, curvatures, boosting.depth))
        if number == 0:
            grower.leaves = [value + bias for value in grower.leaves]
    return flatten(roots), np.array(grower.leaves, np.float32)


@dataclass
class _Grower:
    """Grows one tree after another, and keeps `log_odds` and `leaves` up to date."""

    table: Floats
    log_odds: Floats
    boosting: Boosting
    damping: float
    rng: np.random.Generator
    leaves: list[float] = field(default_factory=list)

    def grow(self, members: Array, errors: Floats, curvatures: Floats, depth: int) -> Split | int:
        error, curvature = _totals(members, errors, curvatures)
        step = error / (curvature + self.damping)
        if depth > 0 and members.size >= _MIN_SPLIT:
            # The smallest of these keys are a draw without replacement, in proportion to the odds.
            keys = self.rng.exponential(size=len(self.table)) / self.boosting.odds
            features = np.argsort(keys)[: self.boosting.inputs]
            count = min(self.boosting.fitted, members.size)
            drawn, rising = _draw(members, errors, curvatures, step, count, self.rng.random())
            x, penalty = _gather(self.table, features, drawn), self.boosting.penalty
            node = fit_node(x, rising, penalty, features, n_squared=_SQUARED, max_sweeps=_SWEEPS)
            if node is not None:
                scores = find_scores(node, self.table, members)
                cut = np.float32(_best_cut(scores, members, errors, curvatures, self.damping))
                sides = _divide(members, scores, cut)
                if all(side.size for side in sides):
                    children = [self.grow(side, errors, curvatures, depth - 1) for side in sides]
                    return Split(replace(node, offsets=node.offsets - cut), children)
        rate = min(_TOTAL_RATE / self.boosting.trees, 0.7)
        self.leaves.append(rate * min(max(step, -_MAX_STEP), _MAX_STEP))
        _add(self.log_odds, members, self.leaves[-1])
        return len(self.leaves) - 1


@kernel
def _totals(members: Array, errors: Floats, curvatures: Floats) -> tuple[float, float]:
    error, curvature = 0.0, 0.0
    for member in members:
        error += errors[member]
        curvature += curvatures[member]
    return error, curvature


@kernel
def _add(totals: Floats, members: Array, value: float) -> None:
    for member in members:
        totals[member] += value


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

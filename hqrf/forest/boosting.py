"""A sequence of quadratic trees whose leaves add up to log-odds.

Each tree takes a Newton step on the cross-entropy that its predecessors leave. Samples of several
kinds share the nodes, and each kind has leaves of its own.
"""

import math
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints
from hqrf.forest.grower import Grower, Residuals, TreeSize
from hqrf.forest.traversal import add_leaf_values
from hqrf.forest.trees import Split, Trees, flatten

_TOTAL_RATE = 5.0  # the learning rates of a chain's trees, summed
_DAMPING = 10.0
_KINSHIP = 5.0  # times the damping: the curvature at which a kind's step is half its own
_MAX_STEP = 4.0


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
    """How many `trees` of what `size`, each feature's `odds`, and the kinds that go together."""

    trees: int
    size: TreeSize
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
    grower = Grower(samples.table, boosting.size, boosting.odds, rng)
    everyone = [(list(range(samples.n_kinds)), fit.members)]
    kinds = samples.kinds[fit.members]
    apart = [(list(grove), fit.members[np.isin(kinds, grove)]) for grove in boosting.groves]
    roots: list[Split | int] = []
    owned: list[list[int]] = [[] for _ in range(samples.n_kinds)]
    for number in range(boosting.trees):
        first = grower.n_leaves
        owners, groups = zip(*(apart if number % 2 else everyone), strict=True)
        for place, grove in enumerate(owners, len(roots)):
            for kind in grove:
                owned[kind].append(place)
        roots += grower.grow(groups, Residuals(fit.errors, fit.curvatures, fit.damping))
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

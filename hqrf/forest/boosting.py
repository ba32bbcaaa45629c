"""A sequence of quadratic trees whose leaves add up to log-odds.

Each tree takes a Newton step on the cross-entropy that its predecessors leave. Samples of several
classes share the nodes, and each class has leaves of its own.
"""

import math
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.jit import kernel
from hqrf.forest.booster import Booster
from hqrf.forest.grower import Residuals, TreeGrower, TreeSize
from hqrf.forest.quantised import Quantised
from hqrf.forest.trees import Split, flatten

_TOTAL_RATE = 5.0  # the learning rates of a booster's trees, summed
_DAMPING = 10.0
_CLASS_DAMPING = 5.0  # at this many times the damping, a class's own step is halved
_MAX_STEP = 4.0


@dataclass(frozen=True)
class Samples:
    """The samples' `features`, the `shares` of them that their class fills, and starting log-odds.

    `weights` says how many cells a sample stands for; samples of weight 0 are not used.
    """

    features: Quantised
    shares: Floats
    weights: Floats
    log_odds: Floats
    classes: Array
    n_classes: int = 1


@dataclass(frozen=True)
class Boosting:
    """The number and size of the trees, each feature's sampling weight, and groups of classes."""

    trees: int
    size: TreeSize
    feature_weights: Array
    class_groups: tuple[tuple[int, ...], ...] = ((0,),)

    @property
    def rate(self) -> float:
        return min(_TOTAL_RATE / self.trees, 0.7)


def count_terms(inputs: int, squared: int) -> int:
    """How many terms the lasso of a node chooses from."""
    return inputs + math.comb(min(inputs, squared) + 1, 2)


def sigmoid(log_odds: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-log_odds.clip(-30, 30))), np.float32)


def boost(samples: Samples, boosting: Boosting, rng: np.random.Generator) -> list[Booster]:
    """Each class's booster.

    The rounds alternate: one tree that all classes share, then a tree for each of the
    `class_groups`.
    """
    fit = _Estimates(samples, boosting.rate)
    grower = TreeGrower(samples.features.table, boosting.size, boosting.feature_weights, rng)
    everyone = [(list(range(samples.n_classes)), fit.members)]
    classes = samples.classes[fit.members]
    apart = [(list(group), fit.members[np.isin(classes, group)]) for group in boosting.class_groups]
    roots: list[Split | int] = []
    owned: list[list[int]] = [[] for _ in range(samples.n_classes)]
    for number in range(boosting.trees):
        first = grower.n_leaves
        owners, groups = zip(*(apart if number % 2 else everyone), strict=True)
        for place, group in enumerate(owners, len(roots)):
            for class_index in group:
                owned[class_index].append(place)
        roots += grower.grow(groups, Residuals(fit.errors, fit.curvatures, fit.damping))
        fit.step(grower.reached, range(first, grower.n_leaves))
    trees, leaves = samples.features.in_units(flatten(roots)), np.hstack(fit.leaves)
    return [
        Booster(trees, trees.roots[own], values) for own, values in zip(owned, leaves, strict=True)
    ]


class _Estimates:
    """Each sample's log-odds so far, with the `errors` and `curvatures` of its loss."""

    def __init__(self, samples: Samples, rate: float) -> None:
        self._samples, self._rate = samples, rate
        self.members = np.flatnonzero(samples.weights).astype(np.uint32)
        self.leaves: list[Floats] = []

        def by_class(values: Floats | float) -> Array:
            return np.bincount(samples.classes, samples.weights * values, samples.n_classes)

        totals = by_class(1.0) + 1
        means = (by_class(samples.shares) + 0.01) / totals
        self._bias = np.log(means / (1 - means)) - by_class(samples.log_odds) / totals
        # A rare class has a small total curvature, so it needs less damping than a common one.
        self.damping = min(_DAMPING, 0.005 * float(totals @ (means * (1 - means))))
        self._log_odds = (samples.log_odds + self._bias[samples.classes]).astype(np.float32)
        self._update()

    def step(self, reached: Array, leaves: range) -> None:
        """Add a tree with these `leaves`. `reached` holds the leaf of each sample."""
        classes, shape = self._samples.classes, (self._samples.n_classes, len(leaves))
        places = (self.members, classes, reached, leaves.start)
        errors, curvatures = _by_leaf(places, self.errors, self.curvatures, shape)
        common = errors.sum(axis=0) / (curvatures.sum(axis=0) + self.damping)
        own = (errors - common * curvatures) / (curvatures + _CLASS_DAMPING * self.damping)
        steps = self._rate * (common + own).clip(-_MAX_STEP, _MAX_STEP)
        _add_steps(places, steps.astype(np.float32), self._log_odds)
        self.leaves.append((steps + (0 if self.leaves else self._bias[:, None])).astype(np.float32))
        self._update()

    def _update(self) -> None:
        estimate, weights = sigmoid(self._log_odds), self._samples.weights
        self.errors = weights * (self._samples.shares - estimate)
        self.curvatures = weights * estimate * (1 - estimate)


_Places = tuple[Array, Array, Array, int]
"""The members, every sample's class and leaf, and the number of the tree's first leaf."""


@kernel
def _by_leaf(places: _Places, errors: Floats, curvatures: Floats, shape: tuple[int, int]) -> Array:
    """The members' errors (row 0) and curvatures (row 1), summed by ``[class, leaf]``."""
    (members, classes, reached, first), sums = places, np.zeros((2, *shape))
    for member in members:
        class_index, leaf = np.uint64(classes[member]), np.uint64(reached[member] - first)
        sums[0, class_index, leaf] += errors[member]
        sums[1, class_index, leaf] += curvatures[member]
    return sums


@kernel
def _add_steps(places: _Places, steps: Floats, log_odds: Floats) -> None:
    members, classes, reached, first = places
    for member in members:
        log_odds[member] += steps[np.uint64(classes[member]), np.uint64(reached[member] - first)]

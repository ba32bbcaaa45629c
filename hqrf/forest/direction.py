"""MSDA for two groups: the quadratic node of boosting, whose threshold is set later."""

import math

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints
from hqrf.core.jit import kernel
from hqrf.forest import msda
from hqrf.forest.node import RIDGE, Node, all_terms, products, standardise

_SWEEPS = 15  # of the solver; the next tree corrects the error of stopping early
_BRANCHES = np.arange(2, dtype=np.int32)


def fit_direction(
    x: Floats, rising: Ints, penalty: float, features: Array, n_squared: int
) -> Node | None:
    """A node whose score is higher where `rising` is 1; `None` if no term survives.

    `features` names the rows of ``x[feature, sample]`` in the table that the node will read. The
    first `n_squared` of them also enter as products.
    """
    left, right = all_terms(len(x), min(n_squared, len(x)))
    z, centres, scales = standardise(x)
    terms, term_scales = products(z, left, right)
    covariance = terms @ terms.T
    differences = _separate(terms, rising, covariance)
    (direction,), _ = msda.solve(covariance, differences, penalty, max_sweeps=_SWEEPS)
    selected, used, left, right = _select(direction, left, right, len(x))
    if selected.size == 0:
        return None
    return Node(
        features=features[used].astype(np.int32),
        centres=centres[used],
        scales=scales[used],
        left=left,
        right=right,
        weights=(direction * term_scales)[None, selected],
        offsets=np.zeros(1, np.float32),
        classes=_BRANCHES,
        strengths=np.abs(direction[selected]),
        impurity=math.nan,
    )


@kernel
def _separate(terms: Floats, rising: Ints, gram: Floats) -> Floats:
    """The difference of the groups' mean terms. `gram` becomes the pooled covariance, in place."""
    n_terms, count = terms.shape
    members, n_rising = rising.astype(np.float32), rising.sum()
    differences = np.zeros((1, n_terms), np.float32)
    between = np.float32(n_rising * (count - n_rising) / count)
    for term in range(n_terms if between else 0):
        total = np.float32(0)
        for i in range(count):
            total += terms[term, i] * members[i]
        differences[0, term] = total / between
    share = np.float32(1 / max(count - 2, 1))
    for term in range(n_terms):
        pull = between * differences[0, term]
        for other in range(n_terms):
            gram[term, other] = (gram[term, other] - pull * differences[0, other]) * share
        gram[term, term] += RIDGE
    return differences


@kernel
def _select(
    direction: Floats, left: Ints, right: Ints, n_inputs: int
) -> tuple[Array, Array, Ints, Ints]:
    """The non-zero terms, the inputs that they use, and their factors among those inputs."""
    selected = np.flatnonzero(direction)
    used = np.zeros(n_inputs + 1, np.int32)
    used[n_inputs] = 1
    for term in selected:
        used[left[term]] = used[right[term]] = 1
    places = (np.cumsum(used) - 1).astype(np.int32)
    return selected, np.flatnonzero(used[:-1]), places[left[selected]], places[right[selected]]

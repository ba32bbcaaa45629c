"""The quadratic decision node: a sparse linear discriminant of squared features."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints
from hqrf.core.jit import kernel
from hqrf.forest import msda
from hqrf.forest.thresholds import search_offsets

CLIP = np.float32(4)
"""Standardised features are clipped here, so that an outlier's square cannot decide a split."""

RIDGE = 0.01  # keeps the objective bounded when the covariance is singular
_FLAT = 1e-4  # a spread below this share of the values is rounding noise


@dataclass(frozen=True)
class Node:
    """A fitted node with one branch for each of its `classes`.

    Its inputs are ``z = clip((table[features] − centres) · scales)``, followed by a constant 1.
    Term t is ``z[left[t]] · z[right[t]]``; only the terms that the lasso selected are kept.
    Branch 0 scores zero, branch b scores ``weights[b − 1] · terms + offsets[b − 1]``, and a sample
    takes the branch of its highest score.
    """

    features: Ints
    centres: Floats
    scales: Floats
    left: Ints
    right: Ints
    weights: Floats
    offsets: Floats
    classes: Ints
    strengths: Floats
    """‖θ_h‖ of each term, on the standardised scale."""
    impurity: float
    """The Gini impurity of the fitted samples after the split (ĝ*)."""


def fit_node(
    x: Floats, labels: Array, penalty: float, *, n_squared: int | None = None
) -> Node | None:
    """Fit a node to ``x[feature, sample]``; `None` if there is one class or no feature survives.

    The first `n_squared` features, by default all, also enter as products.
    """
    counts = np.bincount(labels)
    classes = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    if len(classes) < 2:
        return None
    rank = np.zeros(len(counts), np.int32)
    rank[classes] = np.arange(len(classes))
    branches = rank[labels]

    left, right = all_terms(len(x), len(x) if n_squared is None else min(n_squared, len(x)))
    z, centres, scales = standardise(np.ascontiguousarray(x))
    terms, term_scales = products(z, left, right)
    means, covariance = msda.class_moments(terms, branches, len(classes))
    covariance.flat[:: len(terms) + 1] += RIDGE
    directions, _ = msda.solve(covariance, means[1:] - means[0], penalty)
    selected = np.flatnonzero(directions.any(axis=0))
    if selected.size == 0:
        return None

    weights, distances = _discriminant(directions, means, covariance)
    scores = weights @ terms - (weights * (means + means[0])).sum(axis=1, keepdims=True) / 2
    shifts, impurity = search_offsets(scores, branches, distances / 2 + 1)

    weights = weights[:, selected] * term_scales[selected]
    left, right = left[selected], right[selected]
    offsets = scores[:, 0] + shifts - weights @ (z[left, 0] * z[right, 0])
    used = np.zeros(len(z), bool)
    used[left] = used[right] = used[-1] = True
    place = np.cumsum(used, dtype=np.int32) - 1
    return Node(
        features=np.flatnonzero(used[:-1]).astype(np.int32),
        centres=centres[used[:-1]],
        scales=scales[used[:-1]],
        left=place[left],
        right=place[right],
        weights=np.ascontiguousarray(weights[1:]),
        offsets=offsets[1:].astype(np.float32),
        classes=classes.astype(np.int32),
        strengths=np.sqrt(np.square(directions[:, selected]).sum(axis=0)),
        impurity=impurity,
    )


def _discriminant(directions: Floats, means: Floats, covariance: Floats) -> tuple[Floats, Array]:
    """LDA in the projected space, as weights ``[class, term]`` against class 0.

    Also returns each class's squared Mahalanobis distance from class 0.
    """
    within = (directions @ covariance @ directions.T).astype(np.float64)
    within.flat[:: len(within) + 1] += 1e-5 * within.trace()  # singular if terms are few
    differences = (means - means[0]) @ directions.T
    loadings = np.linalg.solve(within, differences.T).T
    return (loadings @ directions).astype(np.float32), (loadings * differences).sum(axis=1)


@cache
def all_terms(n_features: int, n_squared: int) -> tuple[Ints, Ints]:
    """Both factors of every term: the features themselves, then their products and squares."""
    first, second = np.triu_indices(n_squared)
    left = np.concatenate([np.arange(n_features), first])
    right = np.concatenate([np.full(n_features, n_features), second])
    return left.astype(np.int32), right.astype(np.int32)


@kernel
def _moments(row: Floats) -> tuple[np.float32, np.float32]:
    """The mean and the inverse standard deviation, which is 0 for a constant row."""
    mean = np.float32(0)
    for i in range(row.size):
        mean += row[i]
    mean /= np.float32(row.size)
    squares = np.float32(0)
    for i in range(row.size):
        squares += (row[i] - mean) * (row[i] - mean)
    spread = math.sqrt(squares / row.size)
    return mean, np.float32(1 / spread if spread > _FLAT * abs(mean) + 1e-12 else 0)


@kernel
def standardise(x: Floats) -> tuple[Floats, Floats, Floats]:
    """Clipped z-scores with a last row of ones, and the centres and scales that give them."""
    z = np.ones((x.shape[0] + 1, x.shape[1]), np.float32)
    centres = np.empty(x.shape[0], np.float32)
    scales = np.empty(x.shape[0], np.float32)
    for feature in range(x.shape[0]):
        centre, scale = _moments(x[feature])
        centres[feature], scales[feature] = centre, scale
        for i in range(x.shape[1]):
            z[feature, i] = min(max((x[feature, i] - centre) * scale, -CLIP), CLIP)
    return z, centres, scales


@kernel
def products(z: Floats, left: Ints, right: Ints) -> tuple[Floats, Floats]:
    """The standardised terms, and the factor that scaled each."""
    terms = np.empty((left.size, z.shape[1]), np.float32)
    scales = np.empty(left.size, np.float32)
    for term in range(left.size):
        first, second, out = z[left[term]], z[right[term]], terms[term]
        for i in range(out.size):
            out[i] = first[i] * second[i]
        centre, scale = _moments(out)
        scales[term] = scale
        for i in range(out.size):
            out[i] = (out[i] - centre) * scale
    return terms, scales

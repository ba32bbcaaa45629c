import numpy as np
import pytest

from hqrf.forest import direction
from hqrf.forest.booster import find_scores
from hqrf.forest.node import RIDGE

X = np.random.default_rng(0).normal(size=(6, 2000)).astype(np.float32)


def test_a_ring_is_told_from_its_centre_by_two_squares():
    outside = np.hypot(X[1], X[2]) > 1.2
    node = direction.fit_direction(X, np.int32(outside), 0.3, np.arange(6), 4)
    assert node.features.tolist() == [1, 2]
    scores = find_scores(node, X, np.arange(2000))
    assert np.mean((scores > np.quantile(scores, 1 - outside.mean())) == outside) > 0.95


def test_one_group_gives_no_node():
    assert direction.fit_direction(X, np.ones(2000, np.int32), 0.1, np.arange(6), 4) is None


def test_the_pooled_covariance_equals_numpy():
    terms, rising = X - X.mean(axis=1, keepdims=True), X[0] + X[3] > 0.5
    gram = terms @ terms.T
    (differences,) = direction._separate(terms, np.int32(rising), gram)
    groups = terms[:, rising], terms[:, ~rising]
    assert differences == pytest.approx(groups[0].mean(axis=1) - groups[1].mean(axis=1), abs=1e-4)
    pooled = sum(np.cov(group) * (group.shape[1] - 1) for group in groups) / 1998
    assert gram == pytest.approx(pooled + RIDGE * np.eye(6), abs=1e-4)

import numpy as np
import pytest

from hqrf.forest.node import fit_node
from hqrf.forest.thresholds import search_offsets
from hqrf.forest.traversal import find_branches


def rings(seed, blur=0.1):
    """Three concentric classes in features 0 and 1, and six features of noise."""
    rng = np.random.default_rng(seed)
    labels = np.arange(3000) % 3
    radius, angle = 1 + labels + rng.normal(0, blur, 3000), rng.uniform(0, 2 * np.pi, 3000)
    x = np.vstack([radius * np.cos(angle), radius * np.sin(angle), rng.normal(size=(6, 3000))])
    return (50 * x + 1000).astype(np.float32), labels


def accuracy(node):
    x, labels = rings(1)
    return 1 / 3 if node is None else np.mean(node.classes[find_branches(node, x)] == labels)


def test_only_a_quadratic_node_separates_concentric_classes():
    assert accuracy(fit_node(*rings(0), 0.2)) > 0.98
    assert accuracy(fit_node(*rings(0), 0.0, n_squared=0)) < 0.6


def test_noise_features_are_left_out():
    node = fit_node(*rings(0, blur=0.4), 0.4)
    assert node.features.tolist() == [0, 1]
    assert {(0, 0), (1, 1)} <= set(zip(node.left, node.right, strict=True))


def test_impurity_is_that_of_the_branches_taken():
    x, labels = rings(0)
    x[:2] += np.random.default_rng(0).normal(0, 25, (2, 3000)).astype(np.float32)
    node = fit_node(x, labels, 0.1)
    branches = find_branches(node, x)
    counts = np.array([np.bincount(labels[branches == b], minlength=3) for b in range(3)])
    assert node.impurity > 0.1
    expected = 1 - ((counts**2).sum(axis=1) / counts.sum(axis=1)).sum() / 3000
    assert node.impurity == pytest.approx(expected, abs=2e-3)


def test_there_is_no_node_without_two_classes_and_a_useful_feature():
    x, labels = rings(0)
    assert fit_node(x, np.full(3000, 2), 0.1) is None
    assert fit_node(np.full_like(x, 0.1), labels, 0.1) is None
    assert fit_node(x, labels, 9) is None


def test_the_search_moves_a_threshold_into_the_gap():
    scores = np.float32([[0] * 6, [-3, -2, 1, 2, 3, 4]])
    labels = np.int32([0, 0, 0, 1, 1, 1])
    offsets, impurity = search_offsets(scores, labels, np.array([1.0, 4.0]))
    assert -2 < offsets[1] <= -1
    assert impurity == 0

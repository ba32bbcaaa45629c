from dataclasses import replace

import numpy as np
import pytest

from hqrf.core.records import RecordError, record_of
from hqrf.forest.node import fit_node
from hqrf.forest.traversal import find_leaves
from hqrf.forest.trees import Split, flatten, trees_from_record

TABLE = np.random.default_rng(0).standard_t(3, (12, 1003)).astype(np.float32)


def node(features, n_classes):
    signal = TABLE[features[0]] * TABLE[features[1]] + TABLE[features[2]]
    labels = np.digitize(signal, np.quantile(signal, np.arange(1, n_classes) / n_classes))
    fitted = fit_node(TABLE[features], labels, 0.01)
    return replace(fitted, features=np.int32(features)[fitted.features])


@pytest.fixture(scope="module")
def roots():
    inner = Split(node([7, 8, 9, 1], 2), [1, 2])
    return [Split(node([3, 1, 4, 0, 11], 3), [0, inner, 3]), 4, inner]


def plain_scores(node, x):
    z = np.append(np.clip((x[node.features] - node.centres) * node.scales, -4, 4), 1)
    return np.append(0, node.weights @ (z[node.left] * z[node.right]) + node.offsets)


def plain_leaf(tree, x):
    while isinstance(tree, Split):
        tree = tree.children[plain_scores(tree.node, x).argmax()]
    return tree


def test_leaves_equal_those_of_a_plain_walk(roots):
    samples = np.random.default_rng(1).permutation(1003)[:777]
    for tree, root in enumerate(roots):
        expected = [plain_leaf(root, TABLE[:, sample]) for sample in samples]
        assert find_leaves(flatten(roots), tree, TABLE, samples).tolist() == expected


def test_flat_trees_keep_their_terms(roots):
    node = roots[2].node
    rows = np.append(node.features, -1)
    assert np.array_equal(flatten(roots[2:]).term_features().T, rows[[node.left, node.right]])


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("features", 12),
        ("features", -1),
        ("left", 6),
        ("right", -1),
        ("children", 0),
        ("children", -6),
        ("roots", 3),
        ("starts", 1),
        ("weights", np.nan),
    ],
)
def test_a_stored_index_out_of_bounds_is_refused(roots, key, value):
    record = record_of(flatten(roots))
    assert trees_from_record(record, 12, 5).n_nodes == 3
    record[key].flat[0] = value
    with pytest.raises(RecordError):
        trees_from_record(record, 12, 5)

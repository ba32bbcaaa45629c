from dataclasses import replace

import numpy as np
import pytest

from hqrf.forest.booster import Booster, find_scores
from hqrf.forest.node import fit_node
from hqrf.forest.quantised import Quantised
from hqrf.forest.traversal import find_leaves
from hqrf.forest.trees import Split, flatten

RNG = np.random.default_rng(0)
TABLE = RNG.standard_t(3, (12, 1003)).astype(np.float32)


def node(table=TABLE):
    features = RNG.permutation(12)[:4]
    fitted = fit_node(table[features], np.int32(table[features].sum(axis=0) > 0), 0.01)
    return replace(fitted, features=np.int32(features)[fitted.features])


def plain_scores(node, table):
    z = ((table[node.features].T - node.centres) * node.scales).clip(-4, 4).T
    z = np.vstack([z, np.ones(table.shape[1])])
    return node.weights[0] @ (z[node.left] * z[node.right]) + node.offsets[0]


@pytest.mark.parametrize("width", [0, 5, 32, 1003])
def test_a_chain_equals_its_trees_one_by_one(width):
    roots = [Split(node(), [Split(node(), [k, k + 1]), k + 2]) for k in range(0, 21, 3)] + [21]
    trees, table = flatten(roots), TABLE[:, :width]
    leaves, start = (RNG.normal(size=size).astype(np.float32) for size in (22, width))
    wanted, expected = RNG.random(width) < 0.7, start.copy()
    open_ = wanted.copy()
    for tree in range(8):
        if tree in (3, 6):
            open_ &= (expected > -1) & (expected < 2)
        expected += open_ * leaves[find_leaves(trees, tree, table)]
    found = Booster(trees, trees.roots, leaves).log_odds(table, wanted, start, (-1.0, 2.0), 3)
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("table", [TABLE, TABLE[:, :9], np.int16(TABLE)])
def test_scores_equal_the_plain_ones(table):
    members, fitted = np.arange(table.shape[1] % 3, table.shape[1], 2), node()
    expected = plain_scores(fitted, table)[members]
    assert find_scores(fitted, table, members) == pytest.approx(expected, abs=1e-4)


def test_trees_of_a_quantised_table_read_the_plain_one():
    table = np.float32(TABLE * np.logspace(-2, 3, 12)[:, None] + np.arange(12)[:, None])
    quantised = Quantised.of([table[:, :0], table[:, :400], table[:, 400:]])
    steps = quantised.steps[:, None]
    assert (abs(quantised.table * steps + quantised.middles[:, None] - table) < 0.6 * steps).all()
    coarse = np.float32(quantised.table)
    trees = flatten([Split(node(coarse - coarse.mean(axis=1, keepdims=True)), [0, 1])])
    same = find_leaves(quantised.in_units(trees), 0, table) == find_leaves(trees, 0, coarse)
    assert same.mean() > 0.995

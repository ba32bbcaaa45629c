import copy

import numpy as np
import pytest

from hqrf.core.records import RecordError
from hqrf.forest.traversal import find_leaves
from hqrf.methods.paper.consolidation import independent_terms, specific_terms
from hqrf.methods.paper.features.patches import Patches, Selection
from hqrf.methods.paper.forest import PaperForest
from tests.methods.paper.balls import make_scan


@pytest.fixture(scope="module")
def image():
    return make_scan(10, (31, 26, 20))[0]


def plain_exit(tree, patches, position):
    """The exit of one patch of layer 1, found by way of its ancestors."""
    taken = 0
    for stage, grid in zip(tree.stages, patches.pyramid.octree(), strict=True):
        slot = grid.slots()[*(np.array(position) >> (grid.layer - 1))]
        table = patches.table(Selection.of(("a",), tree.features), grid, np.array([slot]))
        (taken,) = find_leaves(stage.splits, taken, table)
    return taken


@pytest.mark.parametrize("position", [(0, 0, 0), (2, 4, 3), (4, 4, 3), (7, 4, 2), (10, 8, 6)])
def test_votes_follow_the_papers_equations(forest, image, position):
    patches = Patches.of(image, forest.n_layers)
    votes = forest.votes(patches)
    for layer in (0, 1):
        said = [(t.outcomes()[-1 - layer], plain_exit(t, patches, position)) for t in forest.trees]
        means = np.mean([s.accuracy[e] * s.probabilities[e] for s, e in said], axis=0)
        reliability = np.exp(-np.mean([s.heterogeneity[e] for s, e in said]))
        softmax = np.exp(means) / np.exp(means).sum()
        np.testing.assert_allclose(votes[layer].softmax()[:, *position], softmax, rtol=1e-5)
        assert votes[layer].reliability[position] == pytest.approx(reliability, rel=1e-5)


def test_a_record_predicts_the_same(forest, image):
    again = PaperForest.from_record(forest.to_record(), forest.channels, tuple("abc"))
    np.testing.assert_array_equal(
        *(f.predict(image).probabilities.to_array() for f in (forest, again))
    )


@pytest.mark.parametrize(
    ("path", "damage"),
    [
        (["feature_names"], lambda names: names[::-1]),
        (["gains"], lambda gains: gains[1:]),
        (["gains"], lambda gains: -gains),
        (["trees"], lambda trees: []),
        (["trees", 0, "features"], lambda features: features + 228),
        (["trees", 0, "features"], lambda features: features[:2]),
        (["trees", 0, "stages"], lambda stages: stages[::-1]),
        (["trees", 0, "voxels"], lambda rows: {key: v[1:] for key, v in rows.items()}),
        (["trees", 0, "voxels", "accuracy"], lambda accuracy: 0 * accuracy),
        (["trees", 0, "stages", -1, "exits", "probabilities"], lambda rows: rows[:, :2]),
        (["trees", 0, "stages", -1, "splits", "children"], lambda children: children - 9999),
    ],
)
def test_a_damaged_record_is_refused(forest, path, damage):
    record = holder = copy.deepcopy(forest.to_record())
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] = damage(holder[path[-1]])
    with pytest.raises(RecordError):
        PaperForest.from_record(record, forest.channels, tuple("abc"))


def test_consolidation_equals_a_plain_union(forest):
    totals = {}
    for layer in range(1, forest.n_layers + 1):
        own = set()
        for tree in forest.trees:
            splits = tree.stages[-layer].splits
            for rows, strength in zip(splits.term_features(), splits.strengths, strict=True):
                pair = tuple(
                    sorted((tree.features[r] if r >= 0 else -1 for r in rows), reverse=True)
                )
                totals[pair] = totals.get(pair, 0) + float(strength)
                own.add(pair)
        assert sorted(map(tuple, specific_terms(forest.trees, layer).pairs)) == sorted(own)
    median = np.median(list(totals.values()))
    expected = sorted((p for p in totals if totals[p] > median), key=totals.get, reverse=True)
    assert list(map(tuple, independent_terms(forest.trees).pairs)) == expected


def test_the_description_ranks_features_by_name(forest):
    found = forest.describe()
    shares = [feature["share"] for feature in found["features"]]
    assert [layer["layer"] for layer in found["layers"]] == [4, 3, 2, 1]
    assert 0 < found["layers"][-1]["sparsity"] < 1
    assert shares == sorted(shares, reverse=True)
    assert sum(shares) == pytest.approx(1)
    assert found["features"][0]["name"].split()[1:] in (["mean"], ["median"], ["centre"])


def test_graph_samples_link_up(forest, image):
    layers = {layer.number: dict(layer.arrays) for layer in forest.export(image, softmax=False)}
    assert list(layers) == [4, 3, 2, 1, 0]
    assert (layers[4]["parent"] == -1).all()
    np.testing.assert_array_equal(
        layers[0]["labels"], forest.predict(image).probabilities.labels().ravel()
    )
    for layer in range(1, 5):
        own, below = layers[layer], layers[layer - 1]
        np.testing.assert_allclose(own["priors"].sum(axis=1), 1, atol=1e-5)
        patch, place = np.nonzero(own["children"] >= 0)
        assert len(patch) == len(below["parent"])
        np.testing.assert_array_equal(below["parent"][own["children"][patch, place]], patch)
        patch, place = np.nonzero(own["neighbours"] >= 0)
        positions = np.indices(own["shape"]).reshape(3, -1).T
        steps = positions[own["neighbours"][patch, place]] - positions[patch]
        np.testing.assert_array_equal(steps, own["neighbour_offsets"][place])


def test_graph_samples_hold_both_feature_vectors(forest, image):
    own = next(dict(one.arrays) for one in forest.export(image, softmax=True) if one.number == 1)
    described = forest.describe()
    for key, expected in (
        ("specific_terms", described["resolution_specific"][-1]["terms"]),
        ("independent_terms", described["resolution_independent"]),
    ):
        names = own["factor_names"][own[key]]
        assert [a if b == "1" else f"({a}) * ({b})" for a, b in names] == expected
    assert (own["factors"][:, own["factor_names"] == "1"] == 1).all()
    assert np.abs(own["factors"]).max() <= 4
    assert own["priors"].max() < np.e / (np.e + 2) + 1e-6

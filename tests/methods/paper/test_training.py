import pickle
from dataclasses import replace

import numpy as np
import pytest

from hqrf.core.arrays import IGNORE
from hqrf.core.errors import DataError
from hqrf.core.parallel import workers
from hqrf.methods.paper import preparation, sampling, training
from hqrf.methods.paper.forest import PaperForest
from hqrf.methods.paper.gains import best_powers
from hqrf.methods.paper.preparation import extract_features
from hqrf.methods.paper.settings import PaperSettings
from hqrf.methods.paper.training import TreeTrainer, estimate_cost
from tests.methods.paper.balls import dice, make_scan, training_set


def fit(data, **settings):
    with workers(1):
        return training.fit(data, PaperSettings(**settings), seed=0)


def test_the_forest_finds_the_balls_and_the_graphs_their_edges(forest):
    image, labels = make_scan(10)
    assert dice(forest.predict(image).probabilities.labels(), labels) > 0.75
    assert dice(forest.predict(image, refine=True).probabilities.labels(), labels) > 0.93


def test_workers_do_not_change_the_model(data, forest):
    with workers(2):
        again = training.fit(data, PaperSettings(), seed=0)
    np.testing.assert_equal(again.to_record(), forest.to_record())


def test_a_plan_is_small_enough_to_send(data):
    plan = TreeTrainer.of(preparation.octrees_of(data, PaperSettings()), data.channels, 0)
    assert len(pickle.dumps(plan)) < 5000 * len(data.examples)


@pytest.mark.parametrize(
    ("shape", "layers"), [((256, 256, 30), 5), ((35, 50, 35), 4), ((64, 64, 1), 5), ((2, 2, 2), 1)]
)
def test_small_scans_get_fewer_layers(shape, layers):
    assert preparation.count_layers([shape], PaperSettings()) == layers


def test_trees_share_no_feature():
    dealt = sampling.assign_features(("fat", "water"), seed=0)
    assert dealt.shape == (23, 23)
    assert sorted(dealt.ravel()) == list(range(529))


def test_a_thinned_sample_keeps_rare_classes_and_true_frequencies(data, monkeypatch):
    monkeypatch.setattr(sampling, "BACKGROUND_PATCHES", 500)
    scans = preparation.octrees_of(data, PaperSettings(layers=2))
    sample = TreeTrainer.of(scans, data.channels, 0).samples(3)[-1]
    leaders, holders = sum(scan.class_counts()[:, 1] for scan in scans)
    assert len(sample.weights) < leaders.sum() / 3
    assert np.count_nonzero(sample.shares[:, 1]) == holders[1]
    counts = np.bincount(sample.shares.argmax(axis=1), sample.weights)
    np.testing.assert_allclose(counts, leaders, rtol=0.3)


def test_limits_bound_layer_1(data, forest):
    def nodes(model):
        return model.describe()["layers"][-1]["nodes"]

    assert nodes(fit(data, depth=1)) == nodes(fit(data, min_impurity=1.0)) < nodes(forest)


def test_a_layer_without_terms_passes_its_patches_on(data):
    forest = fit(data, layers=2, penalties=(0.1, 0.1, 0.1, 10.0, 0.1), prior_power=0.0)
    image, labels = make_scan(10)
    assert forest.describe()["layers"][0]["nodes"] == 0
    assert (forest.gains == 1).all()
    assert dice(forest.predict(image).probabilities.labels(), labels) > 0.7


def test_the_power_lifts_a_timid_class():
    truth = np.float32([[1] * 99 + [0], [0] * 99 + [1]])
    timid = np.where(truth[1], 0.05, 0.01)
    votes = np.float32([1 - timid, timid])
    gains = np.array([1, 99]) ** best_powers(votes, truth, np.array([1, 99]))
    np.testing.assert_array_equal((votes * gains[:, None]).argmax(axis=0), truth[1])


def test_unlabelled_voxels_teach_nothing(tmp_path):
    scans = [make_scan(seed) for seed in range(6)]
    for _, labels in scans[1:]:
        labels[labels == 1] = IGNORE
    image, labels = make_scan(10)
    probabilities = fit(training_set(tmp_path, scans)).predict(image).probabilities
    assert dice(probabilities.labels(), labels) > 0.7


def test_scans_without_any_label_are_refused(tmp_path):
    image, labels = make_scan(0)
    with pytest.raises(DataError, match="no voxel"):
        fit(training_set(tmp_path, [(image, np.full_like(labels, IGNORE))]))


@pytest.mark.parametrize(
    ("shape", "n_channels"), [((60, 60, 1), 2), ((2, 2, 1), 1), ((9, 8, 7), 6)]
)
def test_odd_scans(tmp_path, shape, n_channels):
    scans = [make_scan(seed, shape, n_channels) for seed in range(3)]
    forest = fit(training_set(tmp_path, scans[:2]))
    forest = PaperForest.from_record(forest.to_record(), forest.channels, tuple("abc"))
    image, labels = scans[2]
    for refine in (False, True):
        probabilities = forest.predict(image, refine).probabilities
        np.testing.assert_allclose(probabilities.to_array().sum(axis=0), 1, atol=1e-5)
        assert shape[0] < 10 or dice(probabilities.labels(), labels) > 0.7
    assert forest.describe()["layers"]


def test_one_labelled_voxel_in_a_blank_scan(tmp_path):
    image, labels = make_scan(0)
    labels[:], labels[0, 0, 0] = IGNORE, 1
    blank = replace(image, channels=np.zeros_like(image.channels))
    forest = fit(training_set(tmp_path, [(blank, labels)]))
    forest = PaperForest.from_record(forest.to_record(), forest.channels, tuple("abc"))
    assert np.isfinite(forest.predict(image, refine=True).probabilities.to_array()).all()


def test_the_cache_is_reused_and_as_large_as_estimated(tmp_path):
    data = training_set(tmp_path, [make_scan(0)])
    extract_features(data, PaperSettings())
    files = {path: path.stat() for path in tmp_path.glob("*-paper-*")}
    fit(data, depth=1)
    assert {p: p.stat().st_ino for p in tmp_path.glob("*-paper-*")} == {
        path: stat.st_ino for path, stat in files.items()
    }
    disk = estimate_cost([(data.examples[0].shape, (1, 1, 1))], 1, 3, PaperSettings()).disk_bytes
    assert sum(stat.st_size for stat in files.values()) == pytest.approx(disk, rel=0.01)

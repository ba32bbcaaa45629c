from dataclasses import replace

import numpy as np
import pytest

from hqrf.core.arrays import IGNORE
from hqrf.imaging.image import Image
from hqrf.imaging.overlap import defined_mean, dice_per_class
from hqrf.methods.cascade import plan
from hqrf.methods.cascade.atlas_prior import PriorUse
from hqrf.methods.cascade.features import maps
from hqrf.methods.cascade.settings import CascadeSettings
from hqrf.methods.cascade.training import fit
from tests.methods.cascade.shapes import SPACING, subject, train, training_set


def dice_on_a_new_subject(trained, n_channels=1):
    image, labels = subject(99, n_channels)
    return dice_per_class(trained.forest.predict(image).probabilities.labels(), labels, 3)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return train(tmp_path_factory.mktemp("cache"), map(subject, range(6)), copies=6)


def test_context_tells_twins_apart_and_a_sheet_thinner_than_a_cell_is_found(trained):
    assert dice_on_a_new_subject(trained).min() > 0.9
    assert defined_mean(trained.out_of_bag.dice).min() > 0.85
    assert trained.settings.mirror == ()


def test_tiles_give_nearly_the_result_of_one(trained, monkeypatch):
    image = Image(
        np.pad(subject(99)[0].channels, [(0, 0), (0, 80), (0, 0), (0, 0)], "wrap"), SPACING
    )
    tiles, image_maps = [], maps.image_maps
    monkeypatch.setattr(maps, "image_maps", lambda *a: tiles.append(a) or image_maps(*a))
    wide = replace(trained.forest.atlas_prior, use=PriorUse(margin_mm=1e3, search_mm=1e3))
    forest = replace(trained.forest, atlas_prior=wide)
    whole = forest.predict(image).probabilities
    assert len(tiles) == len(forest.layers)
    parts = (
        replace(forest, constants=replace(forest.constants, tile_cells=100))
        .predict(image)
        .probabilities
    )
    assert len(tiles) > 2 * len(forest.layers)
    assert dice_per_class(parts.labels(), whole.labels(), 3).min() > 0.99


def test_empty_slices_change_nothing(trained):
    image, _ = subject(99)
    longer = Image(np.pad(image.channels, [(0, 0), (0, 0), (0, 0), (13, 30)]), SPACING)
    plain, padded = (trained.forest.predict(i).probabilities.to_array() for i in (image, longer))
    assert padded[..., 13:-30] == pytest.approx(plain, abs=1e-3)


def test_agreement_is_the_overlap_with_the_prior(trained):
    image, labels = subject(99)
    image.channels[0, :, :7][labels[:, :7] == 1] = 1  # a ball that lacks its cap
    found, prior = trained.forest.predict(image), trained.forest.atlas_prior.find(image, 2)
    overlap = dice_per_class(found.probabilities.labels(), prior.labels(), 3)
    assert found.agreement == pytest.approx(overlap)
    assert 0.7 < overlap.min() < 1


def test_without_atlases_a_model_holds_no_voxels(tmp_path):
    trained = train(tmp_path, map(subject, range(6)), atlases=0)
    assert trained.forest.to_record()["atlas_prior"] == {}
    assert trained.forest.describe()["patient_data"] == "no voxels"
    assert dice_on_a_new_subject(trained).min() > 0.85


def test_out_of_bag_dice_is_not_fooled_by_labels_that_can_only_be_memorised(tmp_path):
    def arbitrary(seed):
        labels = np.zeros((36, 28, 20), np.uint8)
        labels[12 * seed : 12 * seed + 8, 8:20, 5:15] = 1
        return Image(np.full((1, *labels.shape), 1 + seed / 2, np.float32), SPACING), labels

    trained = train(tmp_path, map(arbitrary, range(3)), n_classes=2)
    assert defined_mean(trained.out_of_bag.dice)[0] < 0.2


@pytest.mark.filterwarnings("error")  # as from a Dice over 1
def test_every_third_slice_is_enough(tmp_path):
    def sparse(seed):
        image, labels = subject(seed)
        return image, np.where((np.arange(20) + seed) % 3, IGNORE, labels).astype(np.uint8)

    assert dice_on_a_new_subject(train(tmp_path, map(sparse, range(6)))).min() > 0.85


def test_confirmed_slices_outweigh_the_estimated_ones(tmp_path):
    def probability(with_evidence):
        is_confirmed = np.broadcast_to(np.arange(20) % 3 == 0, (36, 28, 20))
        scans = list(map(subject, range(3)))
        for seed, (_, labels) in enumerate(scans):  # the estimates miss half of the ball
            labels[~is_confirmed & (np.random.default_rng(seed).random(labels.shape) < 0.5)] &= 2
        data = training_set(tmp_path / str(with_evidence), scans)
        data.cache.save("known", np.uint8(is_confirmed))
        examples = (replace(e, drawn=((1, "known"),) * with_evidence) for e in data.examples)
        settings = CascadeSettings(trees=6, copies=2, cells_mm=(4, 2), atlases=0, clean_up=False)
        found = fit(replace(data, examples=tuple(examples)), settings, 0, refine=False).forest
        image, labels = subject(99)
        return found.predict(image).probabilities.to_array()[1][labels == 1].mean()

    assert probability(True) > probability(False) + 0.05


@pytest.mark.parametrize(("is_visible", "n_layers"), [(True, 4), (False, 3)])
def test_a_finer_layer_is_kept_if_it_helps_in_a_trial(tmp_path, monkeypatch, is_visible, n_layers):
    def scan(seed):
        """A ball with bright specks, which only voxels can show; or a slab that fills its cells."""
        image, labels = subject(seed)
        if is_visible:
            labels = (labels == 1) & (np.random.default_rng(seed).random(labels.shape) < 0.6)
        else:
            labels = np.indices(labels.shape)[0] // 4 == 4
        image.channels[0, labels] += 2
        return image, np.uint8(labels)

    scales = plan.plan_scales([(36, 28, 20)], [SPACING], CascadeSettings(cells_mm=(8, 4, 4, 2)))
    monkeypatch.setattr(plan, "plan_scales", lambda *_: scales)
    trained = train(tmp_path, map(scan, range(3)), 2, cells_mm=None, atlases=0)
    assert len(trained.forest.layers) == n_layers


def test_one_scan_of_six_channels_trains_and_promises_nothing(tmp_path):
    trained = train(tmp_path, [subject(0, 6)], copies=8)
    assert trained.out_of_bag is None
    assert dice_on_a_new_subject(trained, 6).min() > 0.6


def test_thirty_classes(tmp_path):
    def chequered(seed):
        x, y, _ = np.indices((24, 20, 4))
        labels = np.uint8(x // 4 * 5 + y // 4)
        noise = np.random.default_rng(seed).normal(0, 0.02, (1, *labels.shape))
        return Image(np.float32(0.5 + labels % 7 / 5 + noise), SPACING), labels

    trained = train(tmp_path, map(chequered, range(3)), 30, trees=4, depth=2, cells_mm=(4, 2))
    image, labels = chequered(9)
    assert (
        dice_per_class(trained.forest.predict(image).probabilities.labels(), labels, 30).mean()
        > 0.9
    )

import logging

import numpy as np
import pytest

from hqrf.analysis.overlap import defined_mean, dice_per_class
from hqrf.core.arrays import IGNORE
from hqrf.imaging.image import Image
from hqrf.io.store.cache import Cache
from hqrf.methods.cascade import scene
from hqrf.methods.cascade.settings import CascadeSettings
from hqrf.methods.cascade.training import fit
from hqrf.methods.examples import Example, TrainingSet

SPACING = (2.0, 2.0, 2.0)


def subject(seed, n_channels=1):
    """A ball, a twin of it that is background, and a sheet one voxel thick."""
    rng = np.random.default_rng(seed)
    x, y, z = np.indices((36, 28, 20)) - rng.integers(-2, 3, (3, 1, 1, 1))
    ball, twin = ((x - at) ** 2 + (y - 10) ** 2 + (z - 10) ** 2 < 30 for at in (9, 26))
    sheet = (y == 22) & (abs(x - 18) < 10) & (abs(z - 10) < 6)
    volume = 1 + 0.8 * (ball | twin) - 0.7 * sheet
    channels = np.float32(volume + rng.normal(0, 0.08, (n_channels, *volume.shape)))
    return Image(channels, SPACING), np.uint8(ball + 2 * sheet)


def train(folder, subjects, n_classes=3, **settings):
    cache, examples = Cache(folder), []
    for name, (image, labels) in zip("abcdefghi", subjects, strict=False):
        cache.save(f"{name}-image", image.channels)
        cache.save(f"{name}-labels", labels)
        examples.append(Example(name, name, image.shape, SPACING, cache, name))
    channels = tuple("uvwxyz"[: len(image.channels)])
    data = TrainingSet(tuple(examples), channels, tuple(map(str, range(n_classes))), cache)
    quick = {"trees": 6, "depth": 3, "samples": 6000, "copies": 0, "cells_mm": (8, 4, 2)}
    return fit(data, CascadeSettings(**quick | settings), 0, refine=False)


def dice_on_a_new_subject(trained, n_channels=1):
    image, labels = subject(99, n_channels)
    return dice_per_class(trained.forest.predict(image).belief.labels(), labels, 3)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return train(tmp_path_factory.mktemp("cache"), map(subject, range(6)), copies=6)


def test_context_tells_twins_apart_and_a_sheet_thinner_than_a_cell_is_found(trained):
    assert dice_on_a_new_subject(trained).min() > 0.9
    assert defined_mean(trained.dice).min() > 0.85
    assert trained.settings.mirror == ()


def test_tiles_give_nearly_the_result_of_one_window(trained, monkeypatch):
    monkeypatch.setattr(scene, "_WINDOW_CELLS", 100)
    assert dice_on_a_new_subject(trained).min() > 0.9


def test_out_of_bag_dice_is_not_fooled_by_labels_that_can_only_be_memorised(tmp_path):
    def arbitrary(seed):
        labels = np.zeros((36, 28, 20), np.uint8)
        labels[12 * seed : 12 * seed + 8, 8:20, 5:15] = 1
        return Image(np.full((1, *labels.shape), 1 + seed / 2, np.float32), SPACING), labels

    assert defined_mean(train(tmp_path, map(arbitrary, range(3)), n_classes=2).dice)[0] < 0.2


def test_every_third_slice_is_enough(tmp_path):
    def sparse(seed):
        image, labels = subject(seed)
        return image, np.where((np.arange(20) + seed) % 3, IGNORE, labels).astype(np.uint8)

    assert dice_on_a_new_subject(train(tmp_path, map(sparse, range(6)))).min() > 0.85


def test_one_scan_of_six_channels_trains_with_a_warning(tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        trained = train(tmp_path, [subject(0, 6)], copies=8)
    assert "only 1 labelled subject" in caplog.text
    assert dice_on_a_new_subject(trained, 6).min() > 0.6


def test_thirty_classes(tmp_path):
    def chequered(seed):
        x, y, _ = np.indices((24, 20, 4))
        labels = np.uint8(x // 4 * 5 + y // 4)
        noise = np.random.default_rng(seed).normal(0, 0.02, (1, *labels.shape))
        return Image(np.float32(0.5 + labels % 7 / 5 + noise), SPACING), labels

    trained = train(tmp_path, map(chequered, range(3)), 30, trees=4, depth=2, cells_mm=(4, 2))
    image, labels = chequered(9)
    assert dice_per_class(trained.forest.predict(image).belief.labels(), labels, 30).mean() > 0.9

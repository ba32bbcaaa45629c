import numpy as np
import pytest

from hqrf.core.arrays import IGNORE
from hqrf.imaging import augment
from hqrf.imaging.distortion import Distortion, Poses
from hqrf.imaging.image import Image
from hqrf.imaging.overlap import dice_per_class
from hqrf.imaging.probabilities import Field, Probabilities


def copy_of(image, labels, strength, seed):
    prior = Probabilities((Field(np.float32(labels == 1)).trimmed(),), labels.shape)
    rng = np.random.default_rng(seed)
    distortion = Distortion.draw(image.shape, image.spacing_mm, Poses((0,)), strength, rng)
    return augment.augment(image, labels, prior, distortion, strength, rng)


def test_curve_equals_numpy():
    values, gains = np.linspace(-1, 2.9, 50, dtype=np.float32), np.linspace(0.8, 1.2, 7) ** 2
    expected = values * np.interp(values, np.arange(7) / 2, gains)
    augment._apply_curve(values, gains)
    assert values == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_labels_move_with_the_image_and_gaps_in_them_leave_no_trace(seed):
    labels = np.zeros((30, 30, 30), np.uint8)
    labels[8:16, 10:22, 9:20] = 1
    image = Image(np.float32(labels[None]), (1.0, 1.0, 1.0))
    copy, moved, prior = copy_of(image, labels, 0.2, seed)
    assert dice_per_class(prior.labels(), moved, 2)[0] > 0.85
    bright = copy.channels[0] > 0.5 * np.median(copy.channels[0][moved == 1])
    assert (bright & (moved == 1)).sum() / (bright | (moved == 1)).sum() > 0.75

    sparse = np.where(np.arange(30) % 5, IGNORE, labels).astype(np.uint8)
    copies = [
        copy_of(image, gaps, 1.0, seed)[0].channels for gaps in (sparse, np.roll(sparse, 2, axis=2))
    ]
    assert np.array_equal(*copies)

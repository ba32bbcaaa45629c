import numpy as np
import pytest
from scipy import ndimage

from hqrf.core.arrays import IGNORE
from hqrf.core.jit import read_only
from hqrf.imaging import augment
from hqrf.imaging.image import Image


def test_warp_equals_scipy():
    rng = np.random.default_rng(0)
    channels, labels = (
        rng.random((2, 6, 7, 8), np.float32),
        rng.integers(5, size=(6, 7, 8), dtype="u1"),
    )
    sources = rng.uniform(-1, 8, (3, 4, 5, 3)).astype(np.float32)
    out, out_labels = np.empty((2, 4, 5, 3), np.float32), np.empty((4, 5, 3), np.uint8)
    nearest = np.array([False, False, True])
    augment._warp(read_only(channels), read_only(labels), *sources, nearest, out, out_labels)
    sources[2] = np.rint(sources[2])
    expected = ndimage.map_coordinates(channels[1], sources, order=1, mode="nearest")
    assert out[1] == pytest.approx(expected, abs=1e-5)
    assert np.array_equal(
        out_labels, ndimage.map_coordinates(labels, sources, order=0, mode="nearest")
    )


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
    copy, moved = augment.augment(image, labels, [0], 0.2, np.random.default_rng(seed))
    bright = copy.channels[0] > 0.5 * np.median(copy.channels[0][moved == 1])
    assert (bright & (moved == 1)).sum() / (bright | (moved == 1)).sum() > 0.75

    sparse = np.where(np.arange(30) % 5, IGNORE, labels).astype(np.uint8)
    copies = [
        augment.augment(image, gaps, [], 1.0, np.random.default_rng(seed))[0].channels
        for gaps in (sparse, np.roll(sparse, 2, axis=2))
    ]
    assert np.array_equal(*copies)

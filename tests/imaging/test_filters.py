import numpy as np
import pytest
from scipy import ndimage

from hqrf.imaging import filters


@pytest.fixture(params=[(9, 12, 7), (1, 5, 1), (3, 70, 40)])
def volume(request):
    return np.random.default_rng(0).random(request.param, np.float32)


def test_smooth_equals_scipy(volume):
    expected = ndimage.gaussian_filter(volume, (1, 0, 1.5), mode="nearest", radius=(2, 0, 3))
    assert filters.smooth(volume, (1, 0.1, 1.5)) == pytest.approx(expected, abs=1e-5)


def test_pool_averages_blocks_and_partial_blocks(volume):
    pooled = filters.pool(volume, (2, 4, 3))
    for x, y, z in np.ndindex(pooled.shape):
        block = volume[2 * x : 2 * x + 2, 4 * y : 4 * y + 4, 3 * z : 3 * z + 3]
        assert pooled[x, y, z] == pytest.approx(block.mean(), abs=1e-5)


def test_interpolate_equals_scipy(volume):
    positions = [np.linspace(-1, size, 6) for size in volume.shape]
    grid = np.meshgrid(*positions, indexing="ij")
    expected = ndimage.map_coordinates(volume, grid, order=1, mode="nearest")
    assert filters.interpolate(volume, positions) == pytest.approx(expected, abs=1e-5)


def test_gradient_magnitude_equals_numpy(volume):
    slopes = np.gradient(np.pad(volume, 1, "edge"), 1, 2, 4)
    expected = np.linalg.norm(slopes, axis=0)[1:-1, 1:-1, 1:-1]
    assert filters.gradient_magnitude(volume, (1, 2, 4)) == pytest.approx(expected, abs=1e-5)


def test_dilate_equals_scipy(volume):
    mask = volume > 0.95
    assert np.array_equal(filters.dilate(mask), ndimage.binary_dilation(mask, np.ones((3, 3, 3))))


def test_spread_equals_plain_sweeps(volume):
    guide, expected = np.stack([volume**2, 1 - volume]), volume.copy()
    for axis in (0, 1, 2, 0, 1):
        lines = np.moveaxis(expected, axis, 0)
        steps = np.moveaxis(np.abs(np.diff(guide, axis=axis + 1)).sum(axis=0), axis, 0)
        decays = np.exp(-steps / 0.7 - 1 / (2 + axis))
        for i, decay in enumerate(decays):
            lines[i + 1] += decay * (lines[i] - lines[i + 1])
        for i in reversed(range(len(decays))):
            lines[i] += decays[i] * (lines[i + 1] - lines[i])
    found = filters.spread(volume, guide, np.array([2, 3, 4]), 0.7)
    assert found == pytest.approx(expected, abs=1e-5)

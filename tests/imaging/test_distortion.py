import numpy as np
import pytest
from scipy import ndimage

from hqrf.core.jit import read_only
from hqrf.imaging import distortion
from hqrf.imaging.distortion import Distortion, Poses
from hqrf.imaging.probabilities import Field, Probabilities


def test_kernels_equal_scipy():
    rng, nearest = np.random.default_rng(0), np.array([False, False, True])
    channels = rng.random((2, 6, 7, 8), np.float32)
    labels = rng.integers(3, size=(6, 7, 8), dtype="u1")
    sources = rng.uniform(0, 5, (3, 4, 5, 3)).astype(np.float32)
    values = distortion._read(read_only(channels), *sources, nearest)
    found = np.empty((4, 5, 3), np.uint8)
    distortion._read_labels(read_only(labels), *sources, nearest, found)
    sources[2] = np.rint(sources[2])

    def plain(volume):
        return ndimage.map_coordinates(np.float32(volume), sources, order=1)

    assert values[1] == pytest.approx(plain(channels[1]), abs=1e-5)
    assert np.array_equal(found, np.argmax([plain(labels == k) for k in range(3)], axis=0))


@pytest.mark.parametrize("seed", range(4))
def test_a_field_moves_as_the_whole_volume_would(seed):
    shape, rng = (40, 36, 12), np.random.default_rng(seed)
    probabilities = Probabilities((Field(rng.random((9, 12, 4), np.float32), (5, 20, 8)),), shape)
    moved = Distortion.draw(shape, (1, 1, 4), Poses((0,), 2), 1.0, rng)
    dense, _ = moved.warp_scan(probabilities.to_array(), np.zeros(shape, np.uint8))
    assert dense[1].sum() > 10
    assert moved.warp_probabilities(probabilities).to_array()[1] == pytest.approx(
        dense[1], abs=1e-4
    )

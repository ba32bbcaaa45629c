import numpy as np
import pytest
from scipy import ndimage

from hqrf.imaging.image import Image
from hqrf.methods.paper.features.basics import UNIT, basic_names
from hqrf.methods.paper.features.patches import Patches, Selection, catalogue
from hqrf.methods.paper.features.pyramid import Grid

CHANNELS = ("fat", "water")


def features_of(channels, layer):
    """Every feature by name, as a volume of patches."""
    patches, grid = Patches.of(Image(channels, (1, 1, 1)), layer), Grid(channels.shape[1:], layer)
    table = patches.table(Selection.of(CHANNELS, range(529)), grid, grid.slots().ravel())
    names = [feature.name for feature in catalogue(CHANNELS)]
    return dict(zip(names, table.reshape(-1, *grid.shape), strict=True))


def plain_basics(cells):
    smooth = np.einsum("i,j,k->ijk", *[[0.25, 0.5, 0.25]] * 3)
    gradients = np.array([ndimage.sobel(cells, axis)[1, 1, 1] / 32 for axis in range(3)])
    curvatures = [(np.diff(cells, 2, a) * smooth.sum(a, keepdims=True)).sum() for a in range(3)]
    skew = np.mean((cells - cells.mean()) ** 3) / (cells.std() + 0.02) ** 3
    length = np.linalg.norm(gradients)
    linear = [cells.mean(), cells[1, 1, 1], sum(curvatures), *gradients, *curvatures]
    ranked = [np.median(cells), cells.std(), skew, cells.min(), cells.max()]
    return np.array([*linear, *ranked, length, *gradients / (length + 0.02)])


@pytest.fixture(scope="module")
def channels():
    return np.random.default_rng(0).random((2, 12, 15, 11), np.float32)


def test_two_channels_have_the_papers_529_features():
    assert len({feature.name for feature in catalogue(CHANNELS)}) == 23 * 23
    assert len(catalogue(("t1",))) == 228


def test_basic_features_equal_plain_ones(channels):
    found = features_of(channels, 1)
    fat, water = np.pad(channels, [(0, 0)] * 3 + [(0, 1)], "edge")[:, 3:6, 6:9, 9:12]
    a, b = plain_basics(fat), plain_basics(water)
    covariance = np.cov(fat.ravel(), water.ravel(), bias=True)[0, 1]
    pair = [
        np.median(fat) / (np.median(fat) + np.median(water) + 0.02),
        covariance / (fat.std() + 0.02) / (water.std() + 0.02),
        a[-3:] @ b[-3:],
    ]
    values = [found[name][1, 2, 3] for name in basic_names(CHANNELS)]
    np.testing.assert_allclose(values, [*a, *b, *pair], atol=0.6 / UNIT)


@pytest.mark.parametrize("layer", [1, 2])
def test_contextual_features_equal_plain_ones(channels, layer):
    found = features_of(channels, layer)
    basics = [found[name] for name in basic_names(CHANNELS)]
    for feature in catalogue(CHANNELS):
        stencil = np.zeros((3, 3, 3))
        stencil[*(np.array(feature.offsets) + 1).T] = 1 / len(feature.offsets)
        expected = ndimage.correlate(basics[feature.source], stencil, mode="constant")
        expected -= 0 if feature.baseline is None else basics[feature.baseline]
        np.testing.assert_allclose(found[feature.name], expected, atol=1e-5)


def test_names_say_where_a_feature_looks():
    channels = np.zeros((2, 9, 9, 9), np.float32)
    channels[0, 6:, 3:6, :3] = 1
    channels[1] = 0.25
    found = {name: volume[1, 1, 1] for name, volume in features_of(channels, 1).items()}
    assert (found["fat median at RI"], found["fat median at LS"]) == (1, 0)
    assert found["fat median at RI - own water median"] == 0.75
    assert found["fat median on side R"] == pytest.approx(1 / 9)


def test_extreme_intensities_saturate():
    found = features_of(np.full((2, 3, 3, 3), 1e6, np.float32), 1)
    assert found["fat mean"] == pytest.approx(16, abs=0.01)

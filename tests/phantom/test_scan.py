import numpy as np
import pytest
from scipy import ndimage

from hqrf.core.errors import ConfigError
from hqrf.phantom import CLASSES, make_phantom
from hqrf.phantom.solids import Column, Ellipsoid, Points

SMALL = (48, 36, 54)


@pytest.fixture(scope="module")
def phantom():
    return make_phantom(0)


def volumes_ml(phantom):
    return np.bincount(phantom.labels.ravel())[1:] * np.prod(phantom.spacing_mm) / 1000


def test_a_seed_names_one_subject():
    first, again, other = (make_phantom(seed, SMALL) for seed in (1, 1, 2))
    assert np.array_equal(first.fat, again.fat) and np.array_equal(first.labels, again.labels)
    assert not np.array_equal(first.labels, other.labels)
    assert first.fat_fractions != other.fat_fractions


@pytest.mark.parametrize("seed", range(4))
def test_every_class_survives_a_coarse_grid(seed):
    assert set(np.unique(make_phantom(seed, SMALL).labels)) == {0, *CLASSES}


def test_the_subject_is_the_same_on_another_grid(phantom):
    other = make_phantom(0, (70, 150, 100))
    assert volumes_ml(other) == pytest.approx(volumes_ml(phantom), rel=0.1)
    assert other.fat_fractions == phantom.fat_fractions


@pytest.mark.parametrize("label", [1, 3, 4])
def test_the_inside_of_a_class_has_its_true_fat_fraction(phantom, label):
    inside = ndimage.binary_erosion(phantom.labels == label)
    measured = (phantom.fat / (phantom.fat + phantom.water))[inside].mean()
    assert measured == pytest.approx(phantom.fat_fractions[label], abs=0.01)


def test_the_heart_lies_left_of_and_in_front_of_the_spine_and_above_the_psoas(phantom):
    spine, psoas, heart = ndimage.center_of_mass(phantom.labels > 0, phantom.labels, [1, 3, 5])
    assert heart[0] < spine[0] and heart[1] > spine[1] and heart[2] > psoas[2]


@pytest.mark.parametrize("label", CLASSES)
def test_no_threshold_isolates_a_class(phantom, label):
    alike = np.ones(phantom.labels.shape, bool)
    for image in (phantom.fat, phantom.water):
        low, high = np.quantile(image[phantom.labels == label], [0.1, 0.9])
        alike &= (low <= image) & (image <= high)
    assert np.mean(phantom.labels[alike] == label) < 0.75


@pytest.mark.parametrize(
    ("solid", "volume"),
    [
        (Ellipsoid((1, 2, 0), (10, 14, 18), lean=0.3), 4 / 3 * np.pi * 10 * 14 * 18),
        (Column([(-10.3, 0, 0, 9, 12), (11, 4, 0, 9, 12)], tilt=0.1), np.pi * 9 * 12 * 21.3),
    ],
)
def test_partial_volumes_add_up_to_the_solid(solid, volume):
    x, y, z = (axis.astype(np.float32) for axis in np.ogrid[-30:30:1, -30:30:2, -30:30:3])
    assert solid.coverage(Points(x, y, z, (1, 2, 3))).sum() * 6 == pytest.approx(volume, rel=0.02)


@pytest.mark.parametrize("shape", [(1, 1, 1), (8, 8, 1)])
def test_a_tiny_grid_is_finite(shape):
    assert np.isfinite(make_phantom(0, shape).water).all()


@pytest.mark.parametrize(("shape", "spacing"), [((8, 8), None), ((8, 8, 8), (1, 0, 1))])
def test_an_impossible_grid_is_refused(shape, spacing):
    with pytest.raises(ConfigError, match="three positive"):
        make_phantom(0, shape, spacing)

import numpy as np
import pytest

from hqrf.core.errors import DataError
from hqrf.core.geometry import Geometry
from hqrf.core.scan import Scan
from hqrf.imaging.preparation import Preparation, resize_labels
from hqrf.imaging.probabilities import Field, Probabilities, resize_probabilities

SPACINGS = [(1.5, 1.5, 5.5), (1.7, 1.7, 9.0), (2.0, 2.0, 9.0)]
CHANNELS = np.random.default_rng(0).uniform(1, 9, (3, 12, 10, 8)).astype(np.float32)


def grid(shape, spacing_mm):
    return Geometry.from_affine(shape, np.diag([*spacing_mm, 1]), "scan.nii")


def preparation(joint=(0, 1), n4=False, tolerant=True):
    return Preparation.plan([grid((9, 9, 9), s) for s in SPACINGS], joint, n4=n4, tolerant=tolerant)


def placed(channels, **options):
    scan = Scan("", channels, (), grid(channels.shape[1:], SPACINGS[1]))
    return preparation(**options).place(scan)[0].channels


def test_only_an_unusual_axis_is_resampled():
    fine = grid((40, 40, 20), (1.5, 0.85, 6))
    assert preparation().grid(fine) == ((40, 20, 20), (1.5, 1.7, 6))
    near = grid((34, 40, 18), (1.5, 1.700001, 6))
    assert preparation(tolerant=False).grid(near) == ((30, 40, 12), (1.7, 1.7, 9))


def test_a_grid_that_would_explode_is_refused():
    with pytest.raises(DataError, match=r"scan\.nii.*units"):
        preparation().grid(grid((256, 256, 30), (900, 900, 900)))


@pytest.mark.parametrize("factor", [1e-12, 7.0, 1e12])
def test_scale_does_not_matter_and_joint_channels_keep_their_ratio(factor):
    factors = np.float32([factor, factor, 3 * factor])[:, None, None, None]
    scaled = placed(CHANNELS * factors)
    assert scaled == pytest.approx(placed(CHANNELS), rel=1e-5)
    assert scaled[0] / scaled[1] == pytest.approx(CHANNELS[0] / CHANNELS[1], rel=1e-5)


def test_n4_flattens_a_bias_field():
    ramp = np.linspace(0.7, 1.3, 24, dtype=np.float32)[:, None, None]
    biased = (ramp * np.random.default_rng(0).normal(1, 0.01, (1, 24, 24, 8))).astype(np.float32)
    plain, corrected = (placed(biased, joint=(), n4=n4) for n4 in (False, True))
    assert corrected.std() < 0.5 * plain.std()


def test_labels_and_beliefs_keep_their_place_on_another_grid():
    labels = np.zeros((12, 12, 12), np.uint8)
    labels[2:8, 4:12, 0:6] = 1
    fine = resize_labels(labels, (24, 12, 12))
    assert np.array_equal(fine, labels.repeat(2, axis=0))
    probabilities = Probabilities((Field(np.float32(labels)).trimmed(),), labels.shape)
    assert np.array_equal(resize_probabilities(probabilities, fine.shape).labels(), fine)
    assert np.array_equal(
        resize_probabilities(probabilities, (6, 6, 6)).labels(), labels[::2, ::2, ::2]
    )

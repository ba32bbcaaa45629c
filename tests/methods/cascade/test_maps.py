import numpy as np
import pytest

from hqrf.imaging.boxes import whole
from hqrf.imaging.image import Image
from hqrf.imaging.probabilities import Field
from hqrf.methods.cascade.constants import Constants
from hqrf.methods.cascade.features.levels import VOXEL, body_depth, build_levels
from hqrf.methods.cascade.features.maps import class_maps, image_maps

SIZES = Constants()


def level_of(*channels, spacing_mm=(1.0, 1.0, 1.0)):
    return build_levels(Image(np.float32(channels), spacing_mm), [])[VOXEL]


@pytest.fixture(scope="module")
def maps():
    """An organ from x = 10 to 30, of which the last layer has found the part up to 20."""
    organ = np.zeros((40, 12, 12), bool)
    organ[10:30] = True
    level, box = level_of(np.where(organ, 2.1, 0.3), np.full(organ.shape, 0.9)), whole(organ.shape)
    found = Field(np.ones((10, 12, 12), np.float32), (10, 0, 0))
    image = image_maps(level, box, np.zeros(organ.shape), found.within(box), SIZES)
    own = class_maps(level, image, box, found, Field(found.values / 2, (14, 0, 0)), SIZES)
    return {name: stack[name][:, 6, 6] for stack in (image, own) for name in stack.names}


def test_image_maps_hold_logarithms_and_edges(maps):
    assert maps["channel 1"][[5, 20]] == pytest.approx(np.log([2, 8]), abs=1e-5)
    assert maps["wide ratio"][20] == pytest.approx(np.log(2), abs=1e-5)
    assert np.flatnonzero(maps["edges"]).tolist() == [9, 10, 29, 30]
    assert maps["soft channel 1"][9] + maps["soft channel 1"][10] == pytest.approx(np.log(16))


def test_class_maps_know_the_tissue_of_the_class_beyond_its_field(maps):
    assert maps["class mean of channel 1"] == pytest.approx(np.log(8), abs=1e-3)
    assert maps["unlikeness"][25] < 0.01
    assert maps["unlikeness"][5] > 5
    assert maps["near spread"][22] > 0.1
    assert maps["near spread"][7] < 0.001
    assert maps["soft probability"][19] + maps["soft probability"][20] == pytest.approx(1)
    assert np.flatnonzero(maps["prior"] == 0.5).tolist() == list(range(14, 24))


def test_depth_counts_from_the_skin_and_not_from_a_lung_or_the_last_slice():
    overview = np.zeros((23, 41, 4))
    overview[2:21, 2:39] = 1
    overview[6:9, 18:23] = 0
    depth = body_depth(level_of(overview, spacing_mm=(2.0, 2.0, 5.0)), 0.25)
    assert depth[[0, 2, 7, 11], 20, 0].tolist() == [0, 2, 12, 20]

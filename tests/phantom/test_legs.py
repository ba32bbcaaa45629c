import numpy as np
import pytest
from scipy import ndimage

from hqrf.phantom import LEG_CLASSES, make_leg_phantom

SMALL = (96, 48, 12)


def test_each_leg_has_every_class():
    labels = make_leg_phantom(0, SMALL).labels
    assert set(np.unique(labels[:48])) == set(np.unique(labels[48:])) == {0, *LEG_CLASSES}


def test_a_turn_moves_the_muscles_and_keeps_their_volumes():
    first, second = (make_leg_phantom(0, SMALL, turn_degrees=turn).labels for turn in (0, 30))
    assert np.bincount(second.ravel()) == pytest.approx(np.bincount(first.ravel()), rel=0.1)
    assert (first == second)[first > 0].mean() < 0.7


@pytest.mark.parametrize(
    ("pose", "lowest", "highest"), [({}, 2, 2), ({"pelvis": True, "apart_mm": 190}, 2, 1)]
)
def test_the_legs_join_only_at_the_pelvis(pose, lowest, highest):
    phantom = make_leg_phantom(0, SMALL, **pose)
    signal = phantom.fat + phantom.water
    body = signal > 0.25 * np.quantile(signal, 0.95)
    assert [ndimage.label(body[..., z])[1] for z in (0, -1)] == [lowest, highest]

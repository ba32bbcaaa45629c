import numpy as np
import pytest

from hqrf.methods.cascade.sampling import FLOORS, _draw_cells, choose_floor

SHARP, BLURRED = np.array([100.0] * 5), np.array([80, 95, 99.8, 100, 100])


def test_the_narrowest_band_that_loses_next_to_nothing_is_chosen():
    assert choose_floor([SHARP] * 4, is_first=False) == FLOORS[0]
    assert choose_floor([SHARP, BLURRED] * 2, is_first=False) == FLOORS[2]
    assert choose_floor([SHARP * 0], is_first=False) == FLOORS[-1]


def test_one_miss_widens_only_the_first_band():
    assert choose_floor([SHARP] * 7 + [BLURRED], is_first=False) == FLOORS[0]
    assert choose_floor([np.array([100, 100])] * 7, is_first=True) == 1
    assert choose_floor([np.array([100, 100])] * 7 + [np.array([90, 100])], is_first=True) == 0


def test_weights_undo_the_favour_of_a_rare_class():
    band, touched = np.ones((40, 40, 40), bool), np.zeros((40, 40, 40), bool)
    touched[10:18, 10:18, 10:18] = True
    weights = _draw_cells(band, touched, 1000, np.random.default_rng(0))
    near = weights[9:19, 9:19, 9:19]
    assert (np.count_nonzero(near), np.count_nonzero(weights)) == (300, 1000)
    assert near.sum() / weights.sum() == pytest.approx(1 / 64)

import numpy as np
import pytest

from hqrf.imaging.probabilities import Field, Probabilities
from hqrf.methods.cascade.cleanup import CleanUp, close_gaps, component_options, component_sizes


def blocks(*lengths):
    """Blocks of these lengths in a row."""
    line = np.concatenate([[0.9] * length + [0, 0, 0] for length in lengths])
    return np.float32(line)[:, None, None] * np.ones((1, 4, 4), np.float32)


def test_the_labels_decide_how_many_components_stay():
    for labels, kept in ((blocks(9), 10), (blocks(9, 8, 9), 27)):
        *_, strictest = component_options(CleanUp(), [component_sizes(labels > 0.5)] * 3)
        cleaned = strictest.apply(Field(blocks(5, 10, 1, 9, 8)), (1, 1, 1))
        assert (cleaned.values[:, 0, 0] > 0.5).sum() == kept


def test_a_gain_multiplies_the_odds():
    field = Field(np.float32([0, 0.25, 1]).reshape(3, 1, 1))
    assert CleanUp(gain=3).apply(field, (1, 1, 1)).values.ravel().tolist() == [0, 0.5, 1]


def test_two_classes_that_split_a_cell_keep_it_from_the_background():
    first, second = np.float32([[0.9, 0.34, 0.3, 0.2], [0, 0.3, 0, 0.2]]).reshape(2, 4, 1, 1)
    probabilities = Probabilities((Field(first), Field(second[1:], (1, 0, 0))), (4, 1, 1))
    assert probabilities.labels().ravel().tolist() == [1, 0, 0, 0]
    closed = close_gaps(probabilities)
    assert closed.labels().ravel().tolist() == [1, 1, 0, 0]
    assert closed.to_array()[1, [0, 2], 0, 0] == pytest.approx([0.9, 0.3])
    assert closed.to_array().sum(axis=0) == pytest.approx(1)


def test_an_unsure_structure_keeps_the_volume_that_it_expects():
    values = np.linspace(0.11, 0.6, 200, dtype=np.float32).reshape(-1, 1, 1)
    kept = CleanUp(keeps_volume=True).apply(Field(values), (1, 1, 1)).values
    assert (values > 0.5).sum() < 0.6 * values.sum()
    assert (kept > 0.5).sum() == pytest.approx(values.sum(), abs=2)


def test_keeping_the_volume_makes_no_structure_out_of_a_haze():
    haze = Field(np.linspace(0.11, 0.49, 200, dtype=np.float32).reshape(-1, 1, 1))
    assert CleanUp(keeps_volume=True).apply(haze, (1, 1, 1)).values.max() < 0.5

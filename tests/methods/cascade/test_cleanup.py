import numpy as np

from hqrf.imaging.belief import Field
from hqrf.methods.cascade.cleanup import CleanUp, component_options, component_sizes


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

import numpy as np
import pytest

from hqrf.imaging.probabilities import Field, Probabilities


def test_overlapping_fields_share_the_probability():
    first = Field(np.full((2, 1, 1), 0.9, np.float32))
    second = Field(np.float32([0.6, 0.6, 0.4]).reshape(3, 1, 1), (1, 0, 0))
    probabilities = Probabilities.of([first, second], (5, 1, 1))
    expected = [[0.1, 0, 0.4, 0.6, 1], [0.9, 0.6, 0, 0, 0], [0, 0.4, 0.6, 0.4, 0]]
    assert probabilities.to_array()[..., 0, 0] == pytest.approx(np.array(expected), abs=1e-6)
    assert probabilities.labels().ravel().tolist() == [1, 1, 2, 0, 0]
    assert probabilities.expected_dice(probabilities.labels()) == pytest.approx(
        [3 / 3.5, 1.2 / 2.4]
    )


def test_a_trimmed_field_reads_the_same():
    values = np.zeros((6, 7, 8), np.float32)
    values[2:4, 1:3, 5:] = 0.5
    field = Field(values).trimmed()
    assert (field.start, field.values.shape) == ((2, 1, 5), (2, 2, 3))
    assert np.array_equal(field.within(np.s_[3:6, 0:7, 1:7]), values[3:6, :, 1:7])
    assert not Field(values).trimmed(0.5).within(np.s_[0:6, 0:7, 0:8]).any()

import numpy as np
import pytest

from hqrf.methods.finishing.remaining import gains, total_error
from hqrf.methods.finishing.sources import Sources, find_sources, usual_gap


def test_trust_ends_at_the_slice_that_would_have_been_drawn_next():
    found = find_sources([4, 8, 30], 40, reach=4, bridge_all=False)
    assert found[6] == Sources((4, 8), 1) and found[8] == Sources((4,), 1)
    assert found[3] == Sources((4,), 0.75, 0.25) and found[11] == Sources((8,), 0.25, 0.75)
    assert not found.keys() & {0, 12, 26, 30, 34}
    assert find_sources([4, 8, 30], 40, reach=4, bridge_all=True)[20] == Sources((8, 30), 1)
    assert (usual_gap([0, 2, 4, 8, 12]), usual_gap([3, 4, 5, 6, 40, 41])) == (4, 1)


def test_errors_add_up_within_a_gap_and_the_middle_of_the_worst_gap_is_next():
    errors = np.array([9, 1, 1, 1, 9, 4 / 3, 4 / 3, 4 / 3, 9])
    assert total_error(errors, [0, 4, 8]) == pytest.approx(5)
    found = gains(errors, [0, 4, 8])
    assert found.argmax() == 6 and not found[[0, 4, 8]].any()

import numpy as np
import pytest

from hqrf.methods.finishing.drawing import Plane, find_drawn, held_planes, is_sparse
from hqrf.methods.finishing.remaining import gains, total_error
from hqrf.methods.finishing.sources import Sources, find_sources, usual_gap


def two_bars():
    labels = np.zeros((24, 24, 24), np.uint8)
    labels[4:10, 4:20, 2:22], labels[10:16, 4:20, 2:22] = 1, 2
    return labels


def planes(axis, *places):
    return frozenset(Plane(axis, place) for place in places)


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
@pytest.mark.parametrize("places", [(7,), (7, 9), (4, 8, 12, 16, 20)])
def test_a_rim_of_one_voxel_is_found_along_any_axis(axes, places):
    given = two_bars()
    given[3, 4:20, places] = given[4:10, 3, places] = 1
    drawn = find_drawn(given.transpose(axes), two_bars().transpose(axes), usual_axis=2)
    assert drawn == {1: planes(axes.index(2), *places)}


def test_one_class_can_be_drawn_along_two_axes():
    given = two_bars()
    given[1:4, 4:20, [5, 15]] = given[1:4, 9, 2:22] = 1
    assert find_drawn(given, two_bars(), 2) == {1: planes(2, 5, 15) | planes(1, 9)}


def test_one_voxel_is_taken_for_a_slice_along_the_usual_axis():
    given = two_bars()
    given[4, 5, 6] = 0
    assert find_drawn(given, two_bars(), usual_axis=1) == {1: planes(1, 5)}


def test_a_class_that_is_drawn_over_is_not_drawn_unless_it_was_drawn_alongside():
    given = two_bars()
    given[10:12, 4:20, [5, 10, 15]] = 1
    assert find_drawn(given, two_bars(), 2) == {1: planes(2, 5, 10, 15)}
    given[16:18, 4:20, [5, 15]] = 2
    assert find_drawn(given, two_bars(), 2)[2] == planes(2, 5, 10, 15)


def test_a_cleared_class_is_drawn_on_its_new_slices_but_an_erased_slice_is_a_correction():
    given = np.where(two_bars() == 1, 0, two_bars())
    given[3:9, 4:20, [5, 15]] = 1
    assert find_drawn(given, two_bars(), 2) == {1: planes(2, 5, 15)}
    short = np.where((two_bars() == 1) & (np.arange(24) > 4), 0, two_bars())
    erased = np.where((short == 1) & (np.arange(24) == 3), 0, short)
    assert find_drawn(erased, short, 2) == {1: planes(2, 3)}


def test_classes_hold_each_others_slices_only_if_they_were_drawn_together():
    together = {1: planes(2, 2, 6, 10, 14), 2: planes(2, 6, 10), 3: planes(0, 8)}
    assert held_planes(together, 2) == together[1]
    assert held_planes(together, 3) == together[3]
    apart = {1: planes(2, 2, 6, 10), 2: planes(2, 4, 8, 12)}
    assert held_planes(apart, 2) == apart[2]


def test_classes_on_alternate_slices_are_sparse_though_no_slice_is_empty():
    labels = two_bars()
    assert not is_sparse(labels) and not is_sparse(0 * labels)
    labels[:10, :, ::2] = labels[10:, :, 1::2] = 0
    assert is_sparse(labels)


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

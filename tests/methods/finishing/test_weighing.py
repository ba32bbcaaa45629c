import numpy as np
import pytest

from hqrf.methods.finishing.drawing import find_cuts, find_planes
from hqrf.methods.finishing.evidence import SET, STROKE, Evidence, Plane, SlicePart, along
from hqrf.methods.finishing.sparseness import is_sparse, redrawn_classes, unfinished_classes
from hqrf.methods.finishing.weighing import weigh

DRAWN = [4, 8, 12, 16]


def bars(shift=0):
    """Two touching classes in each of two limbs."""
    labels = np.zeros((80, 40, 24), np.uint8)
    for left in (4, 44):
        labels[left : left + 14, 6:34, 2:22], labels[left + 14 : left + 28, 6:34, 2:22] = 1, 2
    return np.roll(labels, (shift, shift), (0, 1))


def drawn_in(before):
    return np.where(np.isin(np.arange(24), DRAWN), bars(), before)


def confirmed(weighed, index, start=0):
    return along(
        (p for p in weighed.evidence.confirmed.get(index, ()) if bool(p.start) == start), 2
    )


def doubts(weighed):
    return {(one.owner, one.part.place, one.part.start > 0, one.reason) for one in weighed.doubts}


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
@pytest.mark.parametrize("places", [(7,), (7, 9), (4, 8, 12, 16, 20)])
def test_a_rim_of_one_voxel_is_found_along_any_axis(axes, places):
    rim = np.zeros((24, 24, 24), bool)
    rim[3, 4:20, places] = rim[4:10, 3, places] = True
    axis = axes.index(2)
    assert set(find_planes(rim.transpose(axes), axis)) == {Plane(axis, at) for at in places}


def test_limbs_are_parted_in_the_middle_of_their_gap_and_a_lone_organ_is_not():
    assert find_cuts(bars()) == {1: 30, 2: 44} and find_cuts(bars()[:40]) == {}


@pytest.mark.parametrize("before", [0 * bars(), bars(2)])
def test_tidy_outlines_are_confirmed_and_every_change_is_set(before):
    found = weigh(given := drawn_in(before), before, 2)
    assert confirmed(found, 1) == confirmed(found, 2, start=True) == DRAWN and not found.doubts
    assert np.array_equal(found.evidence.marks == SET, given != before)


def test_a_click_a_forgotten_limb_and_half_an_outline_are_set_aside():
    given = drawn_in(0 * bars())
    given[8:11, 10:13, 6], given[40:, :, 8], given[4:18, 18:, 12] = 1, 0, 0
    found = weigh(given, 0 * given, 2)
    assert doubts(found) == {
        (1, 6, False, "speck"),
        (1, 8, True, "missing"),
        (2, 8, True, "missing"),
        (1, 12, False, "partial"),
    }
    assert (confirmed(found, 1), confirmed(found, 1, start=True)) == ([4, 8, 16], [4, 12, 16])


def test_half_a_ring_is_partial_though_it_shares_nothing_with_its_neighbours():
    radii = np.hypot(*(np.indices((50, 50)) - 24.5))
    given = np.zeros((50, 50, 12), np.uint8)
    for place, radius in ((2, 20), (6, 17), (10, 14)):
        given[..., place] = (radii < radius).astype(int) + (radii < radius - 2)
    assert not weigh(given, 0 * given, 2).doubts
    given[:, 25:, 6] = 0
    assert doubts(weigh(given, 0 * given, 2)) == {(i, 6, False, "partial") for i in (1, 2)}


@pytest.mark.parametrize(
    ("widths", "partial"), [((20, 8, 20), [6]), ((20, 12, 20), []), ((40, 8, 6), [])]
)
def test_a_narrow_waist_is_partial_but_a_slight_one_or_a_taper_is_not(widths, partial):
    given = np.zeros((50, 30, 12), np.uint8)
    for place, width in zip((2, 6, 10), widths, strict=True):
        given[:width, 2 * place : 2 * place + 6, place] = 1
    assert [one.part.place for one in weigh(given, 0 * given, 2).doubts] == partial


def test_a_class_is_absent_beyond_its_ends_unless_it_has_slices_of_its_own():
    given = drawn_in(0 * bars())
    given[..., 16][given[..., 16] == 2] = 0
    assert confirmed(weigh(given, 0 * given, 2), 2) == DRAWN
    apart = np.where(given == 2, 0, given) + np.roll(given * (given == 2), 2, axis=2)
    assert confirmed(weigh(apart, 0 * given, 2), 2) == [6, 10, 14]


def test_patches_and_erasures_confirm_nothing():
    before = bars(2)
    patchy = np.where(np.arange(40)[:, None] < 16, drawn_in(before), before)
    erased = np.where(drawn_in(before) == before, before, 0)
    for given in (patchy, erased):
        found = weigh(given, before, 2)
        assert not found.evidence.confirmed and {one.reason for one in found.doubts} == {"partial"}


def test_later_evidence_adds_to_earlier_evidence_and_is_imposed_on_an_estimate():
    first, later = Evidence.none((4, 2, 3)), Evidence.none((4, 2, 3))
    first.marks[0, 0, 0], later.marks[1, 0, 0] = SET, STROKE
    both = first | Evidence(later.marks, {1: frozenset([SlicePart(2, 2, 2, 4)])})
    found = both.impose(np.ones((4, 2, 3), np.uint8), np.zeros((4, 2, 3), np.uint8))
    assert np.argwhere(found == 0)[:, [0, 2]].tolist() == [
        [0, 0],
        [1, 0],
        *[[2, 2]] * 2,
        *[[3, 2]] * 2,
    ]


def test_a_cleared_class_is_redrawn_only_if_something_new_is_drawn():
    assert redrawn_classes(drawn_in(0 * bars()), bars(2)) == [1, 2]
    assert redrawn_classes(drawn_in(0 * bars()), bars()) == []


def test_classes_on_alternate_slices_are_sparse_but_discs_among_whole_classes_are_not():
    labels = bars()
    assert not is_sparse(labels) and not is_sparse(0 * labels)
    labels[34:40, 10:20, DRAWN] = 3
    assert unfinished_classes(labels, np.eye(4), singly=False) == []
    assert unfinished_classes(labels, np.eye(4), singly=True) == [3]
    assert is_sparse(np.where(bars() == 1 + np.arange(24) % 2, bars(), 0))

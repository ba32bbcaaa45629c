import numpy as np
import pytest

from hqrf.forest import boosting, grower
from hqrf.forest.boosting import Boosting, Samples, boost, sigmoid
from hqrf.forest.grower import TreeSize
from hqrf.forest.quantised import Quantised

RNG = np.random.default_rng(0)
TABLE = RNG.uniform(-1, 1, (8, 8000)).astype(np.float32)
IN_BAG = np.float32(np.arange(8000) < 6000)


def estimate(shares, weights=IN_BAG, classes=0, class_groups=((0,),)):
    totals, classes = np.zeros(8000, np.float32), np.broadcast_to(classes, 8000)
    samples = Samples(
        Quantised.of([TABLE[:, :99], TABLE[:, 99:]]),
        np.float32(shares),
        weights,
        totals.copy(),
        classes,
        classes.max() + 1,
    )
    settings = Boosting(16, TreeSize(4, 0.1, 8, 8, 1500), np.ones(8), class_groups)
    for class_index, booster in enumerate(boost(samples, settings, np.random.default_rng(1))):
        totals = booster.log_odds(TABLE, classes == class_index, totals)
    return sigmoid(totals)[6000:]


@pytest.mark.parametrize("class_groups", [((0, 1),), ((0,), (1,))])
def test_classes_that_share_their_trees_may_still_want_opposite_answers(class_groups):
    classes = np.arange(8000) % 2
    inside = np.where(classes, TABLE[0] > 0.3, TABLE[0] < 0.5)
    assert (
        np.mean(
            (estimate(inside, classes=classes, class_groups=class_groups) > 0.5) == inside[6000:]
        )
        > 0.93
    )


def test_two_balls_are_learned_from_the_samples_in_the_bag_alone():
    inside = np.hypot(np.abs(TABLE[0]) - 0.5, TABLE[1]) < 0.4
    misleading = np.where(IN_BAG, inside, ~inside)
    assert np.mean((estimate(misleading) > 0.5) == inside[6000:]) > 0.96


def test_a_small_share_is_estimated_as_such():
    found = estimate(np.where(TABLE[0] > 0.5, 0.1, 0))
    assert found[TABLE[0, 6000:] > 0.6].mean() == pytest.approx(0.1, abs=0.02)
    assert found[TABLE[0, 6000:] < 0.4].mean() < 0.005


def test_an_empty_bag_gives_a_low_constant():
    found = estimate(np.ones(8000), np.zeros(8000, np.float32))
    assert np.ptp(found) == 0
    assert found[0] < 0.05


def test_kernels_equal_their_plain_twins():
    members = np.arange(0, 8000, 3, dtype=np.uint32)
    errors, curvatures = TABLE[0] + np.sign(TABLE[1] - 0.3), np.abs(TABLE[2])
    scores = TABLE[1, members]
    totals = errors[members].sum(), curvatures[members].sum()
    assert grower._totals(members, errors, curvatures) == pytest.approx(totals, rel=1e-4)
    assert grower._best_cut(scores, members, errors, curvatures, 1.0) == pytest.approx(
        0.3, abs=0.04
    )
    below, above = grower._divide(members, scores, np.float32(0.3))
    assert np.array_equal(below, members[scores <= 0.3])
    assert np.array_equal(above, members[scores > 0.3])

    rest = errors[members] - 0.5 * curvatures[members].astype(float)
    reached = np.cumsum(np.abs(rest))
    places = np.searchsorted(reached, (np.arange(50) + 0.25) * reached[-1] / 50)
    drawn, rising = grower._draw(members, errors, curvatures, 0.5, 50, 0.25)
    assert np.array_equal(drawn, members[places])
    assert np.array_equal(rising, rest[places] > 0)


def test_the_kernels_of_a_step_equal_numpy():
    members, classes, reached = np.arange(0, 8000, 3), np.arange(8000) % 2, np.arange(8000) % 5 + 7
    places, where = (members, classes, reached, 7), (classes[members], reached[members] - 7)
    plain = np.zeros((2, 2, 5))
    for sums, values in zip(plain, TABLE[:2], strict=True):
        np.add.at(sums, where, values[members])
    assert boosting._by_leaf(places, *TABLE[:2], (2, 5)) == pytest.approx(plain)
    steps, totals = np.float32(plain[0]), np.zeros(8000, np.float32)
    boosting._add_steps(places, steps, totals)
    assert np.array_equal(totals[members], steps[where])
    assert np.count_nonzero(totals) == members.size

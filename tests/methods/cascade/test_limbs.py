"""Each limb is learned and segmented alone. The figures are those of the leg phantom."""

import numpy as np
import pytest

from hqrf.core.records import RecordError
from hqrf.imaging.image import Image
from hqrf.imaging.overlap import dice_per_class
from hqrf.methods.cascade.forest import CascadeForest
from hqrf.methods.cascade.limb_training import LimbSet
from hqrf.phantom import LEG_CLASSES, make_leg_phantom, make_phantom
from tests.methods.cascade.shapes import train, training_set

N = len(LEG_CLASSES)
LEFT, RIGHT = np.s_[:48], np.s_[48:]


def prepared(phantom):
    channels = np.stack([phantom.fat, phantom.water])
    channels /= np.quantile(channels.sum(axis=0), 0.9) / 2
    return Image(channels, phantom.spacing_mm), phantom.labels


def legs(seed, **pose):
    return prepared(make_leg_phantom(seed, (96, 48, 12), **pose))


def one_leg(scan, side):
    image, labels = scan
    return Image(image.channels[:, side].copy(), image.spacing_mm), labels[side].copy()


def with_left_classes(scan):
    """The left leg gets classes of its own, in the reverse order."""
    image, labels = scan
    labels[LEFT] = np.where(labels[LEFT], 2 * N + 1 - labels[LEFT], 0)
    return image, labels


def fitted(folder, scans, n_classes=N + 1):
    return train(folder, scans, n_classes, cells_mm=(9, 4.5), samples=3000, copies=6)


def dice(trained, scan):
    image, labels = scan
    found = trained.forest.predict(image).probabilities.labels()
    return np.nanmean(dice_per_class(found, labels, len(trained.forest.classes)))


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("cache"), map(legs, range(3)))


@pytest.fixture(scope="module")
def sided(tmp_path_factory):
    scans = [with_left_classes(legs(seed)) for seed in range(2)]
    return fitted(tmp_path_factory.mktemp("cache"), scans, 2 * N + 1)


@pytest.fixture(scope="module")
def usual(pairs):
    return dice(pairs, legs(9, turn_degrees=10))


def test_both_legs_share_their_classes(pairs, usual):
    assert usual > 0.85
    assert pairs.out_of_bag.dice.shape == (3, N)
    assert pairs.out_of_bag.dice.mean() > 0.8
    assert [limb.side for limb in pairs.forest.predict(legs(9)[0]).limbs] == ["right", "left"]


@pytest.mark.parametrize("turn", [-10, 30])
def test_turning_each_leg_costs_little(pairs, usual, turn):
    assert dice(pairs, legs(9, turn_degrees=turn)) > usual - 0.02


@pytest.mark.parametrize("pose", [{"apart_mm": 142}, {"apart_mm": 150, "pelvis": True}])
def test_thighs_may_touch_or_join(pairs, usual, pose):
    assert dice(pairs, legs(9, turn_degrees=10, **pose)) > usual - 0.03


@pytest.mark.parametrize(("side", "name"), [(LEFT, "left"), (RIGHT, "right")])
def test_a_model_of_two_legs_segments_one(pairs, sided, usual, side, name):
    scan = one_leg(legs(9, turn_degrees=10), side)
    assert dice(pairs, scan) > usual - 0.03
    assert [limb.side for limb in pairs.forest.predict(scan[0]).limbs] == [name]
    assert dice(sided, one_leg(with_left_classes(legs(9)), side)) > 0.8


@pytest.mark.parametrize("side", [LEFT, RIGHT])
def test_a_model_of_one_leg_segments_both(tmp_path, side):
    trained = fitted(tmp_path, [one_leg(legs(seed), side) for seed in range(2)])
    own = dice(trained, one_leg(legs(9), side))
    assert own > 0.8
    assert dice(trained, legs(9)) > own - 0.03


def test_left_and_right_classes_are_paired_by_where_they_lie(sided):
    assert sided.forest.limb_model.classes == {
        "right": tuple(range(1, N + 1)),
        "left": tuple(range(2 * N, N, -1)),
    }
    assert dice(sided, with_left_classes(legs(9))) > 0.8


def test_a_class_that_crosses_the_cut_has_no_seam(tmp_path):
    def body(seed):
        image, _ = legs(seed, apart_mm=150, pelvis=True)
        return image, np.uint8(image.channels.sum(axis=0) > 0.5)

    trained = fitted(tmp_path, map(body, range(2)), 2)
    image, labels = body(9)
    found = trained.forest.predict(image)
    assert len(found.limbs) == 2
    middle = np.s_[44:52, :, -3:]
    assert dice_per_class(found.probabilities.labels()[middle], labels[middle], 2)[0] > 0.97


def test_a_leg_without_labels_is_not_learned_as_background(tmp_path):
    scans = [legs(seed) for seed in range(2)]
    scans[0][1][LEFT] = 0
    assert LimbSet.of(training_set(tmp_path, scans, N + 1)).sides == ("right", "right", "left")


def test_a_scan_of_one_leg_among_pairs_gets_its_side(tmp_path):
    scans = [legs(0), legs(1), one_leg(legs(2), LEFT), one_leg(legs(3), RIGHT)]
    assert LimbSet.of(training_set(tmp_path, scans, N + 1)).sides[4:] == ("left", "right")


def test_two_parts_with_no_class_in_common_are_taken_whole(tmp_path):
    image, labels = legs(0)
    labels[LEFT], labels[RIGHT] = labels[LEFT] == 1, 2 * (labels[RIGHT] == N - 1)
    assert LimbSet.of(training_set(tmp_path, [(image, labels)], 3)).sides == ()


def test_a_trunk_is_taken_whole(tmp_path):
    scans = [prepared(make_phantom(seed, (48, 36, 36))) for seed in range(2)]
    data = training_set(tmp_path, scans, 8)
    assert LimbSet.of(data).data is data


def test_a_record_keeps_the_limbs_and_is_checked(sided):
    forest, (image, _) = sided.forest, legs(9)
    record = forest.to_record()
    again = CascadeForest.from_record(record, forest.channels, forest.classes)
    first, second = (own.predict(image).probabilities.labels() for own in (forest, again))
    assert np.array_equal(first, second)
    record["limb_model"]["left"][0] = 99
    with pytest.raises(RecordError, match="each class on some limb"):
        CascadeForest.from_record(record, forest.channels, forest.classes)

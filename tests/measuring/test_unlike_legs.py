"""Left and right, where the legs are no mirror images of each other."""

import numpy as np
import pytest

from tests.support.legs import Pose, Visits, cells, legs


def limbs(*parts, n_slices=8):
    """Round limbs, each given by its middle, its radius and its slices. Two thirds are muscle."""
    x, y, z = np.ogrid[:110, :44, :n_slices]
    labels, body = np.zeros((2, 110, 44, n_slices), np.uint8)
    for middle, radius, length, is_labelled in parts:
        depths = np.hypot(x - middle, y - 22) / radius + (z < n_slices - length)
        body |= depths < 1
        labels[depths < 0.8] = is_labelled
    return labels, {
        "fat": body * np.where(labels, 100, 900),
        "water": body * (100 + 800.0 * labels),
    }


@pytest.mark.parametrize(
    ("left", "right", "others"),
    [
        pytest.param((35, 10, 8), (70, 20, 8), [], id="half as wide"),
        pytest.param((35, 20, 8), (66, 6, 8), [], id="a third as wide"),
        pytest.param((39.5, 10, 8), (69, 20, 8), [], id="touching"),
        pytest.param((25, 16, 3), (70, 20, 8), [], id="a stump"),
        pytest.param((35, 10, 8), (70, 20, 8), [(10, 5, 8), (100, 5, 8)], id="between the hands"),
    ],
)
@pytest.mark.parametrize("storage", ["LPS", "tilted"])
def test_the_cut_runs_between_the_legs(tmp_path, left, right, others, storage):
    scan = limbs((*left, 1), (*right, 1), *((*one, 0) for one in others))
    rows = Visits(tmp_path, storage).add("a", *scan).measure(split_sides=True)
    assert cells(rows, "voxels") == [limbs((*one, 1))[0].sum() for one in (left, right)]
    assert "one_limb" not in cells(rows, "flags")


def test_a_thin_leg_without_labels_is_empty(tmp_path):
    labels, images = limbs((35, 10, 8, 0), (70, 20, 8, 1))
    left, right = Visits(tmp_path).add("a", labels, images).measure(split_sides=True)
    assert np.isnan(left["voxels"]) and left["flags"] == "limb_not_labelled"
    assert (right["voxels"], right["flags"]) == (labels.sum(), "")


def test_a_trunk_beside_one_arm_is_cut_in_its_middle(tmp_path):
    scan = limbs((20, 6, 8, 0), (60.5, 21, 8, 1))
    left, right = Visits(tmp_path).add("a", *scan).measure(split_sides=True)
    assert left["voxels"] == pytest.approx(right["voxels"], rel=0.1)


UNEVEN = legs(poses={"left": Pose((-80, 0, -15)), "right": Pose((80, 0, 15))})


@pytest.mark.parametrize("storage", ["IAL", "tilted"])
@pytest.mark.parametrize(
    ("levels", "figure"),
    [({"at": "femur"}, "area_mm2"), ({"between": ("biceps", "femur:10%")}, "volume_ml")],
)
def test_each_leg_has_its_own_middle_of_a_class(tmp_path, storage, levels, figure):
    left, right = Visits(tmp_path, storage).add("a", *UNEVEN).measure(split_sides=True, **levels)
    assert left[figure] == pytest.approx(right[figure])


def test_a_leg_without_the_level_does_not_borrow_the_others(tmp_path):
    labels = UNEVEN[0].copy()
    labels[:55][labels[:55] == 2] = 0
    rows = Visits(tmp_path).add("a", labels, UNEVEN[1]).measure(split_sides=True, at="femur")
    assert cells(rows, "flags") == ["level_missing", ""]

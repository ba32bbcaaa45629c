"""Untidy drawing, simulated on a phantom of two legs, against tidy drawing of the same slices."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import hqrf
from tests.finishing.test_finish_images import DRAWN, LEGS, POOR, TRUTH, dice, drawn_in, finish

ALL, BLANK = np.arange(21), 0 * TRUTH
X, Y, Z = np.indices(TRUTH.shape)


@pytest.fixture(scope="module")
def tidy():
    return dice(finish(drawn_in(BLANK), jobs=1)[0], ALL)


def finish_keeping(given, before=None, **options):
    """Finish a mask, and check that every voxel which was set has stayed."""
    labels, found = finish(given, before, jobs=1, **options)
    earlier = np.asarray(before.image.dataobj) if hasattr(before, "image") else before
    is_set = given != (0 if before is None else earlier)
    assert np.array_equal(labels[is_set], given[is_set])
    return labels, found


def strokes_in(region):
    """A line along the middle of each outline on the drawn slices."""
    lines = np.zeros_like(region)
    for z in DRAWN:
        pieces, count = ndimage.label(ndimage.binary_erosion(region[..., z]))
        for piece in (pieces == number for number in range(1, count + 1)):
            row = piece.sum(axis=1).argmax()
            lines[row, :, z] |= piece[row]
    return lines


def test_a_stray_click_does_no_harm_and_is_named(tidy):
    given = drawn_in(BLANK)
    given[20:23, 20:23, 8] = 1
    labels, found = finish_keeping(given)
    assert dice(labels, ALL) > tidy - 0.01
    assert [(a.name, a.slice.number, a.reason) for a in found.advice.set_aside] == [
        ("label_1", 8, "speck")
    ]


@pytest.mark.parametrize("forgotten", [X > 55, TRUTH % 2 == 0], ids=["a leg", "half the classes"])
def test_what_is_forgotten_on_a_slice_is_filled_in(tidy, forgotten):
    labels, found = finish_keeping(drawn_in(BLANK) * ~(forgotten & (Z == 10)))
    assert dice(labels, ALL) > tidy - 0.04 and dice(labels, [10]) > 0.85
    assert {(a.slice.number, a.reason) for a in found.advice.set_aside} == {(10, "missing")}


@pytest.mark.parametrize(("kept", "has_error"), [([10], False), ([6, 10], True)])
def test_a_lone_outline_without_a_model_gets_no_error(kept, has_error):
    found = finish_keeping(drawn_in(BLANK) * ((TRUTH != 1) | np.isin(Z, kept)))[1]
    assert ("label_1" in found.advice.volume_errors) == has_error
    assert "label_2" in found.advice.volume_errors


def test_a_class_on_every_second_drawn_slice_is_as_if_drawn_alone():
    given = drawn_in(BLANK) * ~((TRUTH == 1) & np.isin(Z, [6, 14]))
    together, alone = (finish_keeping(one)[0] == 1 for one in (given, given * (given == 1)))
    assert together.sum() == pytest.approx(alone.sum(), rel=0.05)


@pytest.mark.parametrize("more", [Y == 30, np.isin(Z - 1, DRAWN)], ids=["crossing", "two thick"])
def test_more_slices_are_found_and_cost_nothing(tidy, more):
    assert dice(finish_keeping(np.where(more, TRUTH, drawn_in(BLANK)))[0], ALL) > tidy - 0.01


def test_the_patients_axial_plane_is_found_in_a_tilted_scan(tidy):
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("y", 8, degrees=True).as_matrix()
    affine = turn @ LEGS.affine
    heights = Z + (X - 56) * affine[2, 0] / affine[2, 2]
    given = TRUTH * np.isin(np.rint(heights), DRAWN)
    mask, fat, water = (nib.Nifti1Image(one, affine) for one in (given, LEGS.fat, LEGS.water))
    labels = np.asarray(hqrf.finish_images(mask, {"fat": fat, "water": water}).image.dataobj)
    assert np.array_equal(labels[given > 0], given[given > 0]) and dice(labels, ALL) > tidy - 0.04


def test_slices_with_the_ignored_value_are_unknown(tidy):
    assert dice(finish(drawn_in(BLANK + 99), ignore=99, jobs=1)[0], ALL) == tidy


def test_strokes_are_refused_as_outlines_and_completed_as_strokes():
    given = sum(value * strokes_in(value == TRUTH) for value in range(1, 7)).astype(np.uint8)
    with pytest.raises(hqrf.DataError, match="--strokes"):
        finish(given)
    given[strokes_in(ndimage.binary_erosion((TRUTH == 0) & (LEGS.fat > LEGS.fat.mean())))] = 9
    names = {**{value: f"m{value}" for value in range(1, 7)}, 9: "background"}
    labels, found = finish(given, classes=names, strokes=True, jobs=1)
    assert np.array_equal(labels[given > 0], given[given > 0] % 9)
    assert dice(labels, ALL) > 0.5 and not found.advice.volume_errors
    with pytest.raises(hqrf.DataError, match="holds filled outlines"):
        finish(np.uint8(LEGS.water > -1), strokes=True)


def test_a_stroke_corrects_a_region():
    before = np.where((TRUTH == 1) & (X > 55) & (abs(Z - 10) < 2), 0, TRUTH)
    given = np.where(strokes_in(before != TRUTH), TRUTH, before)
    labels, found = finish_keeping(given, before, strokes=True)
    assert (labels != TRUTH).sum() < 0.85 * (given != TRUTH).sum()
    assert [one.number for one in found.advice.drawn["label_1"]] == [10]


@pytest.mark.parametrize(
    "given",
    [
        np.where((Z == 10) & (Y > 28), TRUTH, POOR),
        np.where((Z == 10) & (X == 20) & (Y == 20), 1 + (POOR == 1), POOR).astype(np.uint8),
        np.where(X > 55, drawn_in(POOR), POOR),
        np.where(drawn_in(POOR) == POOR, POOR, 0),
    ],
    ids=["in part", "one click", "one leg", "only erased"],
)
def test_an_untidy_correction_gets_no_figure_and_does_no_harm(given):
    labels, found = finish_keeping(given, POOR)
    assert not found.advice.volume_errors and dice(labels, ALL) >= dice(given, ALL)


def test_nothing_that_is_erased_or_relabelled_comes_back_in_a_later_round():
    labels, found = finish_keeping(drawn_in(BLANK))
    patch = (labels == 1) & (Z == 8) & (X > 55)
    cleared = np.where(patch, 2, labels) * (Z != 19)
    labels, found = finish_keeping(cleared, found)
    labels, found = finish_keeping(labels * ~patch, found)
    labels, _ = finish_keeping(drawn_in(labels, [12]), found)
    assert not labels[patch].any() and not labels[..., 19].any()


def test_slices_that_are_counted_from_one_are_refused():
    with pytest.raises(hqrf.DataError, match="from 1 in ITK-SNAP"):
        finish(drawn_in(BLANK), slices=[number + 1 for number in DRAWN])


def test_named_slices_confirm_only_the_classes_that_were_drawn():
    labels, found = finish_keeping(drawn_in(POOR, [6, 14], 1), POOR, slices={"axial": [10]})
    assert [one.number for one in found.advice.confirmed.pop("label_1")] == [6, 10, 14]
    assert not found.advice.confirmed and ((labels == 1) | (POOR == 1))[labels != POOR].all()

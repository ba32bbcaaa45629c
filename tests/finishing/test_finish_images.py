"""What finishing does to a mask, on a phantom whose muscles a poor model has misplaced."""

import nibabel as nib
import numpy as np
import pytest

import hqrf
from hqrf.imaging.overlap import dice_per_class
from hqrf.phantom import make_leg_phantom

LEGS = make_leg_phantom(0, (112, 56, 21))
TRUTH, POOR = LEGS.labels, np.roll(LEGS.labels, (2, 1), (0, 1))
DRAWN = [2, 6, 10, 14, 18]
REST = np.setdiff1d(np.arange(21), DRAWN)


def image(array, orientation=None):
    plain = nib.Nifti1Image(array, LEGS.affine)
    return plain if orientation is None else plain.as_reoriented(orientation)


def finish(mask, before=None, orientation=None, **options):
    """The finished labels as the phantom orders them, and the result."""
    images = {"fat": image(LEGS.fat, orientation), "water": image(LEGS.water, orientation)}
    before = image(before, orientation) if isinstance(before, np.ndarray) else before
    found = hqrf.finish_images(image(mask, orientation), images, before=before, **options)
    return np.asarray(nib.as_closest_canonical(found.image).dataobj), found


def drawn_in(mask, slices=DRAWN, value=None):
    mask, where = mask.copy(), np.isin(np.arange(21), slices)
    if value is not None:
        where = where & ((mask == value) | (value == TRUTH))
    return np.where(where, TRUTH if value is None else (value == TRUTH) * TRUTH, mask)


def dice(labels, slices=REST):
    return np.nanmean(dice_per_class(labels[..., slices].copy(), TRUTH[..., slices].copy(), 7))


def numbers(found, name):
    return [one.number for one in found.advice.drawn[name]]


@pytest.fixture(scope="module")
def corrected():
    return finish(drawn_in(POOR), POOR, jobs=1)


def test_corrected_slices_stay_and_the_others_are_mended(corrected):
    labels, found = corrected
    assert np.array_equal(labels[..., DRAWN], TRUTH[..., DRAWN])
    assert dice(POOR) < 0.7 and dice(labels) > 0.88
    assert numbers(found, "label_1") == DRAWN and found.advice.next_slice.number in REST


def test_the_stated_error_covers_the_true_one_and_is_larger_with_fewer_slices(corrected):
    stated = []
    for labels, found in (corrected, finish(drawn_in(POOR, [2, 10]), POOR)):
        true = np.abs(np.bincount(labels.ravel()) / np.bincount(TRUTH.ravel()) - 1)[1:]
        stated.append(np.mean(list(found.advice.volume_errors.values())))
        assert true.mean() < 2 * stated[-1]
    assert 2 * stated[0] < stated[1] and found.advice.next_slice.number > 10


def test_the_result_depends_neither_on_the_cores_nor_on_the_files_axes(corrected):
    labels, found = finish(drawn_in(POOR), POOR, [[1, -1], [2, 1], [0, -1]], jobs=2)
    assert np.array_equal(labels, corrected[0])
    assert found.advice.next_slice == ("axial", 0, 20 - corrected[1].advice.next_slice.number)


def test_slices_alone_are_completed():
    labels, _ = finish(drawn_in(0 * TRUTH))
    assert np.array_equal(labels[..., DRAWN], TRUTH[..., DRAWN]) and dice(labels) > 0.85


def test_classes_that_are_drawn_on_slices_of_their_own_have_no_holes():
    labels, found = finish(drawn_in(drawn_in(0 * TRUTH, DRAWN, 1), [4, 8, 12, 16], 4))
    assert numbers(found, "label_4") == [4, 8, 12, 16]
    assert dice_per_class(labels[..., 4:17].copy(), TRUTH[..., 4:17].copy(), 7)[3] > 0.9


def test_coronal_corrections_are_found_and_kept():
    given = POOR.copy()
    given[:, 2::4] = TRUTH[:, 2::4]
    labels, found = finish(given, POOR)
    assert np.array_equal(labels[:, 2::4], TRUTH[:, 2::4])
    assert found.advice.next_slice.plane == "coronal" and dice(labels) > dice(given) + 0.1


def test_corrections_along_two_axes_are_all_kept():
    given = drawn_in(POOR)
    given[:, 30] = TRUTH[:, 30]
    labels, _ = finish(given, POOR)
    assert np.array_equal(labels[given != POOR], given[given != POOR]) and dice(labels) > 0.85


def test_an_untouched_class_only_gives_way():
    labels, found = finish(drawn_in(POOR, value=1), POOR)
    assert list(found.advice.drawn) == ["label_1"]
    changed = labels != POOR
    assert changed[..., REST].any() and ((labels == 1) | (POOR == 1))[changed].all()


def test_a_speck_that_is_erased_from_a_good_mask_changes_nothing_else():
    speckled = TRUTH.copy()
    speckled[56, 2, 10] = 1
    assert np.array_equal(finish(TRUTH, speckled)[0], TRUTH)


def test_erasing_the_last_slice_of_a_structure_leaves_the_one_before():
    overshot, right = (np.where(np.arange(21) < end, TRUTH, 0) for end in (13, 12))
    assert np.array_equal(finish(right, overshot)[0], right)


def test_a_piece_between_the_drawn_slices_is_not_erased_unseen():
    before = POOR.copy()
    before[:5, :5, 4] = 2
    assert (finish(drawn_in(before), before)[0][:4, :4, 4] == 2).all()


def test_a_good_mask_keeps_a_bulge_between_two_drawn_slices():
    """They are alike, so each foretells the other well."""
    x, y, z = np.indices((48, 48, 29)) - np.reshape([24, 24, 14], (3, 1, 1, 1))
    truth = np.uint8(np.hypot(x, y) < np.maximum(13 - 2 * abs(z), 5))
    models = np.roll(truth, 2, axis=0)
    noise = np.random.default_rng(0).uniform(1, 2, truth.shape)
    given = np.where(abs(z) == 8, truth, models)
    mask, water, before = (nib.Nifti1Image(one, np.eye(4)) for one in (given, noise, models))
    found = hqrf.finish_images(mask, {"water": water}, before=before).image.get_fdata()
    assert found[z == 0].sum() == pytest.approx(truth[z == 0].sum(), rel=0.1)


def test_a_result_can_be_corrected_and_finished_again(corrected):
    labels, first = corrected
    again, second = finish(drawn_in(labels, [8]), first)
    assert numbers(second, "label_1") == sorted([*DRAWN, 8])
    assert np.array_equal(again[..., [*DRAWN, 8]], TRUTH[..., [*DRAWN, 8]])
    assert np.array_equal(finish(labels, first)[0], labels)


def test_named_slices_stand_for_a_comparison_that_cannot_be_made():
    with pytest.raises(hqrf.DataError, match="nothing is drawn"):
        finish(drawn_in(POOR))
    labels, _ = finish(drawn_in(POOR), slices=DRAWN)
    assert np.array_equal(labels[..., DRAWN], TRUTH[..., DRAWN]) and dice(labels) > 0.85


def test_slabs_of_adjacent_slices_are_completed_once_they_are_named():
    slabs = [3, 4, 9, 10, 15, 16]
    assert dice(finish(drawn_in(0 * TRUTH, slabs), slices=slabs)[0], [6, 7, 12, 13]) > 0.85


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "only one slice is drawn"),
        ({"slices": [21]}, "no slice 21: its axial slices count from 0 to 20"),
        ({"slices": [-1]}, "no slice -1"),
        ({"slices": "3,8"}, "expected whole numbers"),
        ({"before": POOR[1:]}, None),
    ],
)
def test_bad_input_is_refused(options, cause):
    if "before" in options:
        options = {"before": nib.Nifti1Image(options["before"], np.eye(4))}
    with pytest.raises(hqrf.HqrfError, match=cause):
        finish(drawn_in(0 * TRUTH, [10]), **options)


@pytest.mark.parametrize("seed", range(25))
def test_any_scribble_on_any_grid_is_kept(seed):
    rng = np.random.default_rng(seed)
    shape = rng.permutation([*rng.choice([1, 2, 5, 23], 2), 12])

    def scribbled(labels, count):
        labels = labels.copy()
        for _ in range(count):
            starts = rng.integers(0, shape)
            sizes = rng.choice([1, 1, 3, 12], 3)
            labels[tuple(map(slice, starts, starts + sizes))] = rng.integers(4)
        return labels

    before = scribbled(np.zeros(shape, np.uint8), 6)
    given = scribbled(before, 5)
    given.flat[0] = before.flat[0] + 1
    before.flat[-1] = given.flat[-1] = 3
    scan = (rng.normal(size=shape) * (seed % 3)).astype(np.float32)
    scan.flat[0] = 5
    mask, earlier, t1 = (nib.Nifti1Image(one, np.eye(4)) for one in (given, before, scan))
    found = hqrf.finish_images(mask, {"t1": t1}, before=earlier, slices=[0], jobs=1)
    assert np.array_equal(np.asarray(found.image.dataobj)[given != before], given[given != before])
    assert all(0 <= error <= 1 for error in found.advice.volume_errors.values())

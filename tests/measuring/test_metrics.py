import math

import numpy as np
import pytest
from scipy import ndimage

from hqrf.core.arrays import IGNORE
from hqrf.imaging.overlap import known_mean
from hqrf.measuring.metrics import bootstrap_interval, compare
from hqrf.measuring.structures import Tissue

MM = (1.0, 1.0, 1.0)


def blobs(seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(13, 11, 9)), 1.5)
    return np.digitize(field, np.quantile(field, [0.5, 0.8])).astype(np.uint8)


def cube():
    labels = np.zeros((40, 16, 16), np.uint8)
    labels[2:12, 2:12, 2:12] = 1
    return labels


def plain_boundary(mask):
    inside = set(map(tuple, np.argwhere(mask)))
    steps = [*np.eye(3, dtype=int), *-np.eye(3, dtype=int)]
    return np.array([p for p in inside if any(tuple(p + step) not in inside for step in steps)])


@pytest.mark.parametrize("seed", range(3))
def test_every_figure_equals_brute_force(seed):
    reference, prediction, spacing = blobs(seed), blobs(seed + 10), (0.8, 1.3, 3.0)
    for index, found in enumerate(compare(reference, prediction, 3, spacing, 1.5), start=1):
        truth, guess = reference == index, prediction == index
        both = (truth & guess).sum()
        assert found.overlap.dice == pytest.approx(2 * both / (truth.sum() + guess.sum()))
        assert found.overlap.iou == pytest.approx(both / (truth | guess).sum())
        assert found.overlap.precision == pytest.approx(both / guess.sum())
        assert found.overlap.recall == pytest.approx(both / truth.sum())
        assert found.overlap.true_negatives == (~truth & ~guess).sum()
        offsets = (plain_boundary(truth)[:, None] - plain_boundary(guess)) * spacing
        directed = [np.linalg.norm(offsets, axis=2).min(axis) for axis in (0, 1)]
        assert found.surfaces.hd95_mm == pytest.approx(max(np.percentile(d, 95) for d in directed))
        assert found.surfaces.mean_distance_mm == pytest.approx(np.concatenate(directed).mean())
        assert found.surfaces.dice == pytest.approx((np.concatenate(directed) <= 1.5).mean())


def test_hd95_is_the_larger_directed_percentile():
    prediction = cube()
    prediction[30:34, 5:8, 5:8] = 1
    assert compare(cube(), prediction, 2, MM)[0].surfaces.hd95_mm == 19


def test_a_miss_scores_worse_than_any_prediction():
    farthest = np.zeros_like(cube())
    (miss,) = compare(cube(), farthest, 2, MM)
    farthest[-1, -1, -1] = 1
    (poor,) = compare(cube(), farthest, 2, MM)
    assert miss.overlap.missed and not poor.overlap.missed
    assert miss.overlap.dice == miss.overlap.precision == miss.surfaces.dice == 0
    assert miss.surfaces.hd95_mm > poor.surfaces.hd95_mm
    assert miss.surfaces.mean_distance_mm > poor.surfaces.mean_distance_mm


def test_a_spurious_structure_scores_zero_and_has_no_recall():
    (found,) = compare(np.zeros_like(cube()), cube(), 2, MM)
    assert found.overlap.dice == 0 and math.isnan(found.overlap.recall)
    assert not found.overlap.missed


def test_a_class_in_neither_mask_is_undefined_and_left_out_of_means():
    present, absent = compare(cube(), cube(), 3, MM)
    assert math.isnan(absent.overlap.dice) and math.isnan(absent.surfaces.hd95_mm)
    assert known_mean([present.overlap.dice, absent.overlap.dice]) == 1


def test_ignored_voxels_count_for_nothing_and_make_no_boundary():
    reference, prediction = np.full_like(cube(), IGNORE), cube()
    reference[:, :, 5] = cube()[:, :, 5]
    prediction[30:, :, 8] = 1
    (found,) = compare(reference, prediction, 2, MM)
    assert found.overlap.dice == 1 and found.surfaces.hd95_mm == 0
    assert found.overlap.true_negatives == 40 * 16 - 100
    prediction[12, 2:12, 5] = 1
    assert compare(reference, prediction, 2, MM)[0].surfaces.hd95_mm == 1


def test_each_mask_has_its_own_fat_fraction():
    prediction = cube()
    prediction[12:22, 2:12, 2:12] = 1
    fractions = np.where(cube(), 0.1, 0.9).astype(np.float32)
    (found,) = compare(cube(), prediction, 2, MM, tissue=Tissue(fractions))
    assert found.predicted_fat.mean - found.reference_fat.mean == pytest.approx(0.4)


def test_the_bootstrap_matches_the_standard_error_and_ignores_repeated_scans():
    values = np.random.default_rng(0).normal(0.8, 0.1, (100, 1))
    subjects = [f"s{i}" for i in range(100)]
    low, high = bootstrap_interval(values, subjects, seed=0)
    assert (high - low) / 2 == pytest.approx(1.96 * values.std() / 10, rel=0.1)
    repeated = bootstrap_interval(np.tile(values, (4, 1)), subjects * 4, seed=0)
    assert repeated == pytest.approx((low, high))


def test_one_subject_gives_no_interval():
    assert np.isnan(bootstrap_interval(np.array([[0.5], [0.7]]), ["a", "a"], seed=0)).all()

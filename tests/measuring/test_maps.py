"""Zeros in a scanner's map of the fat fraction."""

import numpy as np
import pytest

from tests.support.blocks import measure, save, write_cases

MUSCLE = np.s_[2:26, 2:26, 1:10]
X, Y, Z = np.ogrid[:36, :28, :11]


def measured(folder, percent):
    labels = np.zeros((36, 28, 11), np.uint8)
    labels[MUSCLE] = 1
    write_cases(folder, pdff=np.float32(np.where(labels, percent, 90)))
    save(folder / "masks/a.nii", labels)
    return measure(folder, fat_fraction_map="pdff", fat_fraction_scale=100)["a", "label_1"]


def noisy(mean, sd):
    """In whole percent, and cut off at zero."""
    return np.random.default_rng(0).normal(mean, sd, (36, 28, 11)).round().clip(0)


@pytest.mark.parametrize("percent", [noisy(10.5, 0), noisy(10.5, 2), noisy(2, 3)])
@pytest.mark.parametrize("is_zeroed", [X < 10, Z % 3 == 0, (X > 14) & (Y > 12)])
def test_a_part_without_values_is_left_out_and_flagged(tmp_path, percent, is_zeroed):
    row = measured(tmp_path, percent * ~is_zeroed)
    expected = percent[MUSCLE].mean() / 100
    assert row["fat_fraction_core"] == pytest.approx(expected, abs=0.002)
    assert row["fat_volume_ml"] == pytest.approx(expected * row["volume_ml"], rel=0.05)
    assert row["flags"] == "fat_fraction_gaps"


def test_so_are_scattered_voxels_in_which_the_fit_failed(tmp_path):
    row = measured(tmp_path, noisy(10.5, 2) * ((X + Y + Z) % 3 > 0))
    assert row["fat_fraction_mean"] == pytest.approx(0.105, abs=0.002)


def test_a_structure_without_any_value_has_no_fat_fraction(tmp_path):
    row = measured(tmp_path, 0)
    assert np.isnan(row["fat_fraction_mean"]) and row["flags"] == "fat_fraction_gaps"


@pytest.mark.parametrize(("mean", "sd"), [(0, 1), (0, 5), (1, 1), (2, 3), (8, 5)])
def test_the_zeros_of_lean_tissue_count(tmp_path, mean, sd):
    row = measured(tmp_path, noisy(mean, sd))
    assert row["fat_fraction_mean"] == pytest.approx(noisy(mean, sd)[MUSCLE].mean() / 100)
    assert row["flags"] == ""

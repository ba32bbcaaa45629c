import math

import numpy as np
import pytest

from hqrf.measuring.structures import Tissue, fat_fraction_map, find_regions

MM = (1.0, 1.0, 1.0)


def measure_structures(labels, n_classes, spacing_mm, fat_fraction=None, channels=(), erode_mm=0):
    tissue = Tissue(fat_fraction, channels=dict(channels))
    return [one.measure() for one in find_regions(labels, n_classes, spacing_mm, tissue, erode_mm)]


def cube():
    labels = np.zeros((12, 12, 12), np.uint8)
    labels[2:8, 3:9, 4:10] = 1
    return labels


def test_large_integers_are_summed_in_floating_point():
    fat, water = np.array([40000, 0], np.uint16), np.array([30000, 0], np.uint16)
    assert fat_fraction_map(fat, water) == pytest.approx([4 / 7, math.nan], nan_ok=True)


def test_statistics_leave_out_voxels_without_a_fat_fraction():
    fractions = np.random.default_rng(0).random((12, 12, 12), np.float32)
    fractions[2] = np.nan
    (found,) = measure_structures(
        cube(), 2, MM, fat_fraction=fractions, channels={"t1": 2 * fractions}
    )
    known = fractions[3:8, 3:9, 4:10]
    assert (found.voxels, found.fat_figures["fat_fraction_voxels"]) == (216, 180)
    assert found.fat_figures["fat_fraction_mean"] == pytest.approx(known.mean())
    assert found.fat_figures["fat_fraction_median"] == pytest.approx(np.median(known))
    assert found.fat_figures["fat_fraction_sd"] == pytest.approx(known.std(ddof=1))
    assert found.channel_means == pytest.approx({"t1": 2 * known.mean()})


def test_erosion_is_in_mm_and_changes_the_fat_fraction_only():
    fractions = np.ones((12, 12, 12), np.float32)
    fractions[4:6, 4:8, :] = 0.25
    (found,) = measure_structures(cube(), 2, (1, 2.0000001, 5), fat_fraction=fractions, erode_mm=2)
    assert (found.voxels, found.fat_figures["fat_fraction_voxels"]) == (216, 2 * 4 * 6)
    assert found.fat_figures["fat_fraction_mean"] == 0.25
    assert found.fat_share == pytest.approx(fractions[cube() == 1].mean())


def test_a_structure_eroded_away_has_no_fat_fraction():
    fractions = np.ones((12, 12, 12), np.float32)
    (found,) = measure_structures(cube(), 2, MM, fat_fraction=fractions, erode_mm=5)
    assert found.voxels == 216 and math.isnan(found.fat_figures["fat_fraction_mean"])


@pytest.mark.parametrize(("corner", "touches"), [(10, False), (11, True), (1, False), (0, True)])
def test_only_the_outermost_voxels_touch_the_border(corner, touches):
    labels = cube()
    labels[10, 5, corner] = 1
    (found,) = measure_structures(labels, 2, MM)
    assert (found.touches_border, found.components, found.voxels) == (touches, 2, 217)


def test_voxels_that_share_a_corner_are_one_component():
    labels = cube()
    labels[8, 9, 10] = 1
    assert measure_structures(labels, 2, MM)[0].components == 1


@pytest.mark.parametrize("erode_mm", [0, 2])
def test_an_absent_class_is_measured_as_nothing(erode_mm):
    _, absent = measure_structures(cube(), 3, MM, erode_mm=erode_mm)
    assert (absent.voxels, absent.components, absent.touches_border) == (0, 0, False)


def test_sections_follow_the_axial_slices():
    fractions = np.broadcast_to(np.arange(12, dtype=np.float32) / 16, (12, 12, 12))
    (region,) = find_regions(cube(), 2, MM, Tissue(fractions))
    assert [(s.index, s.voxels, s.fat_fraction_mean) for s in region.sections()] == [
        (z, 36, z / 16) for z in range(4, 10)
    ]
    assert next(region.sections()).centre == (4.5, 5.5, 4)

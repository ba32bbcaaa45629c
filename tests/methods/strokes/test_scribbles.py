import numpy as np
import pytest
from scipy import ndimage

from hqrf.core.arrays import IGNORE
from hqrf.methods.strokes.recognising import holds_strokes, scribbled_slices
from hqrf.methods.strokes.scribbles import label_scribbles

SPACING = (1.5, 1.5, 6.0)
X, Y, Z = np.indices((84, 80, 5))
RADIUS, BONE = np.hypot(X - 42, Y - 40), np.hypot(X - 42, Y - 52)
MUSCLE, FAT, MARROW = 1, 2, 7
TISSUES = [BONE < 5, BONE < 8, RADIUS < 26, RADIUS < 32]
LEG = np.select(TISSUES, [MARROW, 0, MUSCLE, FAT]).astype(np.uint8)
SIGNALS = np.array([np.isin(LEG, [FAT, MARROW]) * 900 + 60 * (LEG > 0), (LEG == MUSCLE) * 600])
CHANNELS = np.abs(SIGNALS + np.random.default_rng(0).normal(0, 15, SIGNALS.shape))
UNTOUCHED = np.full(LEG.shape, IGNORE, np.uint8)


def scribbled(*numbers):
    scribbles = UNTOUCHED.copy()
    for z in numbers:
        scribbles[28:56, 30, z], scribbles[36:48, 11, z] = MUSCLE, FAT
        scribbles[40:45, 52, z] = MARROW
    return scribbles


def dice(found, truth):
    shared = {c: ((found == c) & (truth == c)).sum() for c in (MUSCLE, FAT, MARROW)}
    return min(2 * both / ((found == c).sum() + (truth == c).sum()) for c, both in shared.items())


@pytest.mark.parametrize("marks_background", [False, True])
def test_three_strokes_give_muscle_fat_and_marrow_and_no_air(marks_background):
    scribbles = scribbled(1, 3)
    scribbles[3, 5:40, [1, 3]] = 0 if marks_background else IGNORE
    found = label_scribbles(CHANNELS, SPACING, scribbles)
    assert found.slices == {2: [1, 3]}
    assert dice(found.labels[..., 1::2], LEG[..., 1::2]) > 0.85
    assert not found.labels[RADIUS > 33.5].any()
    assert not found.labels[..., ::2].any()


def test_scribbled_voxels_keep_their_class_even_where_they_are_wrong():
    scribbles = scribbled(2)
    scribbles[2, 2:5, 2], scribbles[42, 22:25, 2], scribbles[10:30, 4, 0] = FAT, 0, 0
    found, is_set = label_scribbles(CHANNELS, SPACING, scribbles), scribbles != IGNORE
    assert (found.labels == scribbles)[is_set].all()
    assert found.slices == {2: [0, 2]}
    assert not found.labels[..., 0].any()


def test_a_slice_with_oblong_pixels_along_another_axis_is_labelled():
    def turned(volume):
        return np.moveaxis(volume[..., ::2, :, :], -1, -3)

    found = label_scribbles(turned(CHANNELS), (1.5, 3.0, 1.5), turned(scribbled(2)))
    assert found.slices == {0: [2]}
    assert dice(found.labels[2], turned(LEG)[2]) > 0.8


@pytest.mark.filterwarnings("error")
def test_no_scribbles_give_no_slices_and_a_blank_scan_does_no_harm():
    found = label_scribbles(CHANNELS, SPACING, UNTOUCHED)
    assert (found.slices, found.labels.any()) == ({}, False)
    assert label_scribbles(0 * CHANNELS, SPACING, scribbled(2)).labels[42, 52, 2] == MARROW
    full = np.ones((4, 4, 1), np.uint8)
    assert label_scribbles(full[None], SPACING, full).labels.all()


def test_a_stroke_in_another_plane_adds_its_own_slice_and_not_those_that_it_crosses():
    scribbles = np.full((30, 30, 30), IGNORE, np.uint8)
    line = np.arange(4, 26)
    scribbles[line, line, 3] = scribbles[line, line, 27] = 1
    scribbles[9, line[:15], line[3:18]] = 2
    assert scribbled_slices(scribbles, (1.0, 1.0, 1.0)) == {2: [3, 27], 0: [9]}


@pytest.mark.parametrize("width", [1, 2, 3])
def test_scribbles_are_told_from_outlines(width):
    lines = np.where(scribbled(1, 3) == IGNORE, 0, scribbled(1, 3))
    assert holds_strokes(ndimage.grey_dilation(lines, (width, width, 1)))


def test_thin_structures_and_single_slices_are_not_taken_for_scribbles():
    wall = (abs(RADIUS - 20) < 2) & (Z == 2)
    crescent = (RADIUS < 24) & (np.hypot(X - 40, Y - 40) > 22)
    for mask in (LEG, LEG * (Y == 40), wall, crescent, wall + 2 * (abs(RADIUS - 24) <= 2), 0 * LEG):
        assert not holds_strokes(mask.astype(np.uint8))

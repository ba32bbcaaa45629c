import numpy as np
import pytest

from hqrf.methods.strokes.spreading import spread_edits, spread_stroke, working_axis

THICK, THIN = (1.5, 1.5, 6.0), (1.0, 1.0, 1.0)
X, Y, Z = np.indices((64, 56, 5))
ORGAN = np.hypot(X - 24, Y - 28) < 13
NEIGHBOUR = (np.hypot(X - 43, Y - 28) < 10) & ~ORGAN
NOISE = np.random.default_rng(0).normal(0, 15, X.shape)
CHANNELS = (100 + 700 * ORGAN + 300 * NEIGHBOUR + NOISE).astype(np.float32)[None]
TRUTH, NOTHING = ORGAN.astype(np.uint8), np.zeros(X.shape, bool)
MISSED, LEAKED = TRUTH * (X > 23), TRUTH | NEIGHBOUR
ADDING, ERASING = ((abs(Y - 28) < 6) & (x == X) & (Z == 2) for x in (17, 44))


def errors(labels):
    """The wrong voxels on each slice."""
    return (labels != TRUTH).sum(axis=(0, 1))


@pytest.mark.parametrize(("mask", "stroke", "index"), [(MISSED, ADDING, 1), (LEAKED, ERASING, 0)])
def test_a_stroke_corrects_its_region_on_its_slice_and_the_next(mask, stroke, index):
    given = mask.copy()
    found = spread_stroke(CHANNELS, THICK, given, stroke, index, NOTHING)
    assert (errors(found)[1:4] < 0.25 * errors(mask)[1:4]).all()
    assert (found[found != mask] == index).all()
    assert (given == mask).all()


def test_fixed_voxels_stay_and_a_fixed_slice_stops_the_spread():
    fixed = (Z == 3) | (Y > 35) | ADDING
    found = spread_stroke(CHANNELS, THICK, MISSED, ADDING, 1, fixed)
    assert found[ADDING].all()
    assert (found == MISSED)[(fixed | (Z == 4)) & ~ADDING].all()
    assert errors(found)[2] < 0.4 * errors(MISSED)[2]


@pytest.mark.parametrize("axis", [0, 1])
def test_a_stroke_spreads_alike_in_each_plane(axis):
    def turned(volume):
        return np.moveaxis(volume, -1, axis - 3)

    expected = spread_stroke(CHANNELS, THIN, MISSED, ADDING | np.roll(ADDING, 1, 0), 1, NOTHING)
    stroke = turned(ADDING | np.roll(ADDING, 1, 0))
    found = spread_stroke(turned(CHANNELS), THIN, turned(MISSED), stroke, 1, turned(NOTHING))
    assert (found == turned(expected)).all()


def test_a_stroke_across_thick_slices_spreads_on_each():
    stroke = (X == 17) & (abs(Y - 28) < 2)
    assert working_axis(stroke, THICK) == 2
    found = spread_stroke(CHANNELS, THICK, MISSED, stroke, 1, NOTHING)
    assert (errors(found) < 0.4 * errors(MISSED)).all()


@pytest.mark.parametrize("stroke", [NOTHING, np.roll(ADDING, 12, 0)])
def test_a_stroke_that_marks_no_error_changes_nothing(stroke):
    assert (spread_stroke(CHANNELS, THICK, MISSED, stroke, 1, NOTHING) == MISSED).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 1, 1), (9, 1, 2), (12, 12, 1)])
def test_a_dot_in_the_corner_of_a_blank_scan_is_kept(shape):
    stroke = np.zeros(shape, bool)
    stroke[0, 0, 0] = True
    blank = np.zeros(shape, np.uint8)
    assert spread_stroke(blank[None], THICK, blank, stroke, 3, blank > 0)[0, 0, 0] == 3


def test_the_edits_of_a_file_are_spread_as_strokes_and_kept():
    before = (MISSED | NEIGHBOUR).astype(np.uint8)
    edited = np.where(ADDING | ERASING, TRUTH, before)
    edited[3, 3, 0] = 2
    found = spread_edits(CHANNELS, THICK, before, edited, fixed=Z == 4)
    assert errors(found)[2] < 0.25 * errors(before)[2]
    assert (found == edited)[(edited != before) | (Z == 4)].all()
    assert (spread_edits(CHANNELS, THICK, before, before) == before).all()

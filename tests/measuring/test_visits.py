"""A subject's scans, measured over the part that all of them show."""

import math

import numpy as np
import pytest
from scipy import ndimage

import hqrf
from tests.support.cohort import read_table
from tests.support.legs import POSES, STORAGES, Pose, Visits, cells, legs

FIRST = legs()
FIGURES = ("volume_ml", "fat_fraction_mean")


def vastus(bottom_mm, top_mm):
    """The exact volume and fat fraction between two heights of a leg."""
    z = np.linspace(bottom_mm, top_mm, 2001)
    areas = np.pi * ((15 + z / 25) * (1 + z / 700)) ** 2
    return [areas.mean() * (top_mm - bottom_mm) / 1000, np.average(0.2 + z / 1000, weights=areas)]


def two_visits(root, second, storage="RAS"):
    return Visits(root).add("a1", *FIRST, "a").add("a2", *second, "a", storage)


@pytest.mark.parametrize("storage", STORAGES)
def test_two_slices_less_are_no_loss_of_muscle(tmp_path, storage):
    study = two_visits(tmp_path, legs(range(-11, 13)), storage).add("b", *FIRST, "b")
    first, second, other = study.measure(shared_coverage=True)
    assert cells([first, second], "voxels") == [(FIRST[0][..., 2:] == 1).sum()] * 2
    assert first["fat_fraction_mean"] == pytest.approx(second["fat_fraction_mean"])
    assert cells([first, second, other], "flags") == [""] * 3
    assert other["voxels"] == (FIRST[0] == 1).sum()


@pytest.mark.parametrize("erode_mm", [0, 10])
def test_the_shared_part_ends_as_a_scan_does(tmp_path, erode_mm):
    """Beyond it the muscle is drawn no further, which must not make its last slice a surface."""
    labels = FIRST[0] * (np.arange(26) >= 2)
    study = Visits(tmp_path).add("a1", labels, FIRST[1], "a").add("a2", *legs(range(-11, 13)), "a")
    first, second = study.measure(shared_coverage=True, erode_mm=erode_mm)
    columns = ("fat_fraction_core", "fat_fraction_mean", "fat_fraction_voxels")
    assert cells([first], *columns) == pytest.approx(cells([second], *columns))


def test_without_the_option_the_structures_that_differ_are_flagged(tmp_path, caplog):
    study = two_visits(tmp_path, legs(range(-13, 12))).add("b1", *FIRST, "042")
    study.add("b2", *FIRST, "42")
    rows = study.run(hqrf.measure, tmp_path / "t.csv").rows
    flagged = [(row["case"], row["name"], row["flags"]) for row in rows if row["flags"]]
    assert flagged == [(case, "vastus", "coverage_differs") for case in ("a1", "a2")]
    assert rows[0]["voxels"] == (FIRST[0] == 1).sum() and "--shared-coverage" in caplog.text
    rows = study.measure(at=["scan:50%", "biceps"])
    assert cells(rows[:6], "flags") == ["coverage_differs", ""] * 2 + ["", ""]


@pytest.mark.parametrize("storage", STORAGES)
def test_each_limb_is_aligned_alone(tmp_path, storage):
    """The left leg is drawn up by 34 mm, and the right one let down by 17; each also turns."""
    poses = {"left": Pose((-88, 5, 34), (3, -2, 25)), "right": Pose((84, -6, 3), (-2, 3, -20))}
    study = two_visits(tmp_path, legs(range(-11, 12), poses), storage)
    rows = study.measure(shared_coverage=True, split_sides=True, per_slice=tmp_path / "slices.csv")
    expected = [*vastus(-130, 86), *vastus(-113, 110)] * 2
    assert cells(rows, *FIGURES) == pytest.approx(expected, rel=0.025)
    slices = [row for row in read_table(tmp_path / "slices.csv") if row["name"] == "vastus"]
    assert sum(map(float, cells(slices, "voxels"))) == pytest.approx(sum(cells(rows, "voxels")))


def test_a_level_of_the_scan_lies_along_the_shared_part(tmp_path):
    study = two_visits(tmp_path, legs(range(-8, 13)))
    rows = study.measure(shared_coverage=True, split_sides=True, at="scan:50%")
    assert cells(rows, "slice") == [15, 15, 10, 10]


def test_three_visits_share_what_all_show_and_a_stranger_takes_nothing(tmp_path):
    study = two_visits(tmp_path, legs(range(-10, 13))).add("a3", *legs(range(-13, 9)), "a")
    rows = study.add("x", *stranger(), "a").measure(shared_coverage=True)
    assert cells(rows[:3], "voxels") == [(FIRST[0][..., 3:22] == 1).sum()] * 3
    assert cells(rows, "flags") == ["", "", "", "not_aligned"] and math.isnan(rows[3]["voxels"])


def stranger():
    labels, images = legs(range(-5, 5), vessels=1)
    return labels, {"fat": images["water"], "water": images["fat"]}


def test_a_limb_that_cannot_be_aligned_gets_empty_rows(tmp_path, caplog):
    labels, images = legs(range(-5, 5))
    for name, image in images.items():
        image[:55] = stranger()[1][name][:55]
    study = two_visits(tmp_path, (labels, images))
    rows = study.measure("biceps", shared_coverage=True, split_sides=True)
    assert cells(rows, "flags") == ["not_aligned", ""] * 2 and "a1, a2" in caplog.text
    assert list(map(math.isnan, cells(rows, "volume_ml"))) == [True, False] * 2
    assert all(map(math.isnan, cells(study.measure(shared_coverage=True), "volume_ml")))
    assert cells(study.measure(), "flags") == ["coverage_differs"] * 2


@pytest.mark.parametrize("sides", [("left",), ("left", "right")])
def test_blank_slices_are_no_coverage(tmp_path, sides):
    whole = legs(poses={side: POSES[side] for side in sides})
    is_kept = np.arange(26) < 22
    blank = whole[0] * is_kept, {name: image * is_kept for name, image in whole[1].items()}
    rows = (
        Visits(tmp_path).add("1", *whole, "a").add("2", *blank, "a").measure(shared_coverage=True)
    )
    assert cells(rows, "voxels") == [(blank[0] == 1).sum()] * 2


def test_a_body_that_is_alike_at_all_heights_goes_by_the_headers_or_is_not_aligned(tmp_path):
    def column(count, pose=POSES):
        labels, images = legs([0], pose)
        return labels.repeat(count, 2), {name: one.repeat(count, 2) for name, one in images.items()}

    moved = {"left": Pose((-95, 15, 0)), "right": Pose((95, 15, 20))}
    study = Visits(tmp_path).add("a1", *column(12), "a").add("a2", *column(10), "a")
    study.add("b1", *column(12), "b").add("b2", *column(10, moved), "b")
    rows = study.measure(shared_coverage=True)
    assert cells(rows[:2], "voxels") == [(column(10)[0] == 1).sum()] * 2
    assert cells(rows, "flags") == ["", "", "not_aligned", "not_aligned"]


def test_the_option_needs_subjects(tmp_path):
    with pytest.raises(hqrf.ConfigError, match="column 'subject'"):
        Visits(tmp_path).add("a", *FIRST).measure(shared_coverage=True)


X, Y, Z = np.ogrid[:110, :54, :26]
MARGINS = {
    "at the side": X < 23,
    "a wedge": Y + X / 8 + Z / 3 > 47,
    "of one leg": (X < 55) & (Z > 20),
    "between stations": (Z == 12) | (Z == 13),
    "a curve": np.hypot(X - 55, Y - 10) > 39,
}


@pytest.mark.parametrize(
    ("margin", "noise", "fill"),
    [*((name, 0, 0) for name in list(MARGINS)[:4]), ("a curve", 20, np.nan)],
)
def test_a_margin_of_zeros_is_no_coverage(tmp_path, margin, noise, fill):
    """The scan with the margin is also stored in another way, so that it has to be aligned."""
    is_cut, rng = MARGINS[margin], np.random.default_rng(0)
    images = {
        name: np.where(is_cut, fill, image + rng.uniform(0, noise, image.shape))
        for name, image in FIRST[1].items()
    }
    study = two_visits(tmp_path, (FIRST[0] * ~is_cut, images), "tilted")
    expected = ((FIRST[0] == 1) & ~is_cut).sum()
    assert expected < 0.96 * (FIRST[0] == 1).sum()
    rows = study.measure(shared_coverage=True)
    assert cells(rows, "voxels") == pytest.approx([expected] * 2, rel=0.01)


def test_air_that_is_set_to_zero_hides_no_wasting(tmp_path):
    """The class is the whole leg, which loses its outermost voxels."""
    before = sum(FIRST[1].values()) > 0
    after = ndimage.minimum_filter(before, (3, 3, 1))
    study = Visits(tmp_path).add("a1", np.uint8(before), FIRST[1], "a")
    study.add("a2", np.uint8(after), {name: one * after for name, one in FIRST[1].items()}, "a")
    rows = study.measure(shared_coverage=True)
    assert cells(rows, "voxels") == pytest.approx([before.sum(), after.sum()], rel=0.01)

"""A limb's figures, against planted answers."""

import json
import math

import numpy as np
import pytest
from scipy.ndimage import binary_dilation

import hqrf
from hqrf.core.limits import MAX_PIECES
from hqrf.measuring.sides import SIDES
from tests.support.cohort import Cohort, read_table
from tests.support.legs import POSES, STORAGES, Visits, cells, legs

LABELS, IMAGES = legs()
LEFT, RIGHT = np.s_[:55], np.s_[55:]


@pytest.fixture(params=STORAGES)
def study(request, tmp_path):
    return Visits(tmp_path, request.param).add("a", LABELS, IMAGES)


def test_each_limb_has_its_own_level_along_a_structure(study):
    """The left femur fills slices 4 to 21, and the right one 6 to 23."""
    levels = ["femur:50%", "femur:0%", "femur: 100 %", "2:35mm", "biceps:-15MM", "scan:25%"]
    rows = study.measure(at=levels, split_sides=True)
    places = np.array([13, 21, 4, 18, 17, 19, 15, 23, 6, 20, 19, 19])
    numbers = LABELS.shape[2] - 1 - places if study.storage == "IAL" else places
    assert cells(rows, "slice") == numbers.tolist()
    assert cells(rows[2:5], "level") == ["femur:100%", "femur:35mm", "biceps:-15mm"]
    assert set(cells(rows, "flags")) == {""}
    area_mm2 = 9 * (LABELS[LEFT, :, 13] == 1).sum()
    for row in rows[0], rows[6]:
        figures = cells([row], "area_mm2", "contractile_area_mm2")
        assert figures == pytest.approx([area_mm2, (1 - 0.205) * area_mm2])
    assert cells(study.measure(at="femur:50%"), "slice") == [11 if study.storage == "IAL" else 14]


def test_volumes_between_two_ways_down(study):
    rows = study.measure(between=("femur:0%", "femur:45mm"), split_sides=True)
    left = (LABELS[LEFT] == 1).sum(axis=(0, 1))
    assert cells(rows, "voxels") == pytest.approx([left[18:22].sum() + left[17] / 2] * 2)
    (row,) = study.measure(between=("scan:100%", "scan:0%"))
    assert row["voxels"] == (LABELS == 1).sum()


def test_a_level_needs_the_ends_that_it_is_measured_from(tmp_path):
    study = Visits(tmp_path).add("a", *legs(range(-8, 13)))  # which cuts the left femur's lower end
    rows = study.measure(at=["femur:50%", "femur:50mm", "femur:500mm"], split_sides=True)
    flags = ["level_cut_off", "", "level_outside", "", "", "level_outside"]
    assert cells(rows, "flags") == flags
    assert list(map(math.isnan, cells(rows, "area_mm2"))) == list(map(bool, flags))


def test_a_limb_without_the_structure_does_not_borrow_the_others_level(tmp_path):
    labels = LABELS.copy()
    labels[LEFT][labels[LEFT] == 2] = 0
    rows = Visits(tmp_path).add("a", labels, IMAGES).measure(at="femur:50%", split_sides=True)
    assert cells(rows, "flags") == ["level_missing", ""]


def test_a_classs_own_name_goes_first(tmp_path):
    study = Visits(tmp_path).add("a", LABELS, IMAGES)
    (tmp_path / "config.yaml").write_text("data: cases.csv\nclasses: {1: v, 2: scan, 3: 'scan:0%'}")
    assert cells(study.measure("v", at=["scan:0%", "scan:100%"]), "slice") == [14, 4]


@pytest.mark.parametrize(
    ("level", "cause"),
    [
        ("femur:150%", "between 0% and 100%"),
        ("femur:15cm", "femur:150mm"),
        ("femur:50", "femur:50%"),
        ("femru:50%", "Did you mean 'femur'"),
        ("scan", "scan:50%"),
    ],
)
def test_a_wrong_level_is_refused(tmp_path, level, cause):
    with pytest.raises(hqrf.ConfigError, match=cause):
        Visits(tmp_path).add("a", LABELS, IMAGES).measure(at=level)


@pytest.mark.parametrize("storage", STORAGES)
def test_the_sides_of_one_limb_are_flagged(tmp_path, storage, caplog):
    study = Visits(tmp_path, storage).add("a", *legs(poses={"left": POSES["left"]}))
    assert cells(study.measure(split_sides=True), "flags") == ["one_limb"] * 2
    assert "without --split-sides" in caplog.text


def test_slices_have_sides_and_fatty_areas(study):
    study.measure(split_sides=True, fatty_above=0.2, per_slice=study.root / "slices.csv")
    rows = [row for row in read_table(study.root / "slices.csv") if row["name"] == "vastus"]
    for side, half, first_fatty in ("left", LEFT, 13), ("right", RIGHT, 15):
        areas = 9.0 * (LABELS[half] == 1).sum(axis=(0, 1))
        is_fatty, own = np.arange(26) >= first_fatty, [row for row in rows if row["side"] == side]
        for column, share in (
            ("area_mm2", 1),
            ("fatty_area_mm2", is_fatty),
            ("lean_area_mm2", ~is_fatty),
        ):
            assert list(map(float, cells(own, column))) == pytest.approx(areas * share)


def with_noise(images, gain, sd):
    rng = np.random.default_rng(0)
    return {
        name: np.hypot(rng.normal(gain * image, sd), rng.normal(0, sd, image.shape))
        for name, image in images.items()
    }


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(("sd", "n_slices"), [(5, 9), (40, 9), (20, 22)])
def test_noise_near_metal_has_no_fat_fraction(tmp_path, storage, sd, n_slices):
    gain = np.ones(LABELS.shape)
    gain[LEFT, :, :n_slices] = 0
    images = {"fat": np.where(LABELS == 1, 100, IMAGES["fat"])}
    images["water"] = np.where(LABELS == 1, 900, IMAGES["water"])
    study = Visits(tmp_path, storage).add("a", LABELS, with_noise(images, gain, sd))
    left, right = study.measure(split_sides=True)
    assert cells([left, right], "flags") in (
        ["fat_fraction_gaps", ""],
        ["fat_fraction_gaps midline_uncertain", "midline_uncertain"],
    )
    for column in "fat_fraction_core", "fat_fraction_mean":
        assert left[column] == pytest.approx(right[column], abs=0.005)
    assert left["fat_fraction_core"] == pytest.approx(0.1, abs=0.01)
    assert left["voxels"] == (LABELS[LEFT] == 1).sum()


def test_a_small_dark_patch_leaves_the_figures_as_they_were(tmp_path):
    gain = np.ones(LABELS.shape)
    gain[LEFT, :, 0] = 0
    rows = Visits(tmp_path).add("a", LABELS, with_noise(IMAGES, gain, 5)).measure()
    assert cells(rows, "fat_fraction_voxels", "flags") == [(LABELS == 1).sum(), ""]


def test_dim_tissue_far_from_the_coil_keeps_its_fat_fraction(tmp_path):
    gain = np.geomspace(0.06, 1, 26)
    rows = Visits(tmp_path).add("a", LABELS, with_noise(IMAGES, gain, 3)).measure()
    assert cells(rows, "fat_fraction_voxels", "flags") == [(LABELS == 1).sum(), ""]


def test_pieces_beyond_the_limit_share_a_row(tmp_path):
    specks = np.zeros((40, 40, 16), np.uint8)
    specks[::2, ::2, ::2] = 1
    specks[10, 11, 4] = 1  # which joins two
    images = {"fat": 1.0 + 9 * specks, "water": 10.0 + 20 * specks}
    cohort = Cohort(tmp_path).add("a", specks, images=images)
    rows = hqrf.measure(
        cohort.masks, cohort.manifest, tmp_path / "t.csv", split_components=True
    ).rows
    assert cells(rows, "component") == [*range(1, MAX_PIECES + 1), 0]
    assert sum(cells(rows, "voxels")) == specks.sum() and "fragments" in rows[-1]["flags"]
    (largest,) = (row for row in rows if row["voxels"] == 3)
    assert cells([largest], "fat_fraction_core", "touches_border") == [0.25, False]


def test_each_side_is_scored_alone_and_has_a_core_fat_fraction(tmp_path):
    """The left biceps is predicted a voxel too wide, which takes in leaner tissue."""
    predicted = LABELS.copy()
    predicted[LEFT][binary_dilation(LABELS[LEFT] == 3) & (LABELS[LEFT] == 0)] = 3
    study = Visits(tmp_path, "tilted")
    for case in "ab":
        study.add(case, predicted, IMAGES, reference=LABELS)
    result = study.run(hqrf.evaluate, split_sides=True)
    left, right = (result.per_case["a"][f"biceps_{side}"] for side in SIDES)
    sizes = [(labels[LEFT] == 3).sum() for labels in (LABELS, predicted)]
    assert cells([left, right], "dice") == pytest.approx([2 * sizes[0] / sum(sizes), 1])
    assert left["fat_fraction_error"] < -0.05
    cores = cells([left], "reference_fat_fraction_core", "predicted_fat_fraction_core")
    assert cores == pytest.approx([0.4, 0.4]) and left["fat_fraction_core_error"] == pytest.approx(
        0, abs=1e-6
    )
    assert cells(read_table(result.metrics_file)[:2], "name", "side") == [
        "vastus",
        "left",
        "vastus",
        "right",
    ]
    agreement = read_table(tmp_path / "masks/agreement.csv")
    assert cells(agreement[2:4], "measure", "side") == [
        "fat_fraction_core",
        "left",
        "volume_ml",
        "right",
    ]
    assert json.loads(result.summary_file.read_text())["mean"]["3_right"]["Dice"] == 1

"""Levels, sides, pieces and fat fractions, each against a planted answer."""

import math
import os

import nibabel as nib
import numpy as np
import pytest
from muscle_phantom import make_muscle
from scipy.spatial.transform import Rotation

import hqrf
from hqrf.core.flags import Flag
from hqrf.phantom import make_phantom
from tests.support.cohort import Cohort, read_table, save, two_cubes
from tests.support.histories import as_predicted
from tests.support.legs import STORAGES, cells

SPACING, PIXEL_MM2, VOXEL_ML = (2.0, 3.0, 5.0), 6, 0.03
NAMES = {1: "psoas", 2: "L2", 3: "L3", 4: "disc", 5: "band"}


def planted():
    """A body whose midline is at x = 25.5, far from the middle of its scan."""
    x, y, z = np.indices((72, 30, 30))
    body = ((x - 25.5) / 22) ** 2 + ((y - 14.5) / 11) ** 2 < 1
    labels = np.zeros(body.shape, np.uint8)
    labels[10:16, 10:16, 2:28] = 1  # left: 36 a slice
    labels[36:40, 10:16, 2:28] = 1  # right: 24 a slice, and 30 in slice 12
    labels[40, 10:16, 12] = 1
    labels[22:30, 8:14, 18:23] = 2  # its middle is slice 20
    labels[22:30, 8:14, 10:15] = 3  # slice 12
    for height, width in ((24, 6), (16, 7), (8, 8)):
        labels[22 : 22 + width, 8:14, height] = 4
    labels[20:36, 19:22, 5:8] = 5  # 6 columns on the left, 10 on the right
    fractions = np.where(labels == 1, 0.01 * z + 0.1 * (x > 25), 0.9)
    return labels, {"fat": 500 * body * fractions, "water": 500 * body * (1 - fractions)}


class Study:
    def __init__(self, root, storage="RAS"):
        self.root, (self.order, self.turn), self.cases = root, STORAGES[storage], []
        (root / "config.yaml").write_text(f"data: cases.csv\nclasses: {NAMES}\n")

    def slice(self, from_below):
        """An axial slice's number in the file."""
        return 29 - from_below if "I" in self.order else from_below

    def store(self, name, volume, to_planted=None):
        affine = np.diag([*SPACING, 1]) @ (np.eye(4) if to_planted is None else to_planted)
        turn = nib.orientations.ornt_transform(
            *map(nib.orientations.axcodes2ornt, ("RAS", self.order))
        )
        image = nib.Nifti1Image(volume, affine).as_reoriented(turn)
        save(self.root / name, np.asarray(image.dataobj), self.turn @ image.affine)

    def add(self, case="a", change=lambda labels: labels):
        labels, images = planted()
        self.store(f"masks/{case}.nii", change(labels))
        for name, volume in images.items():
            self.store(f"{case}/{name}.nii", volume.astype(np.float32))
        self.cases.append(f"{case},{case}/fat.nii,{case}/water.nii,{case.upper()}")
        (self.root / "cases.csv").write_text("\n".join(["case,fat,water,Site", *self.cases]))
        return self

    def measure(self, name=None, **options):
        files = (self.root / "masks", self.root / "cases.csv", self.root / "table.csv")
        result = hqrf.measure(*files, config=self.root / "config.yaml", **options)
        assert not result.failures
        return [row for row in result.rows if name is None or row["name"] == name]


@pytest.fixture(params=STORAGES)
def study(request, tmp_path):
    return Study(tmp_path, request.param).add()


def test_areas_at_the_middle_of_a_vertebra(study):
    rows = study.measure("psoas", at=["L3", 2], fatty_above=0.15)
    assert cells(rows, "level", "slice", "flags") == [
        "L3",
        study.slice(12),
        "",
        "L2",
        study.slice(20),
        "",
    ]
    assert cells(rows, "area_mm2") == pytest.approx([66 * PIXEL_MM2, 60 * PIXEL_MM2])
    assert cells(rows, "fat_fraction_mean") == pytest.approx([0.12 + 3 / 66, 0.24])
    assert cells(rows[:1], "fatty_area_mm2", "lean_area_mm2") == pytest.approx([180, 216])
    assert all(map(math.isnan, cells(rows, "volume_ml", "fat_volume_ml", "fatty_tissue_ml")))


def test_volumes_from_one_middle_to_another(study):
    (row,) = study.measure("psoas", between=("L2", "L3"))
    voxels = 8 * 60 + 6 / 2
    assert (row["level"], row["volume_ml"]) == ("L2 to L3", pytest.approx(voxels * VOXEL_ML))
    assert row["fat_fraction_mean"] == pytest.approx((480 * 0.2 + 3 * 0.22) / voxels)
    assert study.measure("psoas", between=(3, 2))[0]["volume_ml"] == row["volume_ml"]


def test_levels_of_another_grid_are_matched_in_world_space(study):
    fine = np.zeros((20, 20, 90), np.uint8)
    fine[5:9, 5:9, 38:47] = 7  # 4 + 42 / 5 = slice 12.4
    fine[5:9, 5:9, 70:81] = 8  # slice 19
    study.store("spine/a.nii", fine, nib.affines.from_matvec(np.diag([3, 1, 0.2]), (5, 2, 4)))
    (row,) = study.measure("psoas", at=7, levels_from=study.root / "spine")
    assert (row["slice"], row["area_mm2"]) == (study.slice(12), pytest.approx(66 * PIXEL_MM2))
    (row,) = study.measure("psoas", between=(7, 8), levels_from=study.root / "spine")
    assert row["voxels"] == pytest.approx(6.6 * 60 + 0.1 * 6)


def test_sides_lie_about_the_bodys_midline_and_not_the_scans(study):
    rows = study.measure(split_sides=True)
    assert cells(rows[:2], "side", "voxels", "flags") == ["left", 936, "", "right", 630, ""]
    assert cells(rows[-2:], "voxels") == [6 * 9, 10 * 9]
    assert rows[0]["fat_fraction_mean"] == pytest.approx(0.145)
    rows = study.measure("psoas", split_sides=True, at="L3")
    assert cells(rows, "voxels", "fat_fraction_core") == pytest.approx([36, 0.12, 30, 0.22])


def test_pieces_go_from_head_to_foot(study):
    rows = study.measure("disc", split_components=True)
    assert cells(rows, "component", "voxels", "flags") == [1, 36, "", 2, 42, "", 3, 48, ""]


def test_pooled_fatty_and_core_figures(study):
    (row,) = study.measure("psoas", fatty_above=0.255)
    fatty = 2 * 36 + 12 * 24
    expected = [fatty * VOXEL_ML, (1566 - fatty) * VOXEL_ML]
    assert cells([row], "fatty_tissue_ml", "lean_tissue_ml") == pytest.approx(expected)
    assert row["fat_fraction_pooled"] == pytest.approx(row["fat_fraction_mean"])
    inner = 24 * (16 * 0.145 + 8 * 0.245) + 4 * 0.22
    assert row["fat_fraction_core"] == pytest.approx(inner / (24 * 24 + 4), abs=2e-4)


def test_the_pooled_fraction_weighs_voxels_by_their_signal(tmp_path):
    fat, water = np.full((2, 16, 12, 10), 10, np.float32)
    fat[2:4], water[4:6] = 90, 30
    cohort = Cohort(tmp_path).add("a", two_cubes(), images={"fat": fat, "water": water})
    row = hqrf.measure(cohort.masks, cohort.manifest, tmp_path / "t.csv").rows[0]
    assert cells([row], "fat_fraction_mean", "fat_fraction_pooled") == pytest.approx([0.575, 5 / 7])


def rows_of(phantom):
    mask, fat, water = (
        nib.Nifti1Image(volume, phantom.affine)
        for volume in (phantom.labels, phantom.fat, phantom.water)
    )
    return hqrf.measure_images(mask, {"fat": fat, "water": water})


@pytest.mark.parametrize(
    ("thickness_mm", "spacing_mm", "streaks"),
    [(6, (2, 2, 8), 0), (6, (3, 3, 3), 0), (28, (2, 2, 5), 0.25), (8, (2, 2, 5), 0.25)],
)
def test_partial_volume_does_not_raise_the_core_fraction(thickness_mm, spacing_mm, streaks):
    phantom = make_muscle(0, thickness_mm, spacing_mm, streaks)
    (row,), truth = rows_of(phantom), phantom.fat_fractions[1]
    assert row["fat_fraction_core"] == pytest.approx(truth, abs=0.01)
    assert row["fat_fraction_mean"] > truth + 0.02
    assert row["thin"] == (spacing_mm == (3, 3, 3))


def test_the_torsos_muscles_have_their_fat_fraction_in_thick_slices():
    phantom = make_phantom(0, (128, 96, 43), (3, 3, 10))
    for row in rows_of(phantom)[2:4]:
        truth = phantom.fat_fractions[row["label"]]
        assert row["fat_fraction_core"] == pytest.approx(truth, abs=0.01)


def painted(box, value):
    def change(labels):
        labels[box] = value
        return labels

    return change


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (painted(np.s_[22:30, 8:14, 10:15], 0), "level_missing"),
        (painted(np.s_[24:26, 9:12, :10], 3), "level_cut_off"),
        (painted(np.s_[22:30, 8:14, 3:6], 3), "level_ambiguous"),
    ],
)
@pytest.mark.parametrize("options", [{"at": "L3"}, {"between": ("L2", "L3")}])
def test_a_level_that_cannot_be_found_gives_an_empty_flagged_row(tmp_path, change, code, options):
    Study(tmp_path).add("a", change).add("b").measure(**options)
    first, second = (row for row in read_table(tmp_path / "table.csv") if row["name"] == "psoas")
    filled = {column: cell for column, cell in first.items() if cell}
    assert set(filled) == {"case", "label", "name", "flags", "source", "level", "Site"}
    assert (first["flags"], second["flags"]) == (code, "") and float(second["voxels"]) > 0


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(("width", "names"), [(2, {1: "psoas", 3: "bone"}), (8, NAMES)])
def test_two_vertebrae_that_touch_are_no_level(tmp_path, storage, width, names):
    """They are known by their waist, or by their name and their neighbour's size."""

    def change(labels):
        labels[22:30, 8:14, 3:8] = labels[22 : 22 + width, 8:14, 8:10] = 3
        return labels * np.isin(labels, list(names))

    study = Study(tmp_path, storage).add("a", change)
    (tmp_path / "config.yaml").write_text(f"data: cases.csv\nclasses: {names}\n")
    (row,) = study.measure("psoas", at=3)
    assert row["flags"] == "level_ambiguous" and math.isnan(row["area_mm2"])


def test_a_speck_does_not_move_a_level(tmp_path):
    study = Study(tmp_path).add("a", painted(np.s_[50:53, 2:5, 29], 3))
    assert cells(study.measure("psoas", at="L3"), "slice", "flags") == [12, ""]


def test_foreign_levels_may_be_absent_or_outside_the_scan(tmp_path):
    study = Study(tmp_path).add("a").add("b")
    study.store("spine/a.nii", planted()[0], nib.affines.from_matvec(np.eye(3), (0, 0, 18)))
    for level, code in (3, "level_outside"), (9, "level_missing"):
        rows = study.measure("psoas", at=level, levels_from=tmp_path / "spine")
        assert cells(rows, "flags") == [code, "level_missing"]


def test_slices_that_lean_far_are_flagged(tmp_path):
    study = Study(tmp_path)
    study.turn = nib.affines.from_matvec(Rotation.from_euler("x", 30, True).as_matrix())
    assert cells(study.add().measure("psoas", at="L3"), "slice", "flags") == [12, "oblique_slice"]


def test_a_body_that_lies_turned_in_its_scan_has_a_turned_midline(tmp_path):
    x, y, _ = np.indices((80, 70, 8))
    turn = np.radians(15)
    right = (x - 36) * np.cos(turn) + (y - 33) * np.sin(turn)
    front = (y - 33) * np.cos(turn) - (x - 36) * np.sin(turn)
    body = (right / 32) ** 2 + (front / 20) ** 2 < 1
    mask = (np.hypot(right - 2, front - 13) < 6).astype(np.uint8)  # across the midline, in front
    save(tmp_path / "masks/a.nii", mask, np.diag([4, 4, 4, 1]))
    save(tmp_path / "a.nii", body.astype(np.float32), np.diag([4, 4, 4, 1]))
    (tmp_path / "cases.csv").write_text("case,t1\na,a.nii\n")
    files = (tmp_path / name for name in ("masks", "cases.csv", "t.csv"))
    rows = hqrf.measure(*files, split_sides=True).rows
    assert rows[0]["voxels"] == pytest.approx(mask[right < 0].sum(), abs=0.03 * mask.sum())


def test_a_muscle_of_a_pair_that_leans_over_the_midline_stays_whole(tmp_path):
    study = Study(tmp_path).add("a", painted(np.s_[16:28, 15, 2], 1))
    assert cells(study.measure("psoas", split_sides=True), "voxels") == [936 + 12, 630]


def test_sides_are_flagged_where_the_scan_shows_no_outline(tmp_path, caplog):
    cohort = Cohort(tmp_path).add("a", two_cubes())
    rows = hqrf.measure(cohort.masks, cohort.manifest, tmp_path / "t.csv", split_sides=True).rows
    assert cells(rows, "voxels") == [64, 0, 0, 27]
    assert set(cells(rows, "flags")) == {"midline_uncertain"} and "midline" in caplog.text


def test_specks_take_no_number_and_odd_pieces_are_flagged(tmp_path):
    study = Study(tmp_path).add("a", painted(np.s_[30, 20, 28], 4))
    study.add("b", painted(np.s_[22:30, 8:14, 17], 4)).add(
        "c", lambda labels: labels * (labels != 4)
    )
    rows = study.measure("disc", split_components=True)
    assert cells(rows[:4], "component", "voxels") == [1, 36, 2, 42, 3, 48, 0, 1]
    assert cells(rows[2:7], "flags") == ["", "fragments", *["uneven_pieces"] * 3]
    assert cells(rows[7:], "case", "voxels") == ["c", 0]


def test_a_wide_table_has_a_row_a_case_and_the_manifests_columns(tmp_path):
    study = Study(tmp_path).add("a", painted(np.s_[:, :, 24], 0)).add("b")
    long, wide = (
        study.measure(split_components=True),
        study.measure(split_components=True, wide=True),
    )
    assert cells(wide, "case", "Site") == ["a", "A", "b", "B"]
    for row in long:
        own = wide["ab".index(row["case"])]
        assert own[f"{row['name']}_{row['component']}_volume_ml"] == row["volume_ml"]
    table = read_table(tmp_path / "table.csv")
    assert cells(table, "disc_3_voxels") == ["", "48"]
    volumes = [column for column in table[0] if column.endswith("_voxels") and "fat" not in column]
    assert volumes[-4:] == ["disc_1_voxels", "disc_2_voxels", "disc_3_voxels", "band_1_voxels"]
    (first, _) = study.measure(wide=True, at="L3", split_sides=True)
    assert first["psoas_left_L3_area_mm2"] == 216 and "psoas_left_L3_volume_ml" not in first


def test_columns_never_share_a_name(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes())
    text = cohort.manifest.read_text().splitlines()
    cohort.manifest.write_text(f"{text[0]},Source,age\n{text[1]},=clinic,007\n")
    config = cohort.config("classes: {1: heart, 2: heart_fat}")
    hqrf.measure(cohort.masks, cohort.manifest, tmp_path / "t.csv", config=config, wide=True)
    (row,) = read_table(tmp_path / "t.csv")
    assert cells([row], "source", "manifest_Source", "age") == ["other", "'=clinic", "007"]
    volumes = cells([row], "heart__fat_volume_ml", "heart_fat__volume_ml")
    assert list(map(float, volumes)) == pytest.approx([0.16, 0.27])


def test_a_rejected_row_keeps_its_place_without_numbers(tmp_path):
    study, qc = Study(tmp_path).add("a").add("b"), tmp_path / "qc.csv"
    qc.write_text("case,name,verdict,note\na,,accept,\na,L3,reject,\nb,,reject,\nb,disc,edit,\n")
    study.measure(qc=qc, per_slice=tmp_path / "slices.csv")
    table = read_table(tmp_path / "table.csv")
    assert list(table[0])[-3:] == ["source", "verdict", "Site"]
    assert "".join(row["verdict"][0] for row in table) == "aaraarrrer"
    for row in table:
        filled = {column for column, cell in row.items() if cell}
        is_blank = filled == {"case", "label", "name", "source", "verdict", "Site"}
        assert is_blank == (row["verdict"] == "reject")
    sliced = {(row["case"], row["name"]) for row in read_table(tmp_path / "slices.csv")}
    assert sliced == {(row["case"], row["name"]) for row in table if row["voxels"]}
    row = study.measure("psoas", qc=qc, at="L3")[0]
    assert row["flags"] == "level_rejected" and math.isnan(row["area_mm2"])
    os.utime(qc, (0, 0))  # once it is recorded, the file's date no longer matters
    assert cells(study.measure("psoas", qc=qc)[:1], "verdict", "flags") == ["accept", ""]


def test_a_flag_stands_on_its_own_structure_and_on_what_is_measured_at_it(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes())
    cohort.record_run({1: "muscle", 2: "L3"})
    as_predicted(cohort.masks, "a", {}, (Flag("cut_off", "…", "L3"),))
    files = (cohort.masks, cohort.manifest, tmp_path / "t.csv")
    assert cells(hqrf.measure(*files).rows, "flags") == ["", "cut_off"]
    assert hqrf.measure(*files, at="L3").rows[0]["flags"] == "level_doubtful"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"at": "L4"}, "no class 'L4'"),
        ({"between": ("L3", 3)}, "two different levels"),
        ({"between": "L3"}, "takes two levels"),
        ({"levels_from": "masks"}, "applies to --at"),
        ({"fatty_above": 50}, "between 0 and 1"),
        ({"fatty_above": math.nan}, "between 0 and 1"),
    ],
)
def test_wrong_options_are_refused(tmp_path, options, cause):
    with pytest.raises(hqrf.ConfigError, match=cause):
        Study(tmp_path).add().measure(**options)


def test_fatty_voxels_need_a_fat_fraction(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes(), images={"t1": 1.0 * two_cubes()})
    with pytest.raises(hqrf.ConfigError, match="needs fat and water"):
        hqrf.measure(cohort.masks, cohort.manifest, tmp_path / "t.csv", fatty_above=0.5)


def test_a_config_names_the_levels_of_another_folder(tmp_path):
    study, spine = Study(tmp_path).add(), tmp_path / "spine"
    study.store("spine/a.nii", 9 * (planted()[0] == 2).astype(np.uint8))
    with pytest.raises(hqrf.ConfigError, match="--levels-config"):
        study.measure(at="T 12", levels_from=spine)
    (config := tmp_path / "spine.yaml").write_text("data: cases.csv\nclasses: {9: T 12}")
    (row,) = study.measure(at="T 12", levels_from=spine, levels_config=config, wide=True)
    assert row["psoas_T_12_slice"] == 20

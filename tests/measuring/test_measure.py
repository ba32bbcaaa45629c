import numpy as np
import pytest

from hqrf.core.errors import ConfigError, DataError
from hqrf.core.flags import Flag
from hqrf.measuring.measure import measure
from tests.support.cohort import (
    AFFINE,
    VOXEL_ML,
    Cohort,
    fat_fractions,
    read_table,
    save,
    two_cubes,
)
from tests.support.histories import as_predicted


def run(cohort, **options):
    return measure(cohort.masks, cohort.manifest, cohort.root / "table.csv", **options)


def test_a_cube_has_its_known_volume_and_fat_fraction(tmp_path):
    first, second = read_table(run(Cohort(tmp_path).add("007", two_cubes())).table_file)
    assert list(first) == [
        *("case", "label", "name", "voxels", "volume_ml", "fat_fraction_core", "fat_fraction_mean"),
        *("fat_fraction_median", "fat_fraction_pooled", "fat_fraction_sd", "fat_fraction_voxels"),
        *("thin", "fat_volume_ml", "lean_volume_ml", "components", "touches_border"),
        *("confidence", "likely_volume_error", "flags", "source"),
    ]
    assert (first["case"], first["voxels"], first["touches_border"]) == ("007", "64", "false")
    figures = [float(first[key]) for key in ("volume_ml", "fat_volume_ml", "lean_volume_ml")]
    assert figures == pytest.approx([0.64, 0.16, 0.48])
    assert (first["fat_fraction_mean"], second["fat_fraction_median"]) == ("0.25", "0.5")


def test_a_run_adds_names_confidence_flags_and_absent_classes(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes()).add("b", two_cubes())
    cohort.record_run({1: "bone", 2: "disc", 8222: "gone"}, channels=("water",))
    flags = (Flag("cut_off", "…"), Flag("cut_off", "…"), Flag("low_confidence", "…"))
    as_predicted(cohort.masks, "b", {"bone": 0.5}, flags)
    rows = read_table(run(cohort).table_file)
    assert [row["confidence"] for row in rows] == ["", "", "", "0.5", "", ""]
    assert (rows[3]["flags"], rows[3]["fat_fraction_mean"]) == ("cut_off low_confidence", "0.25")
    gone = [rows[2][key] for key in ("label", "voxels", "fat_fraction_mean", "fat_volume_ml")]
    assert gone == ["8222", "0", "", "0.0"]


def test_erosion_spares_the_volumes(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes(shift=1))
    whole, eroded = run(cohort).rows[0], run(cohort, erode_mm=1).rows[0]
    assert whole["fat_fraction_mean"] > eroded["fat_fraction_mean"] == 0.25
    assert all(whole[key] == eroded[key] for key in ("volume_ml", "fat_volume_ml"))


@pytest.mark.parametrize("names", [("fat", "water"), ("inphase", "opposed")])
def test_nan_voxels_are_left_out_and_echoes_give_no_fat_fraction(tmp_path, names):
    first, second = 200 * fat_fractions(), 200 * (1 - fat_fractions())
    first[3] = np.nan
    cohort = Cohort(tmp_path).add("a", two_cubes(), images={names[0]: first, names[1]: second})
    row = run(cohort).rows[0]
    if "fat" in names:
        assert (row["fat_fraction_mean"], row["fat_fraction_voxels"]) == (0.25, 48)
    else:
        assert (row["inphase_mean"], row["opposed_mean"]) == (50, 150)
        assert not any("fat" in column for column in row)


def test_a_scanners_map_needs_the_right_scale(tmp_path, caplog):
    cohort = Cohort(tmp_path).add("a", two_cubes(), images={"pdff": 100 * fat_fractions()})
    row = run(cohort, fat_fraction_map="pdff", fat_fraction_scale=100).rows[0]
    assert row["fat_fraction_mean"] == 0.25
    for wrong in (1, 1000):
        caplog.clear()
        with pytest.raises(DataError, match="every case failed"):
            run(cohort, fat_fraction_map="pdff", fat_fraction_scale=wrong)
        assert "reaches about 90" in caplog.text


def test_slices_have_areas_and_positions(tmp_path):
    result = run(Cohort(tmp_path).add("a", two_cubes()), per_slice=tmp_path / "slices.csv")
    rows = read_table(result.slices_file)
    assert [row["slice"] for row in rows] == ["2", "3", "4", "5", "5", "6", "7"]
    figures = [rows[0][key] for key in ("position_mm", "area_mm2", "fat_fraction_mean")]
    assert figures == ["10.0", "32.0", "0.25"]


def test_a_sheared_mask_without_images_has_the_determinants_volume(tmp_path):
    cohort = Cohort(tmp_path).add("a", None, images={})
    sheared = AFFINE.copy()
    sheared[0, 1] = 0.5
    save(cohort.masks / "a.nii", two_cubes() * 50, sheared)
    row = run(cohort).rows[0]
    assert (row["label"], row["volume_ml"]) == (50, pytest.approx(64 * VOXEL_ML))


def test_a_bad_case_leaves_the_others_measured_on_any_number_of_workers(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes()).add("b", None).add("c", two_cubes(1))
    one, two = run(cohort, jobs=1), run(cohort, jobs=2)
    assert one == two and list(one.failures) == ["b"]
    assert [row["case"] for row in one.rows] == ["a", "a", "c", "c"]


@pytest.mark.parametrize(
    "options", [{"erode_mm": -1}, {"fat_fraction_scale": 100}, {"fat_fraction_map": "pdff"}]
)
def test_wrong_options_are_refused(tmp_path, options):
    with pytest.raises(ConfigError):
        run(Cohort(tmp_path).add("a", two_cubes()), **options)


def test_the_manifest_is_never_overwritten(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes())
    with pytest.raises(ConfigError, match="is an input"):
        measure(cohort.masks, cohort.manifest, cohort.manifest)

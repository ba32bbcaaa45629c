import json

import nibabel as nib
import numpy as np
import pytest

from hqrf.core.errors import ConfigError, DataError
from hqrf.measuring.evaluate import evaluate
from tests.support.cohort import AFFINE, VOXEL_ML, Cohort, read_table, save, two_cubes


@pytest.fixture
def cohort(tmp_path):
    return Cohort(tmp_path).add("007", two_cubes(shift=1), two_cubes())


def test_the_summary_has_nnunets_keys_and_the_table_agrees(cohort):
    cohort.add("b", two_cubes(), two_cubes()).record_run({1: "=1+1", 2: "disc"})
    result = evaluate(cohort.masks, cohort.manifest)
    summary = json.loads(result.summary_file.read_bytes())
    first = summary["metric_per_case"][0]
    expected = {"Dice": 0.75, "IoU": 0.6, "TP": 48, "FP": 16, "FN": 16, "TN": 1840, "n_ref": 64}
    assert expected.items() <= first["metrics"]["1"].items()
    assert first["prediction_file"] == "007.nii.gz"
    assert first["metrics"]["1"]["fat_fraction_error"] == pytest.approx((0.9 - 0.25) / 4)
    assert summary["mean"]["1"]["Dice"] == result.mean["=1+1"]["dice"] == 0.875
    assert summary["foreground_mean"]["Dice"] == 0.9375
    row = read_table(result.metrics_file)[0]
    assert (row["case"], row["name"], row["dice"], row["hd95_mm"]) == (
        "007",
        "'=1+1",
        "0.75",
        "1.0",
    )
    assert float(row["reference_ml"]) == pytest.approx(64 * VOXEL_ML)


def test_a_bad_or_missing_mask_fails_its_case_only(cohort):
    cohort.add("missing", None, two_cubes()).add("askew", two_cubes().T, two_cubes())
    cohort.add("cut", two_cubes(), two_cubes()).add("unlabelled", None)
    (cohort.masks / "cut.nii.gz").write_bytes(b"\x1f\x8b")
    result = evaluate(cohort.masks, cohort.manifest)
    assert list(result.per_case) == ["007"]
    assert list(result.failures) == ["missing", "askew", "cut"]
    written = json.loads(result.summary_file.read_bytes())["failures"]
    assert written.keys() == result.failures.keys()
    assert written["cut"] == "[path] is truncated: it ends early. Copy it again."


def test_a_miss_counts_and_an_absent_class_does_not(cohort):
    only_first = np.where(two_cubes() == 1, two_cubes(), 0)
    cohort.add("miss", only_first, two_cubes()).add("absent", only_first, only_first)
    mean = evaluate(cohort.masks, cohort.manifest).mean["label_2"]
    assert (mean["dice"], mean["missed"]) == (0.5, 0.5)
    assert mean["absolute_volume_error_ml"] == pytest.approx(27 * VOXEL_ML / 2)
    assert mean["hd95_mm"] > 25


def test_a_config_merges_classes_and_ignores_voxels(tmp_path):
    labels = two_cubes()
    labels[:4] = 9
    cohort = Cohort(tmp_path).add("a", np.minimum(two_cubes(), 1), labels)
    config = cohort.config("classes: {1: bone, 2: bone}\nignore: 9")
    (scores,) = evaluate(cohort.masks, cohort.manifest, config=config).mean.values()
    assert (scores["dice"], scores["reference_voxels"]) == (1, 32 + 27)


def test_a_mask_in_another_axis_order_scores_the_same(cohort):
    expected = evaluate(cohort.masks, cohort.manifest).mean
    image = nib.Nifti1Image(two_cubes(shift=1), AFFINE).as_reoriented([[2, -1], [0, 1], [1, -1]])
    save(cohort.masks / "007.nii.gz", np.asarray(image.dataobj), image.affine)
    assert evaluate(cohort.masks, cohort.manifest).mean == expected


def test_labels_alone_are_enough(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes(), two_cubes(), images={})
    cohort.record_run({1: "a", 2: "b"})
    mean = evaluate(str(cohort.masks), str(cohort.manifest)).foreground_mean
    assert mean["dice"] == 1 and "fat_fraction_error" not in mean


def test_a_split_selects_cases(cohort):
    cohort.add("b", two_cubes(), two_cubes(), split="test")
    assert list(evaluate(cohort.masks, cohort.manifest, split="test").per_case) == ["b"]
    with pytest.raises(DataError, match="no case in the split 'val'"):
        evaluate(cohort.masks, cohort.manifest, split="val")


def test_nothing_to_evaluate_is_said_plainly(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes())
    with pytest.raises(DataError, match="none of these cases has labels"):
        evaluate(cohort.masks, cohort.manifest)
    with pytest.raises(DataError, match=r"no mask .* a\.nii\.gz"):
        evaluate(tmp_path, cohort.manifest)
    with pytest.raises(DataError, match="nowhere"):
        evaluate(tmp_path / "nowhere", cohort.manifest)
    with pytest.raises(ConfigError, match="tolerance"):
        evaluate(cohort.masks, cohort.manifest, tolerance_mm=float("nan"))
    assert not (cohort.masks / "summary.json").exists()

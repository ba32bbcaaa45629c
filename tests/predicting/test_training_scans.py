"""A model names nobody, and still knows its training scans and their subjects."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np

import hqrf
from tests.tiny import AFFINE, tiny_images, write_case

FORMAT_3 = Path(__file__).parents[1] / "fixtures/format-3"


def test_a_scan_is_known_by_its_voxels_and_its_subject_by_the_manifest(models, tmp_path):
    for name in ("fat", "water"):  # the training scan s0, saved again by another program
        voxels = np.float32(tiny_images(0)[name].dataobj)
        nib.save(nib.Nifti1Image(voxels, AFFINE), tmp_path / f"{name}.nii")
    write_case(tmp_path / "later", 7)
    write_case(tmp_path / "other", 8)
    (tmp_path / "cases.csv").write_text(
        "case,fat,water,labels,subject,split\n"
        "renamed,fat.nii,water.nii,,p1,\n"
        "lost,gone.nii,gone2.nii,,p1,\n"
        "later,later/fat.nii.gz,later/water.nii.gz,,P1,\n"
        "s1,other/fat.nii.gz,other/water.nii.gz,other/labels.nii.gz,s1,\n"
    )
    model = shutil.copy(models["a"], tmp_path)
    for shard in ("3/4", None):
        done = hqrf.predict(model, tmp_path / "cases.csv", tmp_path / "masks", shard=shard).masks
    records = {c: json.loads((tmp_path / f"masks/records/{c}.json").read_text()) for c in done}
    assert {case: own["trained_on"] for case, own in records.items()} == {
        "renamed": True,
        "later": True,
        "s1": False,  # it only shares a training case's name
    }


def test_the_log_beside_a_model_lists_its_cases(models):
    assert "\n  s2  " in models["a"].with_name("train.log").read_text()


def test_inspect_shows_all_the_names_in_an_earlier_model(caplog):
    facts = hqrf.inspect(FORMAT_3 / "dixon/cascade.pkl")
    assert facts["cases"] == facts["subjects"] == ["s0", "s1", "s2", "s3"]
    assert (facts["n_scans"], facts["n_subjects"]) == (4, 4)
    assert "Train it again before you share it" in caplog.text


def test_training_scans_raise_no_mean_while_there_are_others(models, tmp_path):
    model, cases, masks = models["a"], models["a"].parents[1] / "cases.csv", tmp_path / "masks"
    hqrf.predict(model, cases, masks)
    both = hqrf.evaluate(masks, cases)
    assert len(both.per_case) == 4 and both.mean["cube"] == both.per_case["s3"]["cube"]
    assert hqrf.evaluate(masks, cases, split="train").counted["cube"] == {"s0", "s1", "s2"}

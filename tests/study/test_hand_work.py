"""Hand work that a result leaves out is never passed over in silence."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import hqrf
from tests.io.dicom import Stack, classic, save
from tests.io.dicom_labels import segmentation
from tests.support.two_models import change, erase
from tests.tiny import AFFINE, tiny_images, write_task


@pytest.fixture
def masks(tmp_path, monkeypatch, models):
    write_task(tmp_path)
    monkeypatch.chdir(tmp_path)
    hqrf.predict(models["a"], "cases.csv", "masks")
    return Path("masks")


def flagged(code):
    rows = hqrf.measure("masks", "cases.csv", "table.csv").rows
    return {row["case"] for row in rows if code in row["flags"]}


def as_seg(**outlines):
    return segmentation(classic(Stack(np.ones((24, 20, 18), int), affine=AFFINE)), outlines)


def measured(case):
    rows = hqrf.measure("masks", "cases.csv", "table.csv").rows
    return {row["name"]: (row["voxels"], row["source"]) for row in rows if row["case"] == case}


@pytest.mark.parametrize("name", ["s3.dcm", "s3.seg.dcm"])
def test_a_dicom_seg_beside_the_models_mask_is_a_correction(masks, models, name):
    labels = np.asarray(tiny_images(3)["labels"].dataobj)
    bar, cube = labels == 300, labels == 2
    bar[..., :5] = False
    as_seg(**{"fat bar": bar, "cube": cube}).save_as(masks / name)
    assert measured("s3") == {"cube": (343, "edited"), "fat bar": (360, "edited")}
    assert hqrf.predict(models["b"], "cases.csv", masks).kept == ("s3",)
    assert hqrf.history(masks, "s3").current == 2
    hqrf.predict(models["a"], "cases.csv", masks, overwrite=True)
    assert [path.name for path in masks.rglob("*.dcm")] == [name] and not (masks / name).exists()
    hqrf.history(masks, "s3", restore=2)
    assert measured("s3") == {"cube": (343, "edited"), "fat bar": (360, "edited")}


def test_a_class_that_a_correction_in_dicom_lacks_gets_no_volume_of_zero(masks):
    as_seg(cube=np.asarray(tiny_images(3)["labels"].dataobj) == 2).save_as(masks / "s3.dcm")
    assert measured("s3") == {"cube": (343, "edited")}
    assert "no segment for fat bar" in hqrf.finish(masks, "cases.csv").failures["s3"]
    change(masks / "s3.nii.gz", erase(8))
    assert flagged("several_masks") == {"s3"}
    hqrf.history(masks, "s3", restore=2)
    assert not (masks / "s3.dcm").exists() and measured("s3") == {"cube": (343, "edited")}
    assert "no segment for fat bar" in hqrf.finish(masks, "cases.csv").failures["s3"]


def test_a_damaged_dicom_file_beside_the_models_mask_fails_its_case(masks):
    (masks / "s3.dcm").write_bytes(b"damaged")
    assert "s3.dcm" in hqrf.measure(masks, "cases.csv", "table.csv").failures["s3"]


def test_a_subfolder_that_is_not_read_is_named(masks, caplog):
    save(masks / "s3", [as_seg(cube=np.asarray(tiny_images(3)["labels"].dataobj) == 2)])
    assert measured("s3")["cube"][1] == "model"
    assert "The subfolders s3 of" in caplog.text


def test_a_correction_under_another_name_is_named(masks, caplog):
    change(masks / "s1.nii.gz", erase(0), masks / "s1_corrected.nii.gz")
    Path("cases.csv").write_text("\n".join(Path("cases.csv").read_text().splitlines()[:-1]))
    hqrf.adopt(masks, "cases.csv")
    assert "no case has their names: s1_corrected.nii.gz." in caplog.text


def test_labels_that_the_table_lacks_are_named_until_they_are_copied(masks, caplog):
    for case in ("s0", "s1", "s2"):
        change(Path(case, "labels.nii.gz"), erase(8))
    shutil.copy("s0/labels.nii.gz", masks / "s0.nii.gz")
    hqrf.measure(masks, "cases.csv", "table.csv")
    assert "the model's masks of s1, s2, and not their labels" in caplog.text
    assert not hqrf.adopt(masks, "cases.csv").labels


def test_a_copy_that_was_corrected_further_is_flagged_in_the_table(masks):
    change(masks / "s1.nii.gz", erase(9))
    copy = hqrf.adopt(masks, "cases.csv").labels["s1"]
    assert flagged("labels_corrected") == set()
    change(copy, erase(11))
    assert flagged("labels_corrected") == {"s1"}
    shutil.copy(copy, masks / "s1.nii.gz")
    assert flagged("labels_corrected") == set()


def test_the_random_sample_holds_only_the_models_work_on_unseen_scans(masks):
    assert hqrf.report(masks, "cases.csv", pictures=0, random=9).sample == ("s3",)


def test_a_mask_that_a_person_put_among_the_models_is_not_sampled(masks):
    Path("cases.csv").write_text(Path("cases.csv").read_text().replace("s3/labels.nii.gz", ""))
    (masks / "records/s3.json").unlink()
    shutil.rmtree(masks / "records/history/s3")
    assert hqrf.report(masks, "cases.csv", pictures=0, random=9).sample == ()


def test_an_update_from_another_folder_writes_no_second_config(tmp_path):
    (tmp_path / "scans").mkdir()
    write_task(tmp_path / "scans")
    with pytest.raises(hqrf.ConfigError, match="Did you mean '-o "):
        hqrf.init(tmp_path / "scans", tmp_path / "config.yaml", update=True)

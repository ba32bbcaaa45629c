"""Masks, scans and verdicts are known by their voxels, and not by names, bytes or dates."""

import gzip
import json
import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

import hqrf
from hqrf.methods.model import read_model
from hqrf.methods.paragraph import methods_paragraph
from tests.support.cohort import read_table
from tests.support.faults import failing
from tests.support.histories import amend_prediction, digest_of
from tests.support.two_models import change, shorten
from tests.tiny import write_case, write_task

MANIFEST = """case,fat,water,labels
s0,s0/fat.nii.gz,s0/water.nii.gz,s0/labels.nii.gz
007,s1/fat.nii.gz,s1/water.nii.gz,
1.1,s2/fat.nii.gz,s2/water.nii.gz,
1.10,s3/fat.nii.gz,s3/water.nii.gz,
"""
MASK, COPY = Path("masks/007.nii.gz"), Path("adopted/007.nii.gz")
CUBE, BAR = 2, 300


@pytest.fixture(scope="module")
def predicted(models, tmp_path_factory):
    folder = write_task(tmp_path_factory.mktemp("predicted")).parent
    write_case(folder / "s3", seed=4)  # or its mask would equal that of s2
    (folder / "cases.csv").write_text(MANIFEST)
    hqrf.predict(models["a"], folder / "cases.csv", folder / "masks", jobs=1)
    return folder


@pytest.fixture(autouse=True)
def here(predicted, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(predicted, tmp_path / "study"))


@pytest.fixture
def predict(models):
    return lambda **options: hqrf.predict(models["a"], "cases.csv", "masks", jobs=1, **options)


def measure(**options):
    return hqrf.measure("masks", "cases.csv", "table.csv", jobs=1, **options)


def column(name, case="007", **options):
    """The cube's cell, then the bar's."""
    return [row[name] for row in measure(**options).rows if row["case"] == case]


def adopt(**options):
    return hqrf.adopt("masks", "cases.csv", jobs=1, **options)


def digest(name="", case="007"):
    return digest_of("masks", "cases.csv", case, name)


def judge(*rows):
    Path("qc.csv").write_text("\n".join(["case,name,verdict,note,mask", *rows]))
    return "qc.csv"


def retype(old, new):
    Path("cases.csv").write_text(Path("cases.csv").read_text().replace(old, new))


def unzip(path):
    path.with_suffix("").write_bytes(gzip.decompress(path.read_bytes()))
    path.unlink()


def with_itk(path, name=None):
    image = sitk.DICOMOrient(sitk.Cast(sitk.ReadImage(path), sitk.sitkFloat32), "PIR")
    sitk.WriteImage(image, path.with_name(name or path.name))


@pytest.mark.parametrize("save", [unzip, with_itk, lambda path: with_itk(path, "007.nrrd")])
def test_saving_a_mask_again_is_no_edit(predict, save):
    before = measure().rows
    save(MASK)
    assert measure().rows == before
    assert not adopt().labels and not adopt().passed_over
    assert "007" in predict().skipped


def test_saving_a_scan_again_leaves_its_mask_valid(predict):
    change(MASK, shorten(CUBE))
    for path in Path().glob("s[12]/[fw]*.nii.gz"):
        with_itk(path)
    assert "stale" not in "".join(row["flags"] for row in measure().rows)
    assert predict().skipped == ("s0", "1.1", "1.10")
    assert list(adopt().labels) == ["007"]


def test_a_scan_with_the_same_voxels_in_another_place_is_another_scan(predict):
    for path in Path().glob("s1/[fw]*.nii.gz"):
        image = nib.load(path)
        nib.save(nib.Nifti1Image(image.get_fdata(), image.affine + np.eye(4, k=3)), path)
    assert "007" not in predict().skipped


def test_an_edit_is_known_by_class_and_slice(caplog):
    record = json.loads(Path("masks/records/007.json").read_text())
    assert record["digest"] == digest()
    assert record.keys() >= {
        "model",
        "scan",
        "files",
        "classes",
        "confidence",
        "flags",
        "trained_on",
    }
    assert Path(f"masks/records/masks/007.{digest()}.nii.gz").exists()
    amend_prediction("masks", "007", flags=(hqrf.Flag("unusual_volume", "", "fat bar"),))
    change(MASK, shorten(CUBE))
    assert adopt().edits == {"007": "cube in 1 axial slice"}
    assert "fat bar is adopted as the model drew it, though flagged unusual_volume" in caplog.text


def test_segments_that_an_editor_numbered_from_one_are_matched_to_the_models():
    volumes = column("voxels")
    change(MASK, lambda labels: np.select([labels == BAR, labels == CUBE], [1, 2]).astype("i2"))
    assert (column("voxels"), column("source")) == (volumes, ["model"] * 2)
    change(MASK, lambda labels: (labels == 1).astype("i2"))
    assert column("voxels") == [0, volumes[1]]
    assert np.unique(nib.load(adopt().labels["007"]).dataobj).tolist() == [0, BAR]


def test_a_class_under_anothers_value_is_refused_until_it_is_accepted():
    volumes = column("voxels")
    change(MASK, lambda labels: np.where(labels == BAR, CUBE, 0).astype("i2"))
    for result in (measure(), adopt()):
        assert "cube lies where the model had fat bar" in result.failures["007"]
    assert column("voxels", qc=judge(f"007,,accept,,{digest()}")) == [volumes[1], 0]


def test_a_correction_is_found_by_its_scan_when_its_case_is_respelt(predict, caplog):
    change(MASK, shorten(CUBE))
    qc = judge(f"007,,accept,,{digest()}")
    retype("007,", "7,")
    assert predict().kept == ("7",) and not Path("masks/7.nii.gz").exists()
    assert (column("source", "7"), column("verdict", "7", qc=qc)) == (
        ["edited"] * 2,
        ["accept"] * 2,
    )
    assert adopt().labels["7"].read_bytes() == MASK.read_bytes()
    assert "7 as 007" in caplog.text


def test_verdicts_and_draws_follow_a_case_that_is_respelt_and_predicted_again(predict):
    assert hqrf.report("masks", "cases.csv", pictures=0, random=9).sample == ("1.10",)
    measure(qc=judge("1.10,,reject,,"))
    retype("1.10,", "other,")
    for _ in ("under its former name", "under its own"):
        assert column("verdict", "other") == ["reject"] * 2
        found = hqrf.report("masks", "cases.csv", pictures=0, random=9)
        assert (found.sample, found.error_rate) == (("other",), hqrf.ErrorRate(1, 1, 1, 0))
        assert predict().masks["other"].name == "other.nii.gz"


@pytest.mark.parametrize("steps", ["another split", "by its former name", "its mask is removed"])
def test_a_rejection_follows_a_renamed_case(predict, steps):
    if steps == "its mask is removed":
        measure(qc=judge("007,,reject,,"))
        MASK.unlink()
    retype("007,", "other,")
    if steps == "another split":
        retype("labels\n", "labels,split\n"), retype("s1/water.nii.gz,", "s1/water.nii.gz,,test")
        measure(split="train", qc=judge("other,,reject,,"))
    predict()
    if steps == "by its former name":
        measure(qc=judge("007,,reject,,"))
    assert column("verdict", "other") == ["reject"] * 2


def test_a_sampled_correction_stays_an_error_under_a_new_name(predict):
    hqrf.report("masks", "cases.csv", pictures=0, random=9)
    change(Path("masks/1.10.nii.gz"), shorten(CUBE))
    retype("1.10,", "other,")
    predict(overwrite=True)
    assert hqrf.report("masks", "cases.csv", pictures=0, random=9).error_rate.errors == 1
    hqrf.history("masks", "other", restore=2)
    assert column("source", "other") == ["edited"] * 2


def test_a_correction_that_was_removed_is_named_with_the_way_back(predict, caplog):
    change(MASK, shorten(CUBE)), measure()
    MASK.unlink()
    assert measure().failures["007"].endswith("--case 007 --restore 2")
    assert any(notice.text.endswith("--restore 2") for notice in predict().notices)


def test_a_mask_without_a_record_is_found_however_its_accents_are_encoded():
    MASK.rename("masks/Mu\u0308ller.nii.gz")
    Path("cases.csv").write_text(MANIFEST.replace("007,", "M\u00fcller,"), encoding="utf-8")
    assert column("voxels", "M\u00fcller") == [343, 432]


def test_a_correction_that_no_case_names_is_named_by_every_command(predict, caplog):
    retype("007,", "7,")
    predict()
    change(MASK, shorten(CUBE))
    for command in (predict, measure, adopt, lambda: hqrf.report("masks", "cases.csv", pictures=0)):
        caplog.clear()
        command()
        assert "no case has their names: 007.nii.gz" in caplog.text


def test_the_digest_tells_apart_the_names_that_a_spreadsheet_has_merged(caplog):
    qc = judge(f"1.1,,reject,,{digest(case='1.10')}", f"1.1,,accept,,{digest(case='1.1')}")
    assert [column("verdict", case, qc=qc)[0] for case in ("1.1", "1.10")] == ["accept", "reject"]
    assert "spreadsheet" not in caplog.text
    measure(qc=judge("1.1,,reject,,"))
    assert "a spreadsheet saves the cases 1.1, 1.10 all as 1.1" in caplog.text


@pytest.mark.parametrize("names", [[""], ["cube", "fat bar"]])
def test_an_accept_lapses_for_the_class_that_changed_whatever_the_dates(names):
    rows = [f"007,{name},accept,,{digest(name)}" for name in names]
    os.utime(judge(*rows), (0, 0))
    assert column("verdict", qc="qc.csv") == ["accept", "accept"]
    change(MASK, shorten(CUBE))
    os.utime(MASK, (0, 0))
    assert column("verdict", qc=judge(*rows)) == ["", "accept"]
    assert column("flags", qc="qc.csv") == ["verdict_outdated", ""]


def test_a_class_that_is_still_marked_for_editing_is_not_adopted():
    change(MASK, shorten(CUBE))
    assert "still to be edited" in adopt(qc=judge(f"007,,edit,,{digest()}")).passed_over["007"]
    assert adopt(qc=judge("007,,none,,", f"007,cube,edit,,{digest('cube')}")).labelled == {
        "007": "fat bar"
    }
    change(MASK, shorten(CUBE))
    assert adopt(qc="qc.csv").labels and read_table(Path("cases.csv"))[1]["labelled"] == ""


def test_a_rejected_class_stays_out_after_another_edit():
    change(MASK, shorten(BAR))
    adopt(qc=judge(f"007,cube,reject,,{digest('cube')}"))
    change(MASK, shorten(BAR))
    assert adopt().labelled == {"007": "fat bar"}


@pytest.mark.parametrize("renames", range(1, 5))
def test_wherever_adopt_dies_a_rerun_completes_the_records(renames):
    qc = judge(f"007,,accept,,{digest()}")
    with failing("replace", renames), pytest.raises(hqrf.MachineError):
        adopt(qc=qc)
    for command in (lambda: None, lambda: adopt(qc=qc)):
        command()
        rows = read_table(hqrf.evaluate("masks", "cases.csv", jobs=1).metrics_file)
        assert all("adopted_labels" in row["flags"] for row in rows if row["case"] == "007")
    assert {row["case"] for row in rows} == {"s0", "007"}
    assert [path.name for path in Path("adopted").glob("*.*")] == [COPY.name]
    assert "adopted" in hqrf.history("masks", "007").revisions[0].remarks


def test_a_single_scans_mask_in_the_folder_is_the_models(models):
    images = {name: f"s1/{name}.nii.gz" for name in ("fat", "water")}
    hqrf.predict(models["b"], images, MASK)
    assert (column("source"), column("voxels")) == (["model"] * 2, [343, 432])
    assert not adopt().labels


def test_a_mask_whose_record_is_lost_is_not_adopted_as_a_persons():
    Path("masks/records/007.json").unlink()
    shutil.rmtree("masks/records/history/007")
    assert "no record" in adopt().passed_over["007"]
    assert adopt(qc=judge(f"007,,accept,,{digest()}")).accepted == ("007",)


def test_an_earlier_models_mask_that_is_put_back_is_no_edit(models):
    earlier = MASK.read_bytes()
    hqrf.predict(models["b"], "cases.csv", "masks", jobs=1)
    MASK.write_bytes(earlier)
    assert not adopt().labels


def test_labels_are_measured_when_asked_for_unless_they_are_partial(caplog):
    change(Path("s0/labels.nii.gz"), shorten(CUBE))
    assert column("voxels", "s0") == [343, 432] and "give --use-labels" in caplog.text
    assert column("voxels", "s0", use_labels=True) == [294, 432]
    assert column("source", "s0", use_labels=True) == ["labels"] * 2
    assert column("source", use_labels=True) == ["model"] * 2
    retype("labels\n", "labels,labelled\n"), retype("labels.nii.gz", "labels.nii.gz,cube")
    assert column("source", "s0", use_labels=True) == ["model"] * 2
    assert "its labels are partial" in caplog.text


def test_when_mask_and_labels_were_both_edited_neither_is_to_be_overwritten(caplog):
    change(MASK, shorten(CUBE))
    adopt()
    change(MASK, shorten(CUBE)), change(COPY, shorten(BAR))
    for use_labels in (False, True):
        assert column("flags", use_labels=use_labels)[0] == "two_corrections"
    assert "copy the missing corrections" in caplog.text


def test_overwriting_an_adopted_correction_is_named_and_flagged(predict, caplog):
    change(MASK, shorten(CUBE))
    adopt()
    predict(overwrite=True)
    assert "replaced the adopted corrections of 007" in caplog.text
    assert column("flags")[0] == "labels_corrected"
    assert column("voxels", use_labels=True) == [294, 432]


def test_the_advice_for_a_stale_edit_works(predict):
    change(MASK, shorten(CUBE))
    write_case(Path("s1").absolute(), seed=9)
    assert "Move an edited mask out of the folder" in adopt().failures["007"]
    MASK.rename("mine.nii.gz")
    predict()
    assert "stale" not in column("flags")[0]


def test_an_untouched_class_is_not_scored_as_a_persons(predict):
    change(MASK, shorten(CUBE))
    adopt()
    predict(overwrite=True)
    rows = read_table(hqrf.evaluate("masks", "cases.csv", jobs=1).metrics_file)
    assert ["adopted_labels" in row["flags"] for row in rows[2:]] == [False, True]


def test_out_of_bag_dice_leaves_out_what_a_model_drew(caplog):
    caplog.set_level("INFO")
    change(MASK, shorten(CUBE))
    adopt(qc=judge(f"1.1,,accept,,{digest(case='1.1')}"))
    model = read_model(hqrf.train("config.yaml", jobs=1))
    origin = model.origin
    assert origin["n_scans"] == 3
    assert "over 1 scan" in caplog.text and "on 1 of the training" in methods_paragraph(model)
    is_scored = np.isfinite(np.array(origin["out_of_bag"]["dice"], float))
    assert is_scored.tolist() == [[True, True], [False, False], [False, False]]

"""Importing into a folder that holds cases, also those of an earlier release."""

import errno
import fcntl
import gzip
import json
import os
import re
import shutil

import nibabel
import numpy as np
import pytest

import hqrf
from tests.importing.test_import import assert_dixon, contents, rows, volumes
from tests.io import images
from tests.io.dicom import FAT, WATER, Stack, classic, dixon, save
from tests.io.images import VOXELS


@pytest.fixture
def out(tmp_path):
    return tmp_path / "cohort"


def nifti_export(folder, fat=FAT, water=WATER):
    for role, values in (("fat", fat), ("water", water)):
        images.save(folder / "s01" / f"{role}.nii", values)
    return folder


def as_earlier_release(out, name, **changes):
    """Leave in a record and the manifest what the release of model format 2 wrote."""
    path, keys = out / f".import/{name}.json", "key fingerprint rows skipped sizes earlier"
    record = json.loads(path.read_text()) | changes
    record["sizes"] = {
        row[role]: (out / row[role]).stat().st_size
        for row in record["rows"].values()
        for role in row.keys() & {"fat", "water"}
    }
    path.write_text(json.dumps({key: record[key] for key in keys.split()}))
    (out / "cases.csv").unlink()


def test_a_new_release_imports_nothing_again(tmp_path, out):
    """The fingerprint is the one that the release of model format 2 stored for these files."""
    for role in ("fat", "water"):
        path = tmp_path / "export/s1" / f"{role}.nii"
        path.parent.mkdir(parents=True, exist_ok=True)
        nibabel.Nifti1Image(VOXELS.astype("i2"), images.AFFINE).to_filename(path)
        os.utime(path, (1e9, 1e9))
    hqrf.import_scans(tmp_path / "export", out, roles={"99": "skip"})
    as_earlier_release(out, "s1", fingerprint="59927dd339fe2f997e272668")
    written = (out / "s1/fat.nii.gz").stat().st_mtime_ns
    result = hqrf.import_scans(tmp_path / "export", out, roles={"99": "skip"})
    assert (result.up_to_date, result.flags) == (("s1",), {"s1": ()})
    assert (out / "s1/fat.nii.gz").stat().st_mtime_ns == written


def test_an_earlier_misreading_is_kept_and_flagged_until_it_is_redone(tmp_path, out, caplog):
    source = save(tmp_path / "export", dixon())
    hqrf.import_scans(source, out)
    images.save(out / "P1/fat.nii.gz", FAT // 10)
    as_earlier_release(out, "P1")
    for _ in range(2):
        caplog.clear()
        assert hqrf.import_scans(source, out).flags == {"P1": ("outdated_import",)}
        assert "--redo CASE" in caplog.text
    assert np.array_equal(volumes(out / "P1")["fat"], FAT // 10)
    assert hqrf.import_scans(source, out, redo=["p*"]).flags == {"P1": ()}
    assert_dixon(out / "P1")
    assert rows(out / "cases.csv")[0]["import_flags"] == ""
    assert np.array_equal(volumes(out / "replaced/P1")["fat"], FAT // 10)


def test_a_study_that_an_earlier_release_passed_over_makes_no_case_unasked(tmp_path, out, caplog):
    source = save(tmp_path / "export", dixon())
    hqrf.import_scans(source, out)
    as_earlier_release(out, "P1", rows={}, earlier=[])
    assert hqrf.import_scans(source, out).cases == {} and "reads P1 differently" in caplog.text
    assert list(hqrf.import_scans(source, out, redo="P1").cases) == ["P1"]


def test_a_case_of_an_earlier_release_gains_the_images_that_it_dropped(tmp_path, out):
    source = save(tmp_path / "export", dixon(), classic(Stack(tags={"ProtocolName": "vibe_in"}), 3))
    hqrf.import_scans(source, out)
    (out / "P1/inphase.nii.gz").unlink()
    row = json.loads((out / ".import/P1.json").read_text())["rows"]["P1"]
    as_earlier_release(out, "P1", rows={"P1": {k: v for k, v in row.items() if k != "inphase"}})
    assert hqrf.import_scans(source, out).cases == {"P1": "fat, water, inphase"}
    assert not (out / "replaced").exists()


def test_two_exports_with_one_folder_name_never_share_a_case(tmp_path, out):
    hqrf.import_scans(nifti_export(tmp_path / "a"), out)
    assert not hqrf.import_scans(nifti_export(tmp_path / "copy"), out).failures
    other = nifti_export(tmp_path / "b", FAT + 1, WATER + 1)
    for options in ({"dry_run": True}, {"series": ["none"]}, {}, {}):
        assert "--redo s01" in hqrf.import_scans(other, out, **options).failures["s01"]
    assert_dixon(out / "s01")
    hqrf.import_scans(other, out, redo=["s01"])
    assert not hqrf.import_scans(other, out, roles={"n1": "water", "n2": "fat"}).failures
    assert np.array_equal(volumes(out / "s01")["fat"], WATER + 1)


def test_days_count_from_the_first_study_of_any_export(tmp_path, out):
    first = save(tmp_path / "a", dixon(study="20240131"), dixon(patient="P2", study=""))
    hqrf.import_scans(first, out)
    hqrf.import_scans(save(tmp_path / "b", dixon(study="20240301"), dixon(patient="P2")), out)
    found = {
        r["case"]: (r["session"], r["days_since_first_study"]) for r in rows(out / "cases.csv")
    }
    assert found == {
        "P1": ("1", "0"),
        "P1_2": ("2", "30"),
        "P2": ("", ""),
        "P2_2": ("", ""),
    }


def test_stations_under_two_study_uids_are_named_and_can_be_joined(tmp_path, out, caplog):
    upper = dixon(affine=images.shifted([0, 0, 18]), first=3)
    for dataset in upper:
        dataset.StudyInstanceUID, dataset.StudyTime = "1.2.3", "101600.5"
    source = save(tmp_path / "export", dixon(), upper, dixon(study="20240201"))
    assert len(hqrf.import_scans(source, out).cases) == 3
    assert "P1 and P1_2. If they are stations" in caplog.text
    hqrf.import_scans(source, out, join_studies=True)
    stations = {row["case"]: row["stations"] for row in rows(out / "cases.csv")}
    assert stations == {"P1": "2", "P1_3": "1"}
    assert not contents(out / "P1_2") and contents(out / "replaced/P1_2")


def test_the_manifest_is_written_where_flock_fails(tmp_path, out, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", flock)
    hqrf.import_scans(save(tmp_path / "export", dixon()), out)
    assert len(rows(out / "cases.csv")) == 1


def test_a_pseudonymised_export_is_named_as_a_repeat(tmp_path, out, caplog):
    hqrf.import_scans(save(tmp_path / "a", dixon(), dixon(FAT + 1, patient="P2")), out)
    assert "one scan" not in caplog.text
    hqrf.import_scans(save(tmp_path / "b", dixon(patient="X9", study="19000101")), out)
    assert "one scan, as their images are the same: P1 and X9. Keep" in caplog.text


def test_new_uids_make_no_second_case(tmp_path, out):
    hqrf.import_scans(save(tmp_path / "a", slices := dixon()), out)
    for one in slices:
        one.StudyInstanceUID = "1.2.3"
    again = save(tmp_path / "b", slices)
    assert list(hqrf.import_scans(again, out).cases) == ["P1"]
    assert hqrf.import_scans(again, out).up_to_date == ("P1",)
    assert len(rows(out / "cases.csv")) == 1


@pytest.mark.parametrize("has_records", [True, False])
def test_a_cohort_keeps_its_dated_names_also_without_its_records(tmp_path, out, has_records):
    source = save(tmp_path / "export", dixon(), dixon(FAT + 1, study="20250601"))
    hqrf.import_scans(source, out)
    names = {"P1_2": "P1_20250601", "P1": "P1_20240131"}
    for new, old in names.items():
        (out / new).rename(out / old)
        (out / f".import/{new}.json").rename(out / f".import/{old}.json")
    for path in (out / "cases.csv", out / ".cases.csv.offered", *out.glob(".import/*.json")):
        name = r'(?<!"subject": ")(?<![^"\n])P1(_2)?(?=[,"/])|P1(_2)?(?=/)'
        path.write_text(re.sub(name, lambda found: names[found[0]], path.read_text()))
    if not has_records:
        shutil.rmtree(out / ".import")
        (out / ".cases.csv.offered").unlink()
        fat = out / "P1_20240131/fat.nii.gz"
        fat.write_bytes(gzip.compress(gzip.decompress(fat.read_bytes())))
    result = hqrf.import_scans(save(source, dixon(FAT + 2, study="20230101")), out)
    found = {row["case"]: row["subject"] for row in rows(out / "cases.csv")}
    assert found == dict.fromkeys(["P1", *names.values()], "P1") and not result.failures
    assert np.array_equal(volumes(out / "P1_20250601")["fat"], FAT + 1)


def test_a_name_that_an_earlier_release_left_in_a_description_is_cut(tmp_path, out):
    other = classic(Stack(tags={"SeriesDescription": "t2 Wu Li", "PatientName": "Wu^Li"}), 9)
    hqrf.import_scans(source := save(tmp_path / "export", dixon(), other), out)
    as_earlier_release(out, "P1", skipped=[["9", "t2 Wu Li", "", "has no role"]])
    assert hqrf.import_scans(source, out).up_to_date == ("P1",)
    assert rows(out / "skipped.csv")[0]["description"] == "t2 … …"

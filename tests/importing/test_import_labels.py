"""Labels in DICOM come in with their study."""

import sys

import numpy as np
import pytest

import hqrf
from hqrf.io.images.volumes import read_geometry, read_labels
from hqrf.study.cohorts.cases import read_cases
from tests.importing.test_import import contents, rows
from tests.importing.test_import_rerun import as_earlier_release
from tests.io import images
from tests.io.dicom import Stack, classic, dixon, save
from tests.io.dicom_labels import box, segmentation, structure_set
from tests.io.test_dicom_labels import BLOCK, MASKS, REGIONS, RING, SHAPE

FAT, WATER = np.random.default_rng(0).integers(100, 999, (2, *SHAPE))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "cohort"


@pytest.fixture
def source(tmp_path):
    return save(tmp_path / "export", dixon(FAT, WATER))


@pytest.fixture
def water():
    return dixon(FAT, WATER)[SHAPE[2] :]


def masks_in(manifest):
    case = read_cases(manifest).cases[0]
    if not case.labels:
        return {}
    labels = read_labels(case.labels, read_geometry(case.images[0]))
    return {name: labels.values == value for value, name in labels.names.items()}


def test_a_studys_labels_become_its_cases(source, out, water, caplog):
    block = structure_set(water, {"Jane Doe l/r": REGIONS["block"]}, StudyDate="20990101")
    save(source / "A", [block, segmentation(water, {"ring": RING})])
    assert "; labels of ring" in hqrf.import_scans(source, out, dry_run=True).cases["P1"]
    hqrf.import_scans(source, out)
    np.testing.assert_equal(masks_in(out / "cases.csv"), {"ring": RING, "… … l_r": BLOCK})
    hqrf.init(out, out / "config.yaml")
    assert rows(out / "skipped.csv") == [] and caplog.text == ""
    assert rows(out / "cases.csv")[0]["session"] == "1"


def test_labels_follow_their_station_into_the_joined_scan(source, out, water):
    upper = dixon(FAT[..., ::-1], WATER[..., ::-1], images.shifted([0, 0, 15]), first=3)
    save(
        source, upper, [segmentation(water, MASKS), structure_set(upper, {"ring": REGIONS["ring"]})]
    )
    found = masks_in(hqrf.import_scans(source, out).manifest_file)
    assert np.array_equal(found["ring"], np.dstack([RING[..., :5], RING]))
    assert np.array_equal(found["block"], np.dstack([BLOCK[..., :5], RING * False]))
    apart = hqrf.import_scans(source, out.parent / "apart", stations="apart")
    np.testing.assert_equal(masks_in(apart.manifest_file), {"ring": RING})


def test_labels_of_another_series_are_refused_on_every_run(source, out, caplog):
    t2 = classic(Stack(FAT, {"SeriesDescription": "t2"}), 9)
    save(source, t2, [segmentation(t2, MASKS)])
    for _ in range(2):
        caplog.clear()
        assert not masks_in(hqrf.import_scans(source, out).manifest_file)
        assert "P1/300: each holds labels, but they were drawn on another series" in caplog.text


@pytest.mark.parametrize(
    ("more", "cause", "skipped"),
    [
        ({"BODY": [(1, box((0, 12), (0, 9)))]}, "remove the overlap", "body"),
        ({"ring": REGIONS["block"]}, "draw 'ring' differently", "302"),
    ],
)
def test_labels_in_conflict_are_refused_until_one_is_skipped(
    source, out, water, more, cause, skipped
):
    save(source, [structure_set(water, REGIONS), structure_set(water, more, 302)])
    assert not masks_in(hqrf.import_scans(source, out).manifest_file)
    table = (out / "skipped.csv").read_text()
    assert cause in table and str(source) not in table
    hqrf.import_scans(source, out, roles={skipped: "skip"})
    np.testing.assert_equal(masks_in(out / "cases.csv"), MASKS)


def test_edits_stay_until_the_exports_labels_change(source, out, water):
    drawn = save(source / "drawn", [structure_set(water, REGIONS)]) / "IM0000"
    hqrf.import_scans(source, out)
    edit = images.save(out / "P1/dicom_labels/ring.nii.gz", RING[:, ::-1].astype("u1")).read_bytes()
    hqrf.import_scans(source, out, redo="P1")
    assert np.array_equal(masks_in(out / "cases.csv")["ring"], RING[:, ::-1])
    structure_set(water, {"ring": REGIONS["block"]}).save_as(drawn, enforce_file_format=True)
    hqrf.import_scans(source, out)
    np.testing.assert_equal(masks_in(out / "cases.csv"), {"ring": BLOCK})
    assert edit in contents(out / "replaced").values()


def test_labels_leave_with_the_images_that_they_were_drawn_on(source, out, water):
    save(source, dixon(FAT + 1, WATER, first=5, name="post"), [structure_set(water, REGIONS)])
    assert masks_in(hqrf.import_scans(source, out, series=["vibe*"]).manifest_file)
    assert not masks_in(hqrf.import_scans(source, out, series=["post*"]).manifest_file)
    assert (out / "replaced/P1/dicom_labels/ring.nii.gz").exists()


@pytest.mark.parametrize("is_earlier_release", [False, True])
def test_labels_that_could_not_be_read_come_with_the_next_run(
    source, out, water, monkeypatch, caplog, is_earlier_release
):
    save(source, [segmentation(water, MASKS)])
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "highdicom", None)
        assert not masks_in(hqrf.import_scans(source, out).manifest_file)
    assert "pip install highdicom" in caplog.text
    if is_earlier_release:
        as_earlier_release(out, "P1")
    np.testing.assert_equal(masks_in(hqrf.import_scans(source, out).manifest_file), MASKS)


@pytest.mark.parametrize(
    ("scans", "labels"),
    [
        ("{}/{}.nii", "{}/RS.1.2.3.dcm"),
        ("{}/{}.nii", "{}/RTSTRUCT/IM7"),
        ("{}_{}.nii", "{}_rtstruct.dcm"),
    ],
)
def test_init_finds_them_beside_the_images(tmp_path, water, scans, labels):
    for case in ("a", "b"):
        for role, values in (("fat", FAT), ("water", WATER)):
            images.save(tmp_path / scans.format(case, role), values.astype("i2"))
    (path := tmp_path / labels.format("a")).parent.mkdir(exist_ok=True)
    structure_set(water, REGIONS).save_as(path, enforce_file_format=True)
    hqrf.init(tmp_path, tmp_path / "config.yaml")
    np.testing.assert_equal(masks_in(tmp_path / "cases.csv"), MASKS)

"""Masks as a BIDS derivative, and what holds for every format."""

import json
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from click.testing import CliRunner

import hqrf
from hqrf.cli import commands
from hqrf.core.case import Case
from hqrf.exporting.bids import bids_entities
from tests.support.cohort import Cohort, two_cubes
from tests.support.legs import STORAGES, Visits, legs
from tests.support.two_models import change, contents


@pytest.fixture
def cohort(tmp_path):
    return Cohort(tmp_path).add("a", two_cubes()).add("b", two_cubes(1))


def to_bids(cohort, output="out", **options):
    return hqrf.convert(cohort.masks, cohort.manifest, cohort.root / output, to="bids", **options)


@pytest.mark.parametrize("storage", STORAGES)
def test_a_derivative_has_the_masks_on_their_scans_grids(tmp_path, storage):
    scan = legs(range(4))
    study = Visits(tmp_path, storage).add("p 1_pre", *scan, "p 1").add("post", *scan, "p 1")
    files = study.run(hqrf.convert, out := tmp_path / "out", to="bids").files
    image, sidecar = files["p 1_pre"]
    assert image == out / "sub-p1/ses-pre/anat/sub-p1_ses-pre_dseg.nii.gz"
    found, expected = nib.load(image), nib.load(tmp_path / "masks/post.nii")
    assert np.array_equal(found.dataobj, expected.dataobj)
    assert np.allclose(found.affine, expected.affine)
    assert json.loads(sidecar.read_text())["Case"] == "p 1_pre"
    assert (out / "participants.tsv").read_text() == "participant_id\nsub-p1\n"
    table = [line.split("\t")[:2] for line in (out / "dseg.tsv").read_text().splitlines()]
    assert table == [["index", "name"], ["1", "vastus"], ["2", "femur"], ["3", "biceps"]]
    description = json.loads((out / "dataset_description.json").read_text())
    assert description["DatasetType"] == "derivative"
    assert description["GeneratedBy"] == [{"Name": "hqrf", "Version": hqrf.__version__}]


def entities(*cases):
    listed = [Case(name, (), (), subject=subject) for name, subject in cases]
    return ["_".join(own) for own in bids_entities(listed).values()]


def test_names_become_labels():
    assert entities(("Müller_01", ""), ("sub-02", "")) == ["sub-Muller01", "sub-02"]
    visits = [("sub-01_ses-a", ""), ("sub-01_ses-b", ""), ("x", "")]
    assert entities(*visits) == ["sub-01_ses-a", "sub-01_ses-b", "sub-x_ses-1"]
    assert entities(("a", "042"), ("b", "42")) == ["sub-042_ses-a", "sub-042_ses-b"]


def test_names_that_would_merge_stay_apart():
    found = entities(*((name, "") for name in ("1.1", "11", "1_1", "患者", "病人", "a-b", "AB")))
    assert len({label.lower() for label in found}) == 7
    assert all(label[4:].isalnum() and label.isascii() for label in found)
    assert len(set(entities(("s_1.1", "s"), ("s_11", "s"), ("s", "s"), ("s1", "s")))) == 4


def test_what_is_rejected_is_left_out_and_a_rerun_loses_nothing(cohort):
    edited = change(to_bids(cohort).files["a"][0], lambda labels: labels // 2)
    qc = cohort.root / "qc.csv"
    qc.write_text("case,name,verdict,note\na,label_1,reject,\nb,,reject,\n")
    result = to_bids(cohort, qc=qc)
    image, sidecar = result.files["a"]
    assert np.array_equal(nib.load(image).dataobj, two_cubes() // 2 * 2)
    assert json.loads(sidecar.read_text())["LeftOut"] == ["label_1"]
    assert result.left_out == ("b",) and not (cohort.root / "out/sub-b").exists()
    assert "sub-b" not in (cohort.root / "out/participants.tsv").read_text()
    assert edited in contents(cohort.root / "replaced/out").values()


def test_the_mask_of_another_scan_is_refused(models, tmp_path):
    cases = shutil.copytree(models["a"].parents[1], tmp_path / "study") / "cases.csv"
    hqrf.predict(models["a"], cases, tmp_path / "masks")
    change(cases.parent / "s1/fat.nii.gz", lambda fat: fat[::-1])
    typed = ["convert", tmp_path / "masks", cases, "--to", "bids", "-o", tmp_path / "out"]
    assert CliRunner().invoke(commands, list(map(str, typed))).exit_code == 1
    assert (tmp_path / "out/participants.tsv").read_text().split()[1:] == [
        "sub-s0",
        "sub-s2",
        "sub-s3",
    ]


@pytest.mark.parametrize("output", [".", "masks", "0", "mine", "mine/notes.txt"])
def test_other_files_are_never_in_the_output(cohort, output):
    (cohort.root / "mine").mkdir()
    (cohort.root / "mine/notes.txt").write_text("mine")
    before = contents(cohort.root)
    with pytest.raises(hqrf.ConfigError, match=r"is an input|is in use"):
        to_bids(cohort, output)
    assert contents(cohort.root) == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"to": "dicom"}, "dicom-seg"),
        ({"to": "dicom-seg"}, "needs --source"),
        ({"to": "bids", "source": "export"}, "dicom-seg only"),
        ({"to": "dicom-seg", "source": "export"}, "pip install highdicom"),
    ],
)
def test_wrong_usage_is_refused(cohort, monkeypatch, options, cause):
    monkeypatch.setitem(sys.modules, "highdicom", None)
    with pytest.raises(hqrf.ConfigError, match=cause):
        hqrf.convert(cohort.masks, cohort.manifest, cohort.root / "out", **options)


@pytest.mark.parametrize(
    "sources",
    [
        "sub-a_ses-1_run-1 sub-a_ses-1_run-2 sub-b_ses-1_run-1",
        "sub-a_ses-pre sub-b_ses-pre",
        "sub-a+1_ce-gad sub-a+1 sub-a1",
    ],
)
def test_a_derivative_has_its_sources_entities(sources):
    cases = [
        Case(
            f"s{at}",
            tuple(Path(f"{source}_acq-{role}_T1w.nii") for role in ("fat", "water")),
            ("fat", "water"),
            subject=source.partition("_")[0],
        )
        for at, source in enumerate(sources.split())
    ]
    assert ["_".join(own) for own in bids_entities(cases).values()] == sources.split()


def test_no_date_of_a_cases_name_becomes_a_session():
    visits = [("P1_20250601", "P1"), ("P1_20240131", "P1"), ("P2", "P2"), ("P2_2", "P2")]
    assert entities(*visits) == ["sub-P1_ses-2", "sub-P1_ses-1", "sub-P2_ses-1", "sub-P2_ses-2"]
    stations = [(f"sub-a_ses-x_station{number}", "sub-a") for number in (1, 2)]
    assert entities(*stations) == ["sub-a_ses-x_chunk-1", "sub-a_ses-x_chunk-2"]

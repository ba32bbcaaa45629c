from dataclasses import replace

import pytest

from hqrf.core.classes import Classes
from hqrf.core.errors import DataError
from hqrf.core.flags import Flag
from hqrf.io.tables import write_json
from hqrf.study import case_records, run

RECORD = case_records.CaseRecord(
    "abc",
    {"=1+1": 0.75},
    (Flag("cut_off", "Müller <b>"),),
    {"mask": "1"},
    {"fat": "2"},
    "3",
    {7: "=1+1"},
    {"cut_off": ["=1+1"]},
)


def test_a_run_survives_its_file(tmp_path):
    classes = Classes.from_names({2: "bone", 10: "bone", 3: "background", 8222: "007"}, ignore=9)
    written = run.Run(("fat", "water"), classes, "f00d", {"refine": "none"})
    run.write_run(tmp_path, written)
    assert run.read_run(tmp_path) == written


def test_masks_from_elsewhere_have_no_run(tmp_path):
    assert run.read_run(tmp_path) is None


@pytest.mark.parametrize("text", ["{", "[]", "{}", '{"channels": [], "classes": {"x": "a"}}'])
def test_a_foreign_run_file_is_refused_by_name(tmp_path, text):
    (tmp_path / "run.json").write_text(text)
    with pytest.raises(DataError, match=r"run\.json"):
        run.read_run(tmp_path)


def test_a_case_record_is_written_read_and_removed(tmp_path):
    case_records.write_case_record(tmp_path, "007", RECORD)
    assert case_records.read_case_record(tmp_path, "007") == RECORD
    case_records.remove_case_record(tmp_path, "007")
    assert case_records.read_case_record(tmp_path, "007") is None


@pytest.mark.parametrize("text", ["", "3", '{"fingerprint": "a", "confidence": {"a": "b"}}'])
def test_a_damaged_case_record_counts_as_missing(tmp_path, text):
    case_records.write_case_record(tmp_path, "a", RECORD)
    (tmp_path / "records" / "a.json").write_text(text)
    assert case_records.read_case_record(tmp_path, "a") is None


@pytest.mark.parametrize(
    ("settings", "names", "classes", "trained_on"),
    [
        ({"refine": "none"}, ["bone", "disc"], {1: "bone", 2: "disc"}, None),
        ({"refine": "none"}, ["disc", "bone"], {1: "disc", 2: "bone"}, None),
        ({"folds": 2}, ["bone", "disc"], {1: "bone", 2: "disc"}, False),
    ],
)
def test_a_record_of_the_first_release_is_upgraded_and_outlasts_its_run(
    tmp_path, settings, names, classes, trained_on
):
    first = run.Run(("fat",), Classes.from_names({1: "bone", 2: "disc"}), "f00d", settings, "0.1.0")
    run.write_run(tmp_path, first)
    stored = {"fingerprint": "abc", "confidence": dict.fromkeys(names, 0.5), "flags": []}
    write_json(tmp_path / "records/a.json", stored)
    (mask := tmp_path / "a.nii.gz").write_bytes(b"a mask")
    record = case_records.read_case_record(tmp_path, "a")
    assert (record.model, record.classes, record.trained_on) == ("f00d", classes, trained_on)
    assert record.shows_no_edit("mask", mask) and not record.proves_unedited("mask", mask)

    case_records.detach_records(tmp_path, first)
    run.write_run(tmp_path, replace(first, model_hash="x", classes=Classes.from_names({1: "x"})))
    assert case_records.read_case_record(tmp_path, "a") == record


def test_masks_are_found_in_any_format(tmp_path):
    for name in ["a.nrrd", "a.nii.gz", "b.seg.nrrd", "c.MHA", "._d.nii.gz", "notes.txt"]:
        (tmp_path / name).touch()
    found = {case: paths[0].name for case, paths in run.find_masks(tmp_path).items()}
    assert [found.get(case) for case in "abcd"] == ["a.nii.gz", "b.seg.nrrd", "c.MHA", None]

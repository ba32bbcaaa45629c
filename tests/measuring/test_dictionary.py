"""The dictionary beside a table, the choice of columns, and tabs."""

import json

import pytest

import hqrf
from hqrf.io.images.hashing import file_hash
from hqrf.methods.model import read_model
from tests.support.cohort import Cohort, read_table, two_cubes
from tests.support.two_models import change, shorten


@pytest.fixture
def cohort(tmp_path):
    return Cohort(tmp_path).add("a", two_cubes()).add("b", two_cubes(1), split="test")


def run(cohort, name="t.csv", **options):
    return hqrf.measure(cohort.masks, cohort.manifest, cohort.root / name, **options)


def read(path):
    return json.loads(path.read_text("utf-8"))


@pytest.mark.parametrize("wide", [False, True])
def test_every_column_is_explained(cohort, wide):
    slices = cohort.root / "s.csv"
    result = run(
        cohort, wide=wide, split_sides=True, fatty_above=0.5, per_slice=slices, at=range(1, 3)
    )
    for table in (slices, result.table_file):
        entries = read(table.with_suffix(".json"))
        assert list(entries) == [*read_table(table)[0], "GeneratedBy"]
        assert all(entries[key]["Description"] for key in read_table(table)[0])
    prefix = "label_1_left_label_2_" if wide else ""
    assert entries[f"{prefix}contractile_area_mm2"]["Units"] == "mm^2"
    assert list(entries[f"{prefix}flags"]["Levels"]) == ["midline_uncertain"]
    assert ("side left, level label_2" in entries[f"{prefix}area_mm2"]["Description"]) == wide
    (made,) = entries["GeneratedBy"]
    assert (made["Version"], made["Models"]) == (hqrf.__version__, [])
    assert (made["Options"]["fatty_above"], made["Options"]["at"]) == (0.5, [1, 2])
    assert str(cohort.root) not in result.dictionary_file.read_text("utf-8")


def test_the_two_lean_volumes_name_each_other(cohort):
    entries = read(run(cohort, fatty_above=0.5).dictionary_file)
    assert "lean_tissue_ml" in entries["lean_volume_ml"]["Description"]
    assert "lean_volume_ml" in entries["lean_tissue_ml"]["Description"]


def test_the_model_is_named_with_its_error_of_volume(models, tmp_path):
    model, cases = models["a"], models["a"].parents[1] / "cases.csv"
    hqrf.predict(model, cases, tmp_path / "masks")
    table = hqrf.measure(tmp_path / "masks", cases, tmp_path / "t.csv")
    (found,) = read(table.dictionary_file)["GeneratedBy"][0]["Models"]
    assert (found["Hash"], found["Cases"]) == (file_hash(model), 4)
    forecast = read_model(model).origin["forecast"]
    errors = {name: own["MeanAbsolute"] for name, own in found["OutOfBagVolumeError"].items()}
    assert errors == {name: own["volume_error"] for name, own in forecast.items()}
    change(tmp_path / "masks/s0.nii.gz", shorten(2))  # so that its labels are measured instead
    table = hqrf.measure(tmp_path / "masks", cases, tmp_path / "t.csv", use_labels=True)
    assert read(table.dictionary_file)["GeneratedBy"][0]["Models"][0]["Cases"] == 3
    assert errors and None not in errors.values()


def test_chosen_figures_keep_their_keys_and_flags(cohort):
    (row, *_) = run(cohort, columns="fat_fraction_core, volume_ml", split_sides=True).rows
    assert list(row) == [
        "case",
        "label",
        "name",
        "side",
        "volume_ml",
        "fat_fraction_core",
        "flags",
        "source",
        "split",
    ]
    (row, _) = run(cohort, columns=["volume_ml"], wide=True).rows
    assert list(row) == [
        "case",
        "source",
        *(f"label_{n}_{c}" for n in (1, 2) for c in ("volume_ml", "flags")),
        "split",
    ]


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        ("volume", "Did you mean 'volume_ml'"),
        ("area_mm2", "needs --at"),
        ("lean_tissue_ml", "needs --fatty-above"),
    ],
)
def test_a_column_that_would_not_be_there_is_refused(cohort, column, cause):
    with pytest.raises(hqrf.ConfigError, match=cause):
        run(cohort, columns=column)


def test_a_tsv_has_tabs(cohort):
    with_commas, with_tabs = (
        run(cohort, name).table_file.read_text() for name in ("t.csv", "t.TSV")
    )
    assert with_tabs == with_commas.replace(",", "\t") and "\t" in with_tabs


@pytest.mark.parametrize("name", ["notes.csv", "masks/run.csv", "masks/summary.csv", "t.json"])
def test_the_dictionary_never_takes_another_files_place(cohort, name):
    (cohort.root / "notes.json").write_text('{"mine": 1}')
    assert run(cohort, name).dictionary_file == cohort.root / f"{name}.json"
    assert read(cohort.root / "notes.json") == {"mine": 1}


def test_a_second_run_replaces_the_dictionary(cohort):
    run(cohort)
    assert "side" in read(run(cohort, split_sides=True).table_file.with_suffix(".json"))
    assert not (cohort.root / "replaced").exists()


def test_labels_alone_are_measured_with_an_empty_folder_of_masks(models, tmp_path):
    cases, folder = models["a"].parents[1] / "cases.csv", tmp_path / "masks"
    with pytest.raises(hqrf.DataError, match="masks"):  # a mistyped folder would lose verdicts
        hqrf.measure(folder, cases, tmp_path / "t.csv", use_labels=True)
    folder.mkdir()
    rows = hqrf.measure(folder, cases, tmp_path / "t.csv", use_labels=True).rows
    assert {row["source"] for row in rows} == {"labels"}
    assert 343 in {row["voxels"] for row in rows}

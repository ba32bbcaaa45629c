"""Whose mask is it, and what may be replaced?"""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import hqrf
from hqrf.predicting import recording
from tests.support.cohort import read_table
from tests.support.faults import failing, killed_after
from tests.support.histories import amend_prediction
from tests.support.report_page import page_data
from tests.support.two_models import change, contents, erase, shorten
from tests.tiny import WITHOUT_ATLASES, write_case, write_task


@pytest.fixture
def folder(tmp_path, monkeypatch, models):
    write_task(tmp_path)
    monkeypatch.chdir(tmp_path)
    hqrf.predict(models["a"], "cases.csv", "masks", jobs=1)
    return tmp_path / "masks"


def predict(model, **options):
    return hqrf.predict(model, "cases.csv", "masks", jobs=1, **options)


def rows(**options):
    table = hqrf.measure("masks", "cases.csv", "table.csv", jobs=1, **options)
    return {(row["case"], row["name"]): row for row in table.rows}


@pytest.mark.parametrize(("model", "options"), [("b", {}), ("a", {"probabilities": True})])
@pytest.mark.parametrize("name", ["s1.nii.gz", "s1.nii", "s1.seg.nii"])
def test_a_correction_is_kept_and_named_until_it_is_set_aside(
    folder, models, caplog, model, options, name
):
    work = change(folder / "s1.nii.gz", erase(8), folder / name)
    result = predict(models[model], **options)
    assert (result.kept, result.masks["s1"].read_bytes()) == (("s1",), work)
    assert "Kept the masks of s1" in caplog.text
    assert rows()["s1", "cube"]["source"] == "edited"
    assert predict(models[model], overwrite=True).kept == ()
    assert contents(folder / "replaced") == {Path(name): work}
    assert rows()["s1", "cube"]["source"] == "model"


def test_a_correction_that_is_saved_during_the_prediction_is_kept(folder, models, monkeypatch):
    work, segment = [], recording.segment

    def slow(model, scan, refine):
        work.append(change(folder / f"{scan.name}.nii.gz", erase(8)))
        return segment(model, scan, refine)

    monkeypatch.setattr(recording, "segment", slow)
    assert [path.read_bytes() for path in predict(models["b"]).masks.values()] == work


def test_a_foreign_mask_is_kept_and_flagged(folder, models):
    (folder / "records/s0.json").unlink()
    shutil.rmtree(folder / "records/history/s0")
    work = change(Path("s0/labels.nii.gz"), erase(0), folder / "s0.nii.gz")
    assert predict(models["a"]).kept == ("s0",)
    row = rows()["s0", "cube"]
    assert (row["source"], row["flags"], row["voxels"]) == ("other", "foreign_mask", 343)
    assert (folder / "s0.nii.gz").read_bytes() == work


def test_each_mask_is_read_with_the_classes_of_its_own_model(folder, models, caplog):
    before = rows()
    predict(models["b"], shard="1/4")
    after = rows()
    assert "mixes models: the masks of s1, s2, s3" in caplog.text
    for key in (("s1", "cube"), ("s3", "fat bar")):
        assert after[key] == before[key] | {"label": 302 - before[key]["label"]}
    assert after["s0", "cube"]["fat_fraction_median"] < 0.2
    assert hqrf.evaluate("masks", "cases.csv", config="config.yaml").foreground_mean["dice"] > 0.9


def test_a_class_that_a_masks_model_lacks_gets_no_row(folder):
    run = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(run | {"classes": {2: "new"}, "model_hash": "x"}))
    found = rows()
    assert {name for _, name in found} == {"cube", "fat bar"}
    assert found["s0", "cube"]["fat_fraction_median"] < 0.2


def test_a_changed_scan_makes_its_mask_stale_in_every_command(folder):
    write_case(Path("s1").absolute(), seed=9)
    found = rows()
    assert (found["s1", "cube"]["flags"], found["s1", "cube"]["confidence"]) == ("stale", None)
    assert "stale" not in found["s0", "cube"]["flags"]
    assert "s1" in hqrf.report("masks", "cases.csv", pictures=0).flagged
    metrics = read_table(hqrf.evaluate("masks", "cases.csv").metrics_file)
    assert {row["case"] for row in metrics if "stale" in row["flags"]} == {"s1"}


def test_an_edited_class_loses_its_confidence_and_keeps_its_flags(folder):
    flags = [("unusual_volume", "cube"), ("unusual_volume", "fat bar"), ("fat_water_swap", "")]
    amend_prediction(folder, "s0", flags=tuple(hqrf.Flag(code, "", name) for code, name in flags))
    before = rows()["s0", "fat bar"]
    change(folder / "s0.nii.gz", shorten(2))
    cube, bar = (rows()["s0", name] for name in ("cube", "fat bar"))
    assert (cube["confidence"], cube["flags"]) == (None, "unusual_volume fat_water_swap")
    assert (bar["confidence"], bar["flags"]) == (before["confidence"], before["flags"])
    assert "unusual_volume" in bar["flags"]


def test_renamed_classes_keep_their_confidence(folder):
    Path("config.yaml").write_text(WITHOUT_ATLASES.replace("cube", "liver"))
    assert (
        rows(config="config.yaml")["s0", "liver"]["confidence"]
        == rows()["s0", "cube"]["confidence"]
        > 0
    )


def test_an_empty_file_is_redone(folder, models):
    before = contents(folder)
    (folder / "s2.nii.gz").write_bytes(b"")
    assert predict(models["a"]).skipped == ("s0", "s1", "s3")
    assert contents(folder) == before


def test_masks_of_the_first_release_are_set_aside_and_keep_their_classes(
    tmp_path, monkeypatch, models
):
    monkeypatch.chdir(
        shutil.copytree(Path(__file__).parents[1] / "fixtures/format-1/dixon", tmp_path / "old")
    )
    old, before = Path("masks/007.nii.gz").read_bytes(), rows()
    predict(models["a"], shard="1/2")
    assert contents(Path("masks/replaced"))[Path("007.nii.gz")] == old
    after = rows()
    for key in (key for key in before if key[0] == "windows"):
        assert after[key] | {"label": 0} == before[key] | {"label": 0}
    change(Path("windows/fat.nii.gz"), lambda fat: fat + 1)
    assert {row["flags"] for (case, _), row in rows().items() if case == "windows"} == {"stale"}


@pytest.mark.parametrize("after", [0, 3, 4])
def test_a_full_disk_stops_the_batch_and_removes_nothing(folder, models, after, caplog):
    before = {name: mask for name, mask in contents(folder).items() if name.suffix == ".gz"}
    with failing("fsync", after), pytest.raises(hqrf.MachineError, match="No space left"):
        predict(models["b"])
    assert before.items() <= contents(folder).items()
    assert "ERROR" not in caplog.text
    assert not predict(models["b"]).failures


@pytest.mark.parametrize("starved", [{"s1"}, {"s0", "s1", "s2", "s3"}])
def test_a_lack_of_memory_removes_nothing_and_stops_the_batch_if_it_lasts(
    folder, models, monkeypatch, caplog, starved
):
    def capped(model, scan, refine, segment=recording.segment):
        return np.empty(2**58, np.uint8) if scan.name in starved else segment(model, scan, refine)

    before = contents(folder)
    monkeypatch.setattr(recording, "segment", capped)
    if len(starved) == 1:
        assert list(predict(models["b"]).failures) == ["s1"]
    else:
        with pytest.raises(hqrf.MachineError, match="not enough memory"):
            predict(models["b"])
        assert "ERROR" not in caplog.text
    assert all(
        (folder / f"{s}.nii.gz").read_bytes() == before[Path(f"{s}.nii.gz")] for s in starved
    )


@pytest.mark.parametrize(
    "name",
    [
        "config.yaml",
        "cases.csv",
        "s0/labels.nii.gz",
        "s3/fat.nii.gz",
        "masks/s1.nii.gz",
        "masks/run.json",
    ],
)
@pytest.mark.parametrize("option", ["output", "per_slice"])
def test_no_table_may_be_an_input(folder, name, option):
    before = contents(folder.parent)
    with pytest.raises(hqrf.ConfigError, match="is an input"):
        hqrf.measure(
            "masks",
            "cases.csv",
            config="config.yaml",
            split="train",
            **{"output": "t.csv", option: name},
        )
    assert contents(folder.parent) == before


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("masks/metrics.csv", lambda cases, _: hqrf.evaluate("masks", cases)),
        ("masks/report.html", lambda cases, _: hqrf.report("masks", cases)),
        ("masks/failures.csv", lambda cases, model: hqrf.predict(model, cases, "masks")),
        ("run/trials.csv", lambda *_: hqrf.tune("config.yaml")),
        ("run/model.pkl", lambda *_: hqrf.train("config.yaml")),
        ("run/crossval/folds.csv", lambda *_: hqrf.crossval("config.yaml")),
    ],
)
def test_no_fixed_name_may_be_the_list_of_cases(folder, models, name, command):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(
        Path("cases.csv")
        .read_text()
        .replace(",s", f",{folder.parent}/s")
        .replace(f"{folder.parent}/split", "split")
    )
    Path("config.yaml").write_text(WITHOUT_ATLASES.replace("cases.csv", name))
    with pytest.raises(hqrf.ConfigError, match="is an input"):
        command(name, models["a"])


def test_foreign_results_are_set_aside_and_our_own_are_replaced(folder, models, caplog):
    foreign = {
        Path(n): b'{"mean": {}}'
        for n in ("summary.json", "metrics.csv", "report.html", "labels_itksnap.txt", "t.csv")
    }
    for name, content in foreign.items():
        (folder / name).write_bytes(content)
    for model in "bab":
        predict(models[model])
        hqrf.evaluate("masks", "cases.csv")
        hqrf.report("masks", "cases.csv", pictures=0)
        hqrf.measure("masks", "cases.csv", "masks/t.csv")
    assert contents(folder / "replaced") == foreign
    assert "The earlier summary.json is now" in caplog.text


def test_a_single_mask_sets_another_aside_and_never_an_earlier_one_over(folder, models):
    images = {name: f"s0/{name}.nii.gz" for name in ("fat", "water")}
    hqrf.predict(models["a"], images, "one.nii.gz")
    works = []
    for slices in (7, 8):
        works.append(change(Path("one.nii.gz"), erase(slices)))
        for _ in range(2):
            hqrf.predict(models["a"], images, "one.nii.gz")
    assert contents(Path("replaced")) == {
        Path("one.nii.gz"): works[0],
        Path("one.2.nii.gz"): works[1],
    }


def test_a_cut_that_the_model_cannot_judge_is_shown(folder):
    amend_prediction(folder, "s0", checks_off={"cut_off": ["cube"]})
    change(folder / "s0.nii.gz", lambda labels: np.roll(labels, -6, axis=0))
    row = rows()["s0", "cube"]
    assert (row["touches_border"], row["flags"]) == (True, "cut_off_unchecked")
    page = hqrf.report("masks", "cases.csv", pictures=0).report_file
    assert page_data(page)["checksOff"] == ["cut_off: cube"]
    (case,) = (case for case in page_data(page)["cases"] if case["name"] == "s0")
    assert (case["atEdge"], case["source"]) == (["cube"], "edited")


def test_an_input_in_another_format_is_never_taken_for_a_mask_to_set_aside(folder, models):
    change(Path("s0/labels.nii.gz"), erase(0), folder / "s0.nii")
    Path("cases.csv").write_text(
        Path("cases.csv").read_text().replace("s0/labels.nii.gz", "masks/s0.nii")
    )
    with pytest.raises(hqrf.ConfigError, match="is an input"):
        predict(models["a"], overwrite=True)


def test_an_emptied_cell_removes_no_mask(folder, models):
    Path("cases.csv").write_text(Path("cases.csv").read_text().replace("s1/fat.nii.gz", ""))
    assert "earlier mask is kept" in predict(models["a"]).failures["s1"]


def test_a_correction_that_comes_back_after_a_renumbering_keeps_its_classes(folder, models):
    work = change(folder / "s1.nii.gz", erase(8))
    before = rows()["s1", "cube"]
    for _ in range(2):
        predict(models["b"], overwrite=True)
    (folder / "s1.nii.gz").write_bytes(work)
    assert rows()["s1", "cube"] == before | {"label": 300}


def test_a_table_with_a_changed_cell_is_set_aside_on_any_file_system(folder, monkeypatch):
    for name in ("getxattr", "setxattr"):
        monkeypatch.delattr(os, name, raising=False)
    rows()
    noted = Path("table.csv").read_bytes().replace(b"model", b"moved", 1)
    Path("table.csv").write_bytes(noted)
    rows(), rows(erode_mm=2)
    assert contents(Path("replaced")) == {Path("table.csv"): noted}


@pytest.mark.parametrize("changes", range(8, 24, 2))
def test_an_edit_after_a_job_died_is_read_with_the_classes_of_its_own_model(
    folder, models, changes
):
    with killed_after(changes):
        predict(models["b"], shard="1/4")
    change(folder / "s0.nii.gz", erase(8))
    row = rows()["s0", "cube"]
    assert (row["source"], row["flags"]) == ("edited", "") and row["fat_fraction_median"] < 0.2

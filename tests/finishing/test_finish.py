"""`finish` on a folder: whose work a mask is, and that none of it is lost."""

import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from click.testing import CliRunner

import hqrf
from hqrf.cli import commands
from hqrf.finishing import work
from hqrf.methods.model import read_model
from hqrf.study.adopted import AdoptedFolder
from tests.support import blocks
from tests.support.faults import killed_after
from tests.support.two_models import change, contents
from tests.tiny import tiny_images, write_task

TRUTH = np.asarray(tiny_images(3)["labels"].dataobj)
BAR = 300


def widen(*slices, rows=2):
    """An edit that adds rows to the fat bar in these axial slices."""

    def edit(labels):
        x, y, _ = np.nonzero(TRUTH == BAR)
        labels[x.min() : x.max() + 1, y.min() : y.max() + 1 + rows, slices] = BAR
        return labels

    return edit


def voxels(path):
    return np.asarray(nib.load(path).dataobj)


class Study:
    def __init__(self, root):
        self.config, self.cases, self.masks = root / "config.yaml", root / "cases.csv", root / "m"
        self.mask = self.masks / "s3.nii.gz"

    def finish(self, **options):
        return hqrf.finish(self.masks, self.cases, jobs=1, **options)

    def drawn(self, **options):
        """The numbers of the fat bar's drawn slices, after finishing."""
        advice = self.finish(**options).advice["s3"]
        return [one.number for one in advice.drawn["fat bar"]]

    def rows(self, **options):
        table = hqrf.measure(
            self.masks, self.cases, self.cases.with_name("t.csv"), split="test", **options
        )
        return {row["name"]: row for row in table.rows}

    def draw_alone(self, slices=(4, 7, 10, 13)):
        shutil.rmtree(self.masks)
        self.masks.mkdir()
        sparse = np.where(np.isin(np.arange(18), slices), TRUTH, 0).astype("i2")
        nib.save(nib.Nifti1Image(sparse, tiny_images(3)["labels"].affine), self.mask)


@pytest.fixture(scope="module")
def predicted(models, tmp_path_factory):
    study = Study(write_task(tmp_path_factory.mktemp("study")).parent)
    study.cases.write_text(study.cases.read_text().replace("s3/labels.nii.gz", ""))
    hqrf.predict(models["a"], study.cases, study.masks, jobs=1)
    return study.cases.parent


@pytest.fixture
def study(predicted, tmp_path):
    return Study(shutil.copytree(predicted, tmp_path / "study"))


def test_a_correction_is_kept_spread_and_recorded_and_a_rerun_changes_nothing(study, models):
    model_mask, saved = voxels(study.mask), change(study.mask, widen(5, 9, 13))
    given, result = voxels(study.mask), study.finish()
    assert (list(result.masks), result.undrawn) == (["s3"], ("s0", "s1", "s2"))
    assert (study.masks / "replaced/s3.nii.gz").read_bytes() == saved
    found = voxels(study.mask)
    assert np.array_equal(found[..., [5, 9, 13]], given[..., [5, 9, 13]])
    assert np.array_equal(found == 2, model_mask == 2)
    assert (found[..., 7] == BAR).sum() > (model_mask[..., 7] == BAR).sum() + 6
    assert [one.number for one in result.advice["s3"].drawn["fat bar"]] == [5, 9, 13]

    before, again = contents(study.masks), study.finish(model=models["a"])
    assert again.skipped == ("s3",) and again.advice == result.advice
    assert contents(study.masks) == before


def test_a_finished_mask_is_known_to_the_other_commands(study, models):
    change(study.mask, widen(5, 9, 13))
    study.finish()
    finished = change(study.mask, np.float32)
    assert hqrf.predict(models["b"], study.cases, study.masks).kept == ("s3",)
    assert study.mask.read_bytes() == finished
    rows = study.rows()
    assert rows["fat bar"]["source"] == "finished"
    assert rows["fat bar"]["confidence"] is None and rows["cube"]["confidence"] > 0
    page = hqrf.report(study.masks, study.cases, split="test").report_file
    assert '"drawn":[[],[],[5,9,13]]' in page.read_text()

    change(
        study.mask, lambda labels: widen(7, rows=4)(labels).astype("i2")
    )  # with the first model's values
    assert study.drawn() == [5, 7, 9, 13]
    assert study.rows()["fat bar"]["voxels"] == (voxels(study.mask) == BAR).sum()


@pytest.mark.parametrize("editor_reloads", [True, False])
def test_only_new_slices_count_as_drawn_in_later_rounds(study, editor_reloads):
    in_editor = change(study.mask, widen(5, 13))
    for slices in ([5, 13], [5, 9, 13]):
        assert study.drawn() == slices
        if not editor_reloads:
            study.mask.write_bytes(in_editor)
        in_editor = change(study.mask, widen(9 if len(slices) == 2 else 11, rows=2 * len(slices)))
    assert study.rows()["cube"]["source"] == "edited"
    assert study.drawn() == [5, 9, 11, 13]
    assert study.drawn(slices=[7], case="S3") == [5, 7, 9, 11, 13]
    assert len(list((study.masks / "replaced").iterdir())) == 3


def test_overwriting_starts_the_record_afresh(study, models):
    change(study.mask, widen(5, 9, 13))
    study.finish()
    hqrf.predict(models["a"], study.cases, study.masks, overwrite=True)
    assert study.rows()["cube"]["source"] == "model" and not study.finish().masks
    change(study.mask, widen(6, 12))
    assert study.drawn() == [6, 12]


def test_training_learns_from_a_finished_mask_but_is_not_scored_against_it(study, caplog):
    study.cases.write_text(study.cases.read_text().replace("test", "train"))
    change(study.mask, widen(5, 9, 13))
    study.finish()
    assert hqrf.adopt(study.masks, study.cases).finished == ("s3",)
    (adoption,) = AdoptedFolder(study.cases.with_name("adopted")).copies.values()
    assert (adoption.kind, len(adoption.model_structures)) == ("finished", 2)
    model = hqrf.train(study.config, jobs=1)
    origin = read_model(model).origin
    dice = np.array(origin["out_of_bag"]["dice"], float)
    assert np.isnan(dice[-1]).all() and (dice[:-1] > 0).all()
    assert "completed the labels from some drawn slices" in hqrf.inspect(model, methods=True)


def test_a_correction_that_was_adopted_as_it_stood_is_finished_only_by_name(study):
    change(study.mask, widen(5, 9))
    hqrf.adopt(study.masks, study.cases)
    assert not study.finish().masks and study.drawn(case="s3") == [5, 9]


def test_slices_alone_become_labels_and_survive_the_first_model(study, models):
    study.draw_alone()
    assert list(study.finish().advice["s3"].drawn) == ["label_2", "label_300"]
    found = voxels(study.mask)
    assert np.count_nonzero(found != TRUTH) < 0.2 * np.count_nonzero(TRUTH)
    assert study.rows()["label_2"]["source"] == "finished" and study.finish().skipped == ("s3",)
    assert hqrf.predict(models["a"], study.cases, study.masks).kept == ("s3",)
    assert study.rows()["fat bar"]["voxels"] == (found == BAR).sum()
    assert hqrf.adopt(study.masks, study.cases).finished == ("s3",)


def test_a_model_supplies_what_slices_alone_leave_open(study, models):
    study.draw_alone([7])
    assert "only one slice" in study.finish().failures["s3"]
    assert not study.finish(model=models["a"], config=study.config).failures
    assert np.count_nonzero(voxels(study.mask) != TRUTH) < 0.2 * np.count_nonzero(TRUTH)
    assert study.finish(model=models["a"], config=study.config).skipped == ("s3",)


def test_a_segmentation_from_slicer_keeps_its_names(tmp_path):
    cases, sparse = blocks.write_cases(tmp_path), blocks.blocks(muscle=2, marrow=1)
    sparse[..., np.arange(12) % 2 == 0] = 0
    path = blocks.save_segments(tmp_path / "masks/a.seg.nrrd", sparse, {1: "marrow", 2: "muscle"})
    saved = path.read_bytes()
    assert not hqrf.finish(tmp_path / "masks", cases).failures
    assert (tmp_path / "masks/replaced/a.seg.nrrd").read_bytes() == saved and not path.exists()
    row = blocks.measure(tmp_path)["a", "muscle"]
    assert row["source"] == "finished" and row["voxels"] == pytest.approx(216, rel=0.2)


def test_a_second_round_that_slicer_saves_beside_the_finished_mask_is_the_next(study):
    change(study.mask, widen(5, 13))
    study.finish()
    path = study.masks / "s3.seg.nrrd"
    drawn = np.select(
        [(labels := widen(9, rows=4)(voxels(study.mask))) == BAR, labels == 2], [1, 2]
    )
    image = sitk.ReadImage(
        blocks.save_segments(path, drawn.astype("u1"), {1: "fat bar", 2: "cube"})
    )
    image.SetSpacing((2, 2, 2))
    sitk.WriteImage(image, path)
    assert study.rows()["fat bar"]["source"] == "edited"
    assert study.drawn() == [5, 9, 13] and not path.exists()
    assert np.array_equal(voxels(study.mask)[..., 9], labels[..., 9])


def test_the_other_cases_of_a_large_manifest_are_looked_at_once(study, monkeypatch):
    others = "".join(f"x{n},x{n}/fat.nii.gz,x{n}/water.nii.gz,,\n" for n in range(200))
    study.cases.write_text(study.cases.read_text() + others)
    for case in ("s2", "s3"):
        change(study.masks / f"{case}.nii.gz", widen(5, 13))
    asked, stat = [], os.stat
    monkeypatch.setattr(os, "stat", lambda path, **k: asked.append(str(path)) or stat(path, **k))
    assert len(study.finish().masks) == 2
    assert sum(path.endswith("x7/fat.nii.gz") for path in asked) == 1


def test_a_whole_mask_from_elsewhere_is_left_alone(study, caplog):
    study.draw_alone(range(18))
    before = contents(study.masks)
    assert study.finish(case="s3").undrawn == ("s3",) and contents(study.masks) == before
    assert "Nothing is drawn in s3" in caplog.text


def test_a_released_folder_needs_its_model_or_the_slices(tmp_path):
    study = shutil.copytree(Path(__file__).parents[1] / "fixtures/format-2/dixon", tmp_path / "s")
    masks, cases = study / "masks", study / "cases.csv"
    path = masks / "007.nii.gz"
    index = int(np.median(np.nonzero(voxels(path))[2]))

    def erase(labels):
        labels[: len(labels) // 2, :, index] = 0
        return labels

    change(path, erase)
    assert "--model" in hqrf.finish(masks, cases, case="007").failures["007"]
    advice = hqrf.finish(masks, cases, case="007", model=study / "cascade.pkl").advice["007"]
    assert {one.number for own in advice.drawn.values() for one in own} == {index}


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda root: (root / "m/s2.nii.gz").write_text("half a file"), "s2.nii.gz"),
        (lambda root: shutil.copy(root / "s1/fat.nii.gz", root / "s2"), "scan has changed"),
        (lambda root: change(root / "m/s2.nii.gz", lambda x: np.where(x, x, 7)), "label value 7"),
        (
            lambda root: (root / "cases.csv").write_text(
                (root / "cases.csv").read_text().replace("s2/labels.nii.gz", "m/s2.nii.gz")
            ),
            "the list of cases names",
        ),
    ],
)
def test_a_bad_case_fails_alone_and_is_not_touched(study, spoil, cause):
    for path in (study.mask, bad := study.masks / "s2.nii.gz"):
        change(path, widen(5, 9))
    spoil(study.cases.parent)
    saved, result = bad.read_bytes(), study.finish()
    assert list(result.masks) == ["s3"] and cause in result.failures["s2"]
    assert bad.read_bytes() == saved


def test_a_config_that_would_merge_classes_is_refused(study):
    change(study.mask, widen(5, 9))
    study.config.write_text("data: cases.csv\noutput: run\nclasses: {2: all, 300: all}")
    assert "keeps the model's classes" in study.finish(config=study.config).failures["s3"]


def test_a_damaged_record_is_named(study):
    change(study.mask, widen(5, 9))
    study.finish()
    (study.masks / "records/history/s3/0003/events.json").write_text("[{}]")
    assert "events.json is damaged" in study.finish().failures["s3"]


def test_a_correction_that_is_saved_meanwhile_is_not_replaced(study, monkeypatch):
    complete, saved = work.complete, []

    def slow(*arguments):
        saved.append(change(study.mask, widen(13)))
        return complete(*arguments)

    change(study.mask, widen(5, 9))
    monkeypatch.setattr(work, "complete", slow)
    assert "Run this again" in study.finish().failures["s3"]
    assert [study.mask.read_bytes()] == saved


@pytest.mark.parametrize("changes", range(2, 15, 2))
def test_a_job_that_dies_at_any_point_is_completed_by_the_next(study, changes):
    saved = change(study.mask, widen(5, 9, 13))
    with killed_after(changes):
        study.finish()
    is_replaced = study.mask.read_bytes() != saved
    assert study.rows()["cube"]["source"] == ("finished" if is_replaced else "edited")
    assert study.drawn() == [5, 9, 13]
    assert (study.masks / "replaced/s3.nii.gz").read_bytes() == saved


def test_the_command_says_what_to_draw_next(study):
    def run(*more):
        return CliRunner().invoke(commands, ["finish", str(study.masks), str(study.cases), *more])

    change(study.mask, widen(5, 13))
    said = run().stdout
    assert "Set aside on axial slice 5: fat bar changed in part" in said
    assert said.splitlines()[-2].split() == ["fat", "bar", "2", "none", "-"]
    result = run("--slices", "axial:5,7, 9,13")
    first, _, row = result.stdout.splitlines()
    assert result.exit_code == 0 and first.startswith("s3: draw axial slice ")
    assert row.split()[:4] == ["fat", "bar", "4", "axial:5,7,9,13"] and row.endswith("%")
    assert "as in 3,8,13" in run("--slices", "3-8").stderr
    assert "Did you mean 'axial'" in run("--slices", "axal:3").stderr
    assert run("--slices", "99").exit_code == 1

"""What the other commands make of drawn and finished masks."""

import shutil

import numpy as np
import pytest

import hqrf
from hqrf.finishing import batch
from hqrf.methods.model import read_model
from hqrf.training.fitting import training_job
from hqrf.training.prepare import preparing
from tests.finishing.test_finish import BAR, TRUTH, predicted, study, voxels, widen
from tests.finishing.test_finish_images import LEGS
from tests.support import blocks
from tests.support.cohort import Cohort, read_table, save
from tests.support.histories import amend_prediction
from tests.support.two_models import change

__all__ = ["predicted", "study"]


def redraw(*slices):
    """An edit that moves the whole outline of the fat bar in these axial slices."""

    def edit(labels):
        labels[..., slices] = np.where(TRUTH == BAR, 0, TRUTH)[..., slices]
        labels[..., slices] += np.roll(BAR * (TRUTH == BAR), 1, axis=1)[..., slices].astype(
            labels.dtype
        )
        return labels

    return edit


def test_flags_stay_and_no_error_is_stated_until_slices_are_confirmed(study):
    amend_prediction(study.masks, "s3", flags=(hqrf.Flag("unusual_volume", "", "fat bar"),))
    change(study.mask, widen(5, 9))
    study.finish()
    row = study.rows()["fat bar"]
    assert (row["flags"], row["likely_volume_error"]) == ("unusual_volume", None)
    stated = study.finish(slices=[5, 9, 13]).advice["s3"].volume_errors["fat bar"]
    rows = study.rows()
    assert (rows["fat bar"]["flags"], rows["fat bar"]["likely_volume_error"]) == ("", stated)
    assert rows["cube"]["likely_volume_error"] is None
    change(study.mask, widen(7, rows=4))
    assert study.rows()["fat bar"]["likely_volume_error"] is None


def test_out_of_bag_scores_count_only_the_confirmed_slices(study):
    study.cases.write_text(study.cases.read_text().replace("test", "train"))
    change(study.mask, redraw(5, 9))
    assert [one.number for one in study.finish().advice["s3"].confirmed["fat bar"]] == [5, 9]
    hqrf.adopt(study.masks, study.cases)
    scores = read_model(hqrf.train(study.config, jobs=1)).origin["out_of_bag"]
    # The bar is six rows wide, and was drawn one row off.
    assert scores["dice"][-1] == [None, pytest.approx(5 / 6, abs=0.02)]
    assert scores["volume_error"][-1] == [None, None]


def test_what_finish_added_stays_away_even_if_most_of_it_is_cleared(study):
    change(study.mask, widen(4, 13))
    given = voxels(study.mask)
    study.finish()
    cleared = np.isin(np.arange(18), range(7, 18))
    change(study.mask, lambda labels: np.where(cleared, given, labels))
    study.finish()
    assert np.array_equal(voxels(study.mask)[..., cleared], given[..., cleared])


def test_a_sparse_drawing_has_no_number_and_is_not_adopted_until_it_is_finished(study, caplog):
    study.draw_alone()
    row = study.rows()["label_300"]
    assert np.isnan(row["volume_ml"]) and row["flags"] == "unfinished"
    assert "hqrf finish" in caplog.text
    assert "hqrf finish" in hqrf.adopt(study.masks, study.cases).passed_over["s3"]
    study.finish()
    assert study.rows()["label_300"]["voxels"] == pytest.approx(432, rel=0.2)


def test_a_class_that_is_drawn_nowhere_has_no_volume_and_is_not_learned(study):
    study.draw_alone()
    change(study.mask, lambda labels: labels * (labels == BAR))
    study.finish(config=study.config)
    rows = study.rows(config=study.config)
    assert list(rows) == ["fat bar"] and rows["fat bar"]["volume_ml"] > 0
    assert hqrf.adopt(study.masks, study.cases, config=study.config).labelled == {"s3": "fat bar"}


def test_undrawn_slices_may_hold_the_configs_ignored_value(study):
    study.draw_alone()
    change(study.mask, lambda labels: np.where(labels.any(axis=(0, 1)), labels, 99).astype("i2"))
    study.config.write_text(study.config.read_text() + "ignore: 99\n")
    assert not study.finish(config=study.config).failures
    assert np.count_nonzero(voxels(study.mask) != TRUTH) < 0.2 * np.count_nonzero(TRUTH)


def test_named_slices_need_a_case_if_several_are_corrected(study):
    for case in ("s2", "s3"):
        change(study.masks / f"{case}.nii.gz", widen(5, 9))
    with pytest.raises(hqrf.ConfigError, match="any of s2, s3"):
        study.finish(slices=[7])


def test_strokes_make_a_mask_only_when_they_are_asked_for(study):
    study.draw_alone()
    line = middle_rows(TRUTH)
    change(study.mask, lambda labels: (TRUTH * line).astype("i2"))
    assert "--strokes" in study.finish().failures["s3"]
    assert not study.finish(strokes=True).failures
    assert study.rows()["label_300"]["voxels"] == pytest.approx(432, rel=0.3)
    assert study.finish().skipped == study.finish(strokes=True).skipped == ("s3",)


def test_training_knows_which_voxels_were_stroked_after_the_masks_are_gone(study):
    study.draw_alone()
    study.cases.write_text(study.cases.read_text().replace(",test", ",train"))
    strokes = TRUTH * middle_rows(TRUTH)
    change(study.mask, lambda _: strokes.astype("i2"))
    study.finish(strokes=True)
    assert "s3" in hqrf.adopt(study.masks, study.cases, config=study.config).finished
    shutil.rmtree(study.masks)
    with training_job(study.config, 1, None) as job, preparing(*job) as prepared:
        (stroked,) = (one for one in prepared.data.examples if one.drawn)
        assert stroked.name == "s3"
        assert not stroked.confirmed  # strokes are no sample on which to score a model
        masks = [stroked.cache.load(name) for _, name in stroked.drawn]
    assert len(masks) == 2 and all(np.array_equal(mask, strokes > 0) for mask in masks)


def middle_rows(labels):
    """The middle row of each class, on every third slice."""
    rows = [int(np.median(np.nonzero(labels == value)[0])) for value in (2, BAR)]
    return np.isin(np.arange(len(labels)), rows)[:, None, None] & (np.arange(18) % 3 == 1)


def test_a_new_model_reads_the_channels_as_the_first_did(study, models, monkeypatch):
    swapped = {"fat": "water", "water": "fat"}
    hqrf.predict(models["a"], study.cases, study.masks, channel=swapped, overwrite=True, jobs=1)
    change(study.mask, redraw(5, 9))
    seen, segment = [], batch.segment
    monkeypatch.setattr(
        batch, "segment", lambda m, scan, r: seen.append(scan) or segment(m, scan, r)
    )
    study.finish(model=models["b"], case="s3")
    assert np.array_equal(seen[0].channels[0], voxels(study.cases.parent / "s3/water.nii.gz"))


def test_a_leg_that_is_not_labelled_has_no_number(tmp_path):
    right = LEGS.labels * (np.arange(112) > 55)[:, None, None]
    for name, volume in {"fat": LEGS.fat, "water": LEGS.water, "labels": right}.items():
        blocks.save(tmp_path / f"{name}.nii", volume, LEGS.affine)
    blocks.save(tmp_path / "masks/a.nii", LEGS.labels, LEGS.affine)
    (tmp_path / "cases.csv").write_text("case,fat,water,labels\na,fat.nii,water.nii,labels.nii")
    places = tmp_path / "masks", tmp_path / "cases.csv", tmp_path / "t.csv"
    left, other = hqrf.measure(*places, use_labels=True, split_sides=True).rows[:2]
    assert np.isnan(left["volume_ml"]) and left["flags"] == "limb_not_labelled"
    assert other["voxels"] == (right == 1).sum() and not other["flags"]
    assert np.isnan(hqrf.measure(*places, use_labels=True).rows[0]["volume_ml"])
    assert hqrf.measure(*places).rows[0]["voxels"] == (LEGS.labels == 1).sum()


def test_a_slice_has_the_files_own_number_everywhere(tmp_path):
    """The files are stored from the head."""
    affine = np.diag([2.0, 2, -5, 1])
    drawing = blocks.blocks() * np.isin(np.arange(12), [2, 4, 7]).astype(np.uint8)
    for name, volume in {"water": blocks.water(), "masks/a": drawing}.items():
        blocks.save(tmp_path / f"{name}.nii", volume, affine)
    (cases := tmp_path / "cases.csv").write_text("case,water\na,water.nii")
    advice = hqrf.finish(tmp_path / "masks", cases).advice["a"]
    assert list(map(str, advice.drawn["label_1"])) == [f"axial slice {n}" for n in (2, 4, 7)]
    table = hqrf.measure(
        tmp_path / "masks", cases, tmp_path / "t.csv", per_slice=tmp_path / "s.csv"
    )
    numbers = {int(row["slice"]) for row in read_table(table.slices_file) if row["label"] == "1"}
    filled = (voxels(tmp_path / "masks/a.nii.gz") == 1).any(axis=(0, 1))
    assert numbers == set(np.flatnonzero(filled)) != set(np.flatnonzero(filled[::-1]))


def scribble(study, slices):
    study.draw_alone()
    is_scribbled = middle_rows(TRUTH) & np.isin(np.arange(18), slices)
    change(study.mask, lambda _: (TRUTH * is_scribbled).astype("i2"))


def assert_unfinished(study):
    for row in study.rows().values():
        assert np.isnan(row["volume_ml"]) and "unfinished" in row["flags"]


def test_bare_scribbles_have_no_volume(study):
    study.draw_alone()
    x, y, z = np.indices(TRUTH.shape)
    change(study.mask, lambda _: (TRUTH * (np.where(z % 2, x, y) % 5 == 0)).astype("i2"))
    assert_unfinished(study)


def test_one_scribbled_slice_is_labelled_but_gives_no_volume(study):
    scribble(study, [7])
    assert not study.finish(strokes=True).failures
    assert np.mean((voxels(study.mask) == TRUTH)[..., 7][TRUTH[..., 7] > 0]) > 0.8
    assert_unfinished(study)


def test_strokes_correct_another_programs_mask_once_that_is_kept(tmp_path):
    truth = np.zeros((48, 48, 6), np.uint8)
    truth[8:40, 8:40, 1:5] = 1
    noise = np.random.default_rng(0).uniform(0, 20, (2, *truth.shape)).astype(np.float32)
    images = {"fat": 400 - 300.0 * truth + noise[0], "water": 100 + 600.0 * truth + noise[1]}
    cohort = Cohort(tmp_path).add("a", truth * (np.arange(48) < 30)[:, None], images=images)
    first = hqrf.finish(cohort.masks, cohort.manifest, strokes=True, jobs=1)
    assert first.undrawn == ("a",) and "Draw your strokes" in first.notices[0].text
    stroked = voxels(path := cohort.masks / "a.nii.gz").copy()
    stroked[12:36, 35, 2] = 1
    save(path, stroked)
    assert hqrf.finish(cohort.masks, cohort.manifest, strokes=True, jobs=1).masks
    assert voxels(path)[8:40, 30:40, 2].mean() > 0.8


def test_restoring_an_edit_undoes_the_options_with_which_it_was_finished(study):
    change(study.mask, widen(5, 9, 13))
    assert study.drawn(slices=[5, 7, 9, 13]) == [5, 7, 9, 13]
    assert "finished without --strokes" in study.finish(strokes=True).notices[0].text
    hqrf.history(study.masks, "s3", restore=2)
    assert study.drawn() == [5, 9, 13]


def test_no_error_is_stated_for_a_mask_that_strokes_have_improved(study):
    change(study.mask, widen(5, 9, 13))
    study.finish(strokes=True)
    assert study.finish(slices=[5, 9, 13]).advice["s3"].volume_errors == {}


def test_named_slices_that_only_cross_the_drawing_are_refused(study):
    study.draw_alone()
    assert "the drawn ones are axial" in study.finish(slices={"coronal": [6, 9]}).failures["s3"]

"""Labels as people have them: some classes, some slices, a file for each structure, and wrong."""

import math

import nibabel as nib
import numpy as np
import pytest

import hqrf
from hqrf.core.arrays import IGNORE
from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.errors import InputError
from hqrf.imaging.slices import ignore_empty_slices
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import read_geometry, read_labels
from hqrf.methods.model import read_model
from hqrf.study.drawn import Drawing, labelled_cell
from hqrf.training.label_checks import outlier_cases
from tests.io.dicom import dixon, save as save_dicom
from tests.support import blocks
from tests.support.cohort import Cohort, read_table, two_cubes
from tests.support.two_models import change
from tests.tiny import CONFIG, WITHOUT_ATLASES, write_task

VALUES = {"cube": 2, "fat bar": 300}
GOOD = {"cascade": 0.9, "paper": 0.75}  # with full labels, they reach 1.00 and 0.77


def add_column(manifest, name, cells):
    lines = manifest.read_text().splitlines()
    cells = [name, *cells, *[""] * len(lines)]
    manifest.write_text("\n".join(f'{line},"{c}"' for line, c in zip(lines, cells, strict=False)))


def keep_only(folder, drawn):
    """Leave each of the first cases one class, or all, and say so in the manifest."""
    for number, name in enumerate(drawn):
        if name:
            change(folder / f"s{number}/labels.nii.gz", lambda a, v=VALUES[name]: a * (a == v))
    add_column(folder / "cases.csv", "labelled", drawn)


def keep_slices(path, slices, axis=2):
    def edit(labels):
        kept = np.zeros_like(labels)
        np.moveaxis(kept, axis, 0)[slices] = np.moveaxis(labels, axis, 0)[slices]
        return kept

    change(path, edit)


def dice_on_test(config):
    folder = config.parent
    hqrf.predict(hqrf.train(config, jobs=1), folder / "cases.csv", folder / "masks", split="test")
    found = hqrf.evaluate(folder / "masks", folder / "cases.csv", split="test", jobs=1)
    return {name: scores["dice"] for name, scores in found.mean.items()}


def warnings_of(config):
    found = hqrf.check(config, jobs=1)
    assert not found.problems
    return "\n".join(found.warnings)


@pytest.mark.parametrize("method", ["cascade", "paper"])
def test_a_class_that_was_not_drawn_is_not_learned_as_background(tmp_path, method):
    config = write_task(tmp_path, n_train=5)
    config.write_text(f"{CONFIG}method: {method}\n")
    keep_only(tmp_path, ["", "", "fat bar", "fat bar", "fat bar"])
    assert not warnings_of(config)
    dice = dice_on_test(config)
    assert min(dice.values()) > GOOD[method]
    out_of_bag = read_model(tmp_path / "run/model.pkl").origin["out_of_bag_dice"]
    assert out_of_bag.get("cube", 1) > 0.9  # its two subjects are in different folds
    manifest = tmp_path / "cases.csv"
    manifest.write_text(manifest.read_text().replace("labelled", "note"))
    assert "few training cases have cube (2 of 5)" in warnings_of(config)
    # The cascade's atlases still find much of it.
    assert dice_on_test(config)["cube"] < (dice["cube"] - 0.1 if method == "cascade" else 0.5)


def test_no_case_needs_all_classes_and_only_what_was_drawn_is_scored(tmp_path):
    config = write_task(tmp_path, n_train=6, n_test=0, config=WITHOUT_ATLASES)
    keep_only(tmp_path, ["cube", "fat bar"] * 3)
    found = hqrf.crossval(config, folds=6, jobs=1)
    assert math.isnan(found.evaluation.per_case["s1"]["cube"]["dice"])
    assert all(found.mean[name]["dice"].mean > 0.8 for name in VALUES)
    assert [found.agreement[name]["volume_ml"].cases for name in VALUES] == [3, 3]
    origin = read_model(hqrf.train(config, jobs=1)).origin
    assert [row[0] is None for row in origin["out_of_bag"]["dice"]] == [False, True] * 3
    assert min(origin["out_of_bag_dice"].values()) > 0.8


@pytest.mark.parametrize(
    ("method", "cells", "message"),
    [
        ("paper", ["cube", "fat bar", "cube"], "all classes drawn"),
        ("cascade", ["cube", "cube", "cube"], "no training case lists 'fat bar'"),
        ("cascade", ["cube", "", "cube"], "fat bar is drawn in one subject only"),
        ("cascade", ["cube", "fat bra", ""], "'fat bra', which is no class. Did you mean"),
    ],
)
def test_partial_labels_that_cannot_serve_are_refused(tmp_path, method, cells, message):
    config = write_task(tmp_path)
    config.write_text(f"{CONFIG}method: {method}\n")
    add_column(tmp_path / "cases.csv", "labelled", cells)
    assert message in "".join(hqrf.check(config, jobs=1).problems)
    for command in (hqrf.train, hqrf.crossval):
        with pytest.raises(hqrf.DataError, match=message):
            command(config, jobs=1)


@pytest.mark.parametrize(
    "cell", ["fat bar; L1, L2", "Fat_Bar|l1, l2", "300 7", "label_300, 7", "fat-bar+7"]
)
def test_ways_to_list_classes(tmp_path, cell):
    classes = Classes.from_names({1: "a;b", 7: "L1, L2", 300: "fat bar"})
    cells = {"a": cell, "b": "All", "c": labelled_cell(frozenset([1, 2]), classes)}
    cases = [Case(name, (), (), tmp_path / "x.nii", labelled=own) for name, own in cells.items()]
    assert Drawing.of(cases, classes).undrawn == {"a": {1}, "c": {3}}


@pytest.mark.parametrize(
    ("cells", "is_scored"),
    [(["1", "1;2"], False), (["1", ""], True), (["yes", "no"], True), (["Ana", "Bo"], True)],
)
def test_evaluate_tells_classes_from_notes_by_the_whole_manifest(tmp_path, cells, is_scored):
    cohort = Cohort(tmp_path).add("a", two_cubes(), two_cubes() % 2, split="test")
    add_column(cohort.add("b", two_cubes(), two_cubes()).manifest, "labelled", cells)
    found = hqrf.evaluate(cohort.masks, cohort.manifest, split="test", jobs=1)
    first, second = read_table(found.metrics_file)
    assert (first["dice"], first["flags"]) == ("1.0", "")
    assert (second["dice"], second["flags"]) == (("0.0", "") if is_scored else ("", "not_labelled"))
    assert found.foreground_mean["dice"] == (0.5 if is_scored else 1)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(
    ("are_spaced", "known"), [(False, [6, 9, 12]), (True, [0, 1, 2, 3, 6, 9, 12, 15, 16])]
)
def test_which_slices_count_as_drawn(axis, are_spaced, known):
    labels = np.zeros((17, 17, 17), np.uint8)
    slices = np.moveaxis(labels, axis, 0)
    slices[6:13:3, 4:9, 4:9] = 1
    ignore_empty_slices(labels, are_spaced=are_spaced)
    assert np.flatnonzero((slices != IGNORE).any(axis=(1, 2))).tolist() == known


def test_a_class_that_was_not_drawn_does_not_make_a_slice_drawn():
    labels = two_cubes()
    labels[:, :, 3::2] *= labels[:, :, 3::2] == 2
    labels = Drawing({"a": frozenset([2])}, "some").apply(Case("a", (), ()), labels)
    assert np.flatnonzero((labels != IGNORE).any(axis=(0, 1))).tolist() == [2, 4]


@pytest.mark.parametrize(("method", "slices"), [("cascade", "spaced"), ("paper", "some")])
def test_every_third_slice_is_enough(tmp_path, method, slices):
    config = write_task(tmp_path)
    for number in range(3):
        keep_slices(tmp_path / f"s{number}/labels.nii.gz", np.s_[number::3])
    assert "set 'drawn_slices'" in hqrf.check(config).problems[0]
    with pytest.raises(InputError, match=r"s0, s1.* seem drawn on some slices only"):
        hqrf.train(config)
    config.write_text(f"{CONFIG}drawn_slices: all\n")
    assert not hqrf.check(config).problems
    config.write_text(f"{CONFIG}method: {method}\ndrawn_slices: {slices}\n")
    assert not warnings_of(config)
    assert min(dice_on_test(config).values()) > GOOD[method]


def test_evaluate_scores_the_drawn_slices_but_takes_no_volume_from_them(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes(), two_cubes()).add("b", two_cubes(), two_cubes())
    keep_slices(tmp_path / "0/labels.nii.gz", np.s_[::2])
    for config, dice, flag in [
        (None, 2 / 3, "sparse_labels"),
        (cohort.config("drawn_slices: some"), 1, "some_slices"),
    ]:
        found = hqrf.evaluate(cohort.masks, cohort.manifest, config=config, jobs=1)
        assert found.per_case["a"]["label_1"]["dice"] == pytest.approx(dice)
        assert [row["flags"] for row in read_table(found.metrics_file)] == [flag, flag, "", ""]
        assert [one.cases for one in found.agreement["label_1"].values()] == [1, 2, 2]


def save_structures(folder, **masks):
    for name, mask in masks.items():
        blocks.save(folder / f"{name}.nii.gz", mask.astype(np.uint8))
    return folder


def test_folders_of_structures_train_the_same_model_as_label_files(tmp_path, models):
    config = write_task(tmp_path, config=WITHOUT_ATLASES)
    manifest = tmp_path / "cases.csv"
    manifest.write_text(manifest.read_text().replace("labels.nii.gz", "total"))
    for path in tmp_path.glob("s*/labels.nii.gz"):
        path.with_name("total").mkdir()
        for name, value in {"Fat_Bar": 300, "cube": 2, "aorta": -1}.items():
            change(path, lambda a, v=value: np.uint8(a == v), path.parent / f"total/{name}.nii")
    assert not hqrf.check(config, jobs=1).problems
    found = read_model(hqrf.train(config, jobs=1)).origin
    assert found["out_of_bag"] == read_model(models["a"]).origin["out_of_bag"]


def test_a_structure_without_a_file_was_not_drawn_and_an_empty_one_is_absent(tmp_path):
    muscle, marrow = blocks.blocks() == 1, blocks.blocks() == 2
    save_structures(tmp_path / "a", muscle=muscle)
    save_structures(tmp_path / "b", muscle=muscle, marrow=marrow * 0)
    cases = blocks.write_cases(tmp_path, {"a": "a", "b": "b"})
    for case in "ab":
        save_structures(tmp_path / "masks" / case, marrow=marrow, muscle=muscle)
    found = hqrf.evaluate(tmp_path / "masks", cases, jobs=1).per_case
    assert math.isnan(found["a"]["marrow"]["dice"]) and found["b"]["marrow"]["dice"] == 0
    assert found["a"]["muscle"]["dice"] == 1


def test_folders_of_structures_are_measured_by_name(tmp_path):
    blocks.write_cases(tmp_path)
    muscle, marrow = blocks.blocks() == 1, blocks.blocks() == 2
    save_structures(tmp_path / "masks/a", muscle=255 * muscle, marrow=marrow, aorta=muscle * 0)
    turned = nib.Nifti1Image(np.uint8(muscle), blocks.AFFINE).as_reoriented(
        [[2, -1], [0, 1], [1, 1]]
    )
    (tmp_path / "masks/b/segmentations").mkdir(parents=True)
    nib.save(turned, tmp_path / "masks/b/segmentations/muscle.nii")
    rows = blocks.measure(tmp_path, jobs=1)
    for key, figures in {"a": (4.32, 0.1), "b": (4.32, 0.1)}.items():
        row = rows[key, "muscle"]
        assert (row["volume_ml"], row["fat_fraction_mean"]) == pytest.approx(figures)
    assert rows["a", "marrow"]["volume_ml"] == pytest.approx(1.28)
    assert rows.get(("b", "marrow"), {}).get("volume_ml") != 0


def test_structures_may_overlap_only_a_little(tmp_path):
    muscle, marrow = blocks.blocks() == 1, blocks.blocks() == 2
    muscle[12, 10, 5] = True
    found = read_labels(save_structures(tmp_path, a=marrow, b=muscle))
    assert np.bincount(found.values.ravel())[1:].tolist() == [64, 216]
    assert {doubt.code for doubt in found.doubts} == {"overlapping_masks"}
    with pytest.raises(hqrf.DataError, match="share 64 voxels"):
        read_labels(save_structures(tmp_path, b=muscle | marrow))
    with pytest.raises(hqrf.DataError, match="several label values"):
        read_labels(save_structures(tmp_path, b=blocks.blocks()))


def test_a_correction_beside_a_structures_file_is_not_passed_over(tmp_path):
    blocks.save(save_structures(tmp_path, a=blocks.blocks() == 1) / "a.nii", blocks.blocks() % 2)
    with pytest.raises(hqrf.DataError, match=r"both a\.nii and a\.nii\.gz"):
        read_labels(tmp_path)


def test_renaming_a_structure_changes_the_labels(tmp_path):
    before = file_hash(save_structures(tmp_path, a=blocks.blocks() == 1))
    (tmp_path / "a.nii.gz").rename(tmp_path / "b.nii.gz")
    assert file_hash(tmp_path) != before


def test_a_mask_among_dicom_files_does_not_make_them_structures(tmp_path):
    save_dicom(tmp_path, [d for d in dixon() if d.SeriesNumber == 1])
    shape = read_geometry(tmp_path).shape
    assert read_geometry(save_structures(tmp_path, roi=blocks.blocks())).shape == shape


def sided(tmp_path, names, exchanged):
    """Three cases with value 1 on the left, each stored in another order."""
    labels = np.zeros((16, 12, 10), np.uint8)
    labels[2:6, 4:8, 3:7], labels[10:14, 4:8, 3:7] = 1, 2
    cohort = Cohort(tmp_path)
    orders = [[0, 1], [1, 1], [2, 1]], [[0, -1], [1, -1], [2, 1]], [[2, -1], [0, 1], [1, -1]]
    for number, (case, order) in enumerate(zip("abc", orders, strict=True)):
        cohort.add(case, None, labels[::-1] if case in exchanged else labels)
        for path in (tmp_path / str(number)).iterdir():
            nib.save(nib.load(path).as_reoriented(order), path)
    return warnings_of(cohort.config(f"classes: {{1: {names[0]}, 2: {names[1]}}}"))


@pytest.mark.parametrize(
    ("names", "exchanged", "words"),
    [
        (("kidney_left", "kidney_right"), "", ""),
        (("kidney_left", "kidney_right"), "b", "exchanged in b:"),
        (("L psoas", "R psoas"), "ac", "exchanged in a, c:"),
        (("one", "other"), "c", "exchanged in c:"),
        (("one", "other"), "abc", ""),
    ],
)
def test_exchanged_sides(tmp_path, names, exchanged, words):
    found = sided(tmp_path, names, exchanged)
    assert words in found if words else "exchanged" not in found


def test_a_forgotten_structure_and_empty_labels(tmp_path):
    config = write_task(tmp_path, n_train=4)
    change(tmp_path / "s1/labels.nii.gz", lambda labels: labels * (labels != 2))
    change(tmp_path / "s2/labels.nii.gz", lambda labels: labels * 0)
    found = warnings_of(config)
    assert "value 2, but not s1. If cube was" in found and "labels of s2 are empty" in found


def test_only_a_case_far_under_the_others_is_a_misfit():
    dice = np.array([[0.9, 0.5], [0.88, 0.2], [0.3, 0.8], [0.91, np.nan], [0.8, 0.35]])
    (found,) = outlier_cases("abcde", ["liver", "pancreas"], dice).items()
    assert found[0] == "c" and "liver 0.30 against 0.89." in found[1]


def test_a_case_that_the_others_cannot_match_is_named_until_it_is_mended(tmp_path, caplog):
    config = write_task(tmp_path, n_train=5, n_test=0)
    right = (path := tmp_path / "s3/labels.nii.gz").read_bytes()
    change(path, lambda labels: np.roll(labels, 6, axis=1))
    hqrf.train(config, jobs=1)
    for text in (caplog.text, (tmp_path / "run/train.log").read_text(), warnings_of(config)):
        assert text.count("unusually low") == text.count("s3 has an unusually low") == 1
    path.write_bytes(right)
    assert not warnings_of(config)

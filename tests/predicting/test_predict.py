import csv
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest

import hqrf
from hqrf.core.errors import ConfigError, DataError
from hqrf.predicting import recording as module
from tests.tiny import AFFINE, WITHOUT_ATLASES, tiny_images, write_case, write_task

ALL = ("s0", "s1", "s2", "s3")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return hqrf.train(write_task(tmp_path_factory.mktemp("task"), config=WITHOUT_ATLASES), jobs=1)


@pytest.fixture
def predict(model, tmp_path):
    write_task(tmp_path)

    def run(output="masks", model=model, **options):
        return hqrf.predict(model, tmp_path / "cases.csv", tmp_path / output, jobs=1, **options)

    return run


def voxels(path):
    return np.asarray(nib.load(path).dataobj)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*")}


def failed(folder):
    with (folder / "failures.csv").open() as file:
        return {row["case"]: row["error"] for row in csv.DictReader(file)}


def test_masks_have_the_training_values_and_tables_to_name_them(predict, tmp_path):
    result = predict(split="test")
    assert result.masks == {"s3": tmp_path / "masks/s3.nii.gz"}
    mask = voxels(result.masks["s3"])
    assert np.unique(mask).tolist() == [0, 2, 300]
    assert np.mean(mask == voxels(tmp_path / "s3/labels.nii.gz")) > 0.98
    run = json.loads((tmp_path / "masks/run.json").read_text())
    assert (run["channels"], run["classes"]["300"]) == (["fat", "water"], "fat bar")
    snap = (tmp_path / "masks/labels_itksnap.txt").read_text().splitlines()[-1]
    assert snap.startswith("300 ") and snap.endswith(' 1 1 1 "fat bar"')
    assert "\n300 fat_bar " in (tmp_path / "masks/labels_slicer.ctbl").read_text()


def test_a_rerun_does_only_what_is_missing_or_out_of_date(predict, tmp_path):
    predict()
    before = contents(tmp_path / "masks")
    (tmp_path / "s2/fat.nii.gz").touch()
    assert predict().skipped == ALL
    assert predict(overwrite=True).skipped == ()
    assert contents(tmp_path / "masks") == before

    (tmp_path / "masks/s0.nii.gz").unlink()
    write_case(tmp_path / "s1", seed=9)
    assert predict().skipped == ("s2", "s3")
    predict(refine="none", split="test")
    assert predict(refine="graph", split="test").skipped == ()


def test_another_model_makes_masks_out_of_date(predict, tmp_path, caplog):
    predict()
    (tmp_path / "config.yaml").write_text(WITHOUT_ATLASES + "seed: 1")
    other = hqrf.train(tmp_path / "config.yaml", jobs=1)
    assert predict(model=other, split="train").skipped == ()
    assert "masks from another model or setting: s3" in caplog.text
    assert predict(model=other).skipped == ("s0", "s1", "s2")


def test_bad_cases_are_listed_and_lose_only_outdated_masks(predict, tmp_path):
    predict()
    clean = contents(tmp_path / "masks")
    (tmp_path / "s0/fat.nii.gz").write_bytes(b"broken")
    (tmp_path / "s2/water.nii.gz").unlink()
    result = predict()
    assert (list(result.failures), list(result.masks)) == (["s0", "s2"], ["s1", "s3"])
    assert failed(tmp_path / "masks") == result.failures
    assert sorted(path.name[:2] for path in tmp_path.glob("masks/*.gz")) == ["s1", "s2", "s3"]
    assert "earlier mask is kept" in result.failures["s2"]

    write_task(tmp_path)
    assert not predict().failures
    assert contents(tmp_path / "masks") == clean


def test_an_unforeseen_error_fails_one_case_only(predict, monkeypatch):
    def fails_once(model, scan, refine, segment=module.segment):
        if scan.name == "s1":
            raise FloatingPointError("overflow")
        return segment(model, scan, refine)

    monkeypatch.setattr(module, "segment", fails_once)
    result = predict()
    assert list(result.masks) == ["s0", "s2", "s3"]
    assert "FloatingPointError" in result.failures["s1"]


def test_a_case_struck_from_the_list_no_longer_counts_as_failed(predict, tmp_path):
    (tmp_path / "s3/fat.nii.gz").unlink()
    assert list(predict().failures) == ["s3"]
    write_task(tmp_path, n_test=0)
    predict()
    assert not (tmp_path / "masks/failures.csv").exists()


@pytest.mark.parametrize("first", [0, 1])
def test_shards_at_once_equal_one_job(predict, tmp_path, first):
    (tmp_path / "s0/fat.nii.gz").unlink()
    (tmp_path / "s1/fat.nii.gz").unlink()
    predict("whole")
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda i: predict(shard=f"{i}/3"), range(first, first + 3)))
    assert sorted(name for one in results for name in (*one.masks, *one.failures)) == list(ALL)
    assert contents(tmp_path / "masks") == contents(tmp_path / "whole")


def test_probabilities_and_uncertainty(predict, tmp_path):
    predict(split="test")
    assert predict(split="test", probabilities=True).skipped == ()
    probabilities = voxels(tmp_path / "masks/probabilities/s3.nii.gz")
    assert (probabilities.shape, probabilities.dtype) == ((24, 20, 18, 3), np.float32)
    assert np.allclose(probabilities.sum(axis=3), 1, atol=1e-3)
    uncertainty = voxels(tmp_path / "masks/uncertainty/s3.nii.gz")
    assert np.allclose(uncertainty, 1 - probabilities.max(axis=3), atol=1e-6)

    write_case(tmp_path / "s3", seed=9)
    predict(split="test")
    assert not list(tmp_path.glob("masks/*/*.nii.gz"))


def test_inputs_and_other_peoples_masks_are_kept(predict, model, tmp_path):
    drawn = tmp_path / "drawn/s0.nii.gz"
    drawn.parent.mkdir()
    drawn.write_bytes(b"a day's work")
    with pytest.raises(ConfigError, match="not written by hqrf"):
        predict("drawn")
    (tmp_path / "s0/labels.nii.gz").unlink()
    (tmp_path / "s0/labels.nii.gz").symlink_to(drawn)
    with pytest.raises(ConfigError, match="is an input"):
        predict("drawn", overwrite=True)
    assert drawn.read_bytes() == b"a day's work"
    images = {name: tmp_path / f"s1/{name}.nii.gz" for name in ("fat", "water")}
    with pytest.raises(ConfigError, match="is an input"):
        hqrf.predict(model, images, tmp_path / "s0/../s1/fat.nii.gz")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shard": "3/2"}, "I/N"),
        ({"shard": "0/0"}, "I/N"),
        ({"refine": "grahp"}, "Did you mean 'graph'"),
        ({"split": "tset"}, "Did you mean 'test'"),
        ({"output": "mask.nii.gz"}, "must be a folder"),
    ],
)
def test_wrong_usage_writes_nothing(predict, tmp_path, options, cause):
    with pytest.raises(ConfigError, match=cause):
        predict(**options)
    assert not list(tmp_path.glob("mask*"))


def test_one_scan_equals_its_mask_in_a_batch(predict, model, tmp_path):
    images = {name: tmp_path / f"s3/{name}.nii.gz" for name in ("water", "fat")}
    hqrf.predict(model, images, tmp_path / "one.nii.gz", probabilities=True, jobs=1)
    assert (tmp_path / "one.nii.gz").read_bytes() == predict(split="test").masks["s3"].read_bytes()
    assert (tmp_path / "one_uncertainty.nii.gz").exists()
    with pytest.raises(ConfigError, match="no image is given for the channel 'water'"):
        hqrf.predict(model, {"fat": images["fat"]}, tmp_path / "two.nii.gz")
    with pytest.raises(DataError, match="No such file"):
        hqrf.predict(model, images | {"fat": tmp_path / "gone.nii"}, tmp_path / "two.nii.gz")


def test_exchanged_fat_and_water_are_flagged(predict, tmp_path):
    images = tiny_images(3)
    nib.save(images["fat"], tmp_path / "s3/water.nii.gz")
    nib.save(images["water"], tmp_path / "s3/fat.nii.gz")
    for _ in ("computed", "read back"):
        assert "fat_water_swap" in [flag.code for flag in predict(split="test").flags["s3"]]


def test_tasks_travel_without_the_model(predict, monkeypatch):
    def each_pickled(task, cases, *_):
        assert len(pickle.dumps(task)) < 2000
        yield from map(pickle.loads(pickle.dumps(task)), pickle.loads(pickle.dumps(cases)))

    monkeypatch.setattr("hqrf.core.batch.each", each_pickled)
    assert tuple(predict().masks) == ALL


def scan_images(change=lambda image: image):
    return {name: change(image) for name, image in tiny_images(3).items() if name != "labels"}


def test_a_model_segments_images_in_memory(predict, model):
    segmenter = hqrf.load_model(model)
    assert (segmenter.channels, segmenter.classes) == (
        ("fat", "water"),
        {2: "cube", 300: "fat bar"},
    )
    labels = segmenter.segment(scan_images(), jobs=1)
    assert np.array_equal(labels.dataobj, voxels(predict(split="test").masks["s3"]))


def test_orientation_and_scale_change_nothing(model):
    segmenter = hqrf.load_model(model)
    plain = segmenter.segment(scan_images(), jobs=1)
    for turn in ([[0, -1], [1, -1], [2, 1]], [[2, 1], [0, -1], [1, -1]]):
        turned = segmenter.segment(
            scan_images(lambda image, t=turn: image.as_reoriented(np.array(t)))
        )
        assert np.array_equal(turned.dataobj, plain.as_reoriented(np.array(turn)).dataobj)
    for factor in (1e-9, 3.7, 1e9):
        scaled = scan_images(lambda image, f=factor: nib.Nifti1Image(image.get_fdata() * f, AFFINE))
        assert np.array_equal(segmenter.segment(scaled, jobs=1).dataobj, plain.dataobj)


@pytest.mark.parametrize("cut", [np.s_[:, :, ::2], np.s_[:, :, 8:9], np.s_[4:6, 4:6, 4:7]])
def test_other_voxel_sizes_slices_and_scraps_come_back_on_their_own_grid(model, cut):
    images = scan_images(lambda image: image.slicer[cut])
    labels = hqrf.load_model(model).segment(images, jobs=1)
    assert labels.shape == images["fat"].shape
    assert np.array_equal(labels.affine, images["fat"].affine)

"""What a Python user sees."""

import copy
import dataclasses
import pickle
import shutil
import subprocess
import sys
import typing

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

import hqrf
from tests.support.cohort import fat_fractions, two_cubes
from tests.tiny import AFFINE, tiny_images, write_task


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    return hqrf.train(write_task(tmp_path_factory.mktemp("task")), jobs=1)


@pytest.fixture(scope="module")
def found(model_file):
    return hqrf.load_model(model_file).segment(tiny_images(3))


def own_types(hint):
    if getattr(hint, "__module__", "").startswith("hqrf") and isinstance(hint, type):
        yield hint
        if dataclasses.is_dataclass(hint):
            for field in typing.get_type_hints(hint).values():
                yield from own_types(field)
    for argument in typing.get_args(hint):
        yield from own_types(argument)


def test_every_returned_type_is_exported():
    functions = [getattr(hqrf, name) for name in hqrf.__all__ if name[0].islower()]
    hints = [typing.get_type_hints(f)["return"] for f in (*functions, hqrf.Segmenter.segment)]
    returned = {kind for hint in hints for kind in own_types(hint)}
    assert len(returned) > 12
    assert all(getattr(hqrf, kind.__name__) is kind for kind in returned)


def test_a_segmentation_says_what_predict_says(model_file, found, tmp_path):
    cases = model_file.parents[1] / "cases.csv"
    result = hqrf.predict(model_file, cases, tmp_path, split="test", probabilities=True)
    rows = hqrf.measure(tmp_path, cases, tmp_path / "table.csv", split="test").rows
    images = {name: tiny_images(3)[name] for name in ("fat", "water")}
    assert [
        {"case": "s3", **row, "source": "model", "split": "test"}
        for row in hqrf.measure_images(found, images)
    ] == list(rows)
    assert found.flags == result.flags["s3"]
    written = nib.load(tmp_path / "probabilities/s3.nii.gz")
    np.testing.assert_array_equal(found.probabilities().dataobj, written.dataobj)


def test_exchanged_channels_are_flagged_and_announced(model_file, caplog):
    images = tiny_images(3)
    found = hqrf.load_model(model_file).segment({"fat": images["water"], "water": images["fat"]})
    assert found.flags[0].code == "fat_water_swap"
    assert found.flags[0].message in caplog.text


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("name", ["mask.nii.gz", "mask.img"])
def test_a_segmentation_is_still_a_nibabel_image(model_file, kind, name, tmp_path):
    images = {key: kind(image.dataobj, AFFINE) for key, image in tiny_images(3).items()}
    found = hqrf.load_model(model_file).segment(images)
    assert isinstance(found, kind) and isinstance(found, hqrf.Segmentation)
    nib.save(found, tmp_path / name)
    np.testing.assert_array_equal(nib.load(tmp_path / name).dataobj, found.labels)
    assert set(np.unique(found.get_fdata())) == {0, *found.classes}
    assert type(found.slicer[:5]) is kind


def test_a_copy_keeps_the_confidence(found):
    for again in (copy.deepcopy(found), pickle.loads(pickle.dumps(found))):
        assert again.confidence == found.confidence


def test_a_loaded_model_predicts_without_its_file(model_file, tmp_path):
    cases, moved = model_file.parents[1] / "cases.csv", tmp_path / "model.pkl"
    model = hqrf.load_model(shutil.copy(model_file, moved))
    moved.unlink()
    assert len(hqrf.predict(model, cases, tmp_path / "masks").masks) == 4
    assert len(hqrf.predict(model_file, cases, tmp_path / "masks").skipped) == 4


def test_images_in_memory_are_measured():
    def image(array):
        return nib.Nifti1Image(array, AFFINE)

    scan = {"fat": image(fat_fractions()), "water": image(1 - fat_fractions())}
    first, second = hqrf.measure_images(image(two_cubes()), scan, classes={1: "a", 2: "b"})
    assert (first["volume_ml"], first["fat_fraction_mean"]) == pytest.approx((0.512, 0.25))
    assert (second["name"], second["voxels"]) == ("b", 27)
    assert hqrf.measure_images(image(two_cubes()))[1]["name"] == "label_2"
    assert hqrf.measure_images(image(two_cubes()), {"t1": scan["fat"]})[1]["t1_mean"] == 0.5
    with pytest.raises(hqrf.DataError, match="the mask has 17×12×10"):
        hqrf.measure_images(image(two_cubes()[range(-1, 16)]), scan)


def test_a_call_leaves_the_settings_of_itk_alone(tmp_path):
    sitk.WriteImage(sitk.GetImageFromArray(two_cubes()), tmp_path / "a.nrrd")
    (tmp_path / "cases.csv").write_text("case,labels\na,a.nrrd\n")
    program = """
import SimpleITK as sitk, hqrf
itk = sitk.ProcessObject
itk.SetGlobalDefaultNumberOfThreads(7)
assert hqrf.evaluate(".", "cases.csv").foreground_mean["dice"] == 1
assert (itk.GetGlobalDefaultNumberOfThreads(), itk.GetGlobalWarningDisplay()) == (7, True)
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)

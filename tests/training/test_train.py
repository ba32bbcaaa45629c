import json
import os

import nibabel as nib
import numpy as np
import pytest
from nibabel.orientations import axcodes2ornt, ornt_transform

import hqrf
from hqrf.core.errors import DataError
from hqrf.training.inspect import format_inspection
from tests.tiny import CONFIG, tiny_images, write_task


@pytest.fixture(scope="module", params=["cascade", "paper"])
def task(request, tmp_path_factory):
    """The config's text, and the model that one worker made of it."""
    config = write_task(tmp_path_factory.mktemp("task"))
    text = f"{CONFIG}method: {request.param}\n".replace("copies: 0", "copies: 3")
    config.write_text(text)
    return text, hqrf.train(config, jobs=1)


def labels_of(model, images):
    return hqrf.load_model(model).segment({name: images[name] for name in ("fat", "water")})


def test_neither_workers_nor_folder_nor_test_rows_change_the_model(task, tmp_path):
    config = write_task(tmp_path)
    config.write_text(task[0])
    for file in (tmp_path / "s3").iterdir():
        file.write_bytes(b"never read")
    hqrf.pyramid(config)
    hqrf.extract(config)
    assert hqrf.train(config, jobs=2).read_bytes() == task[1].read_bytes()


def test_the_cache_is_reused_until_labels_change(task, tmp_path):
    config = write_task(tmp_path)
    config.write_text(task[0])

    def files():
        return {file.name: file.stat().st_ino for file in hqrf.extract(config).iterdir()}

    before = files()
    os.utime(tmp_path / "s0/fat.nii.gz")
    assert files() == before
    nib.save(tiny_images(7)["labels"], tmp_path / "s0/labels.nii.gz")
    assert hqrf.train(config).read_bytes() != task[1].read_bytes()
    after = {file.name: file.stat().st_ino for file in (tmp_path / "run/cache").iterdir()}
    assert len(after) == len(before)
    assert 0 < len(after.items() & before.items()) < len(before)


def test_shards_of_extract_leave_nothing_for_train_to_cache(task, tmp_path):
    config = write_task(tmp_path)
    config.write_text(task[0])
    first, both = (set(hqrf.extract(config, shard=f"{n}/2").iterdir()) for n in (1, 2))
    assert hqrf.train(config).read_bytes() == task[1].read_bytes()
    assert first < both == set((tmp_path / "run/cache").iterdir())


@pytest.mark.parametrize("codes", ["LPS", "PIR"])
def test_orientation_and_scale_do_not_change_the_labels(task, codes):
    images = tiny_images(5)
    turn = ornt_transform(axcodes2ornt("RAS"), axcodes2ornt(codes))
    turned = {name: image.as_reoriented(turn) for name, image in images.items()}
    turned = {n: nib.Nifti1Image(np.float32(i.dataobj) / 4096, i.affine) for n, i in turned.items()}
    expected, found = labels_of(task[1], images).as_reoriented(turn), labels_of(task[1], turned)
    assert set(np.unique(found.dataobj)) == {0, 2, 300}
    assert np.array_equal(found.dataobj, expected.dataobj)
    assert np.allclose(found.affine, turned["fat"].affine)


def test_another_voxel_size_comes_back_on_its_own_grid(task):
    images = tiny_images(5)
    affine = np.diag([1.0, 2, 2, 1])
    fine = {n: nib.Nifti1Image(np.repeat(i.dataobj, 2, 0), affine) for n, i in images.items()}
    expected = np.repeat(labels_of(task[1], images).dataobj, 2, 0)
    found = np.asarray(labels_of(task[1], fine).dataobj)
    assert np.mean(found[expected > 0] == expected[expected > 0]) > 0.85


@pytest.mark.parametrize("part", [np.s_[:, :, 8:9], np.s_[5:7, 5:7, 5:7], np.s_[6:8, 6:7, 6:7]])
def test_a_scan_smaller_than_a_cell_is_segmented(task, part):
    images = {name: image.slicer[part] for name, image in tiny_images(5).items()}
    assert labels_of(task[1], images).shape == images["fat"].shape


def test_inspect_describes_the_data_and_the_features(task):
    facts = json.loads(json.dumps(hqrf.inspect(task[1])))
    assert (facts["n_scans"], facts["n_subjects"]) == (3, 3)
    assert facts["classes"] == {"2": "cube", "300": "fat bar"}
    assert sum(feature["share"] for feature in facts["features"]) == pytest.approx(1)
    assert facts["layers"][0]["nodes"] > 0
    assert facts["features"][0]["name"] in format_inspection(facts)


@pytest.mark.parametrize(
    ("classes", "message"),
    [("{2: cube}", r"case s0.*300"), ("{2: cube, 300: bar, 9: ghost}", r"'ghost'.*9.*no training")],
)
def test_classes_must_match_the_labels(tmp_path, classes, message):
    config = write_task(tmp_path)
    config.write_text(f"data: cases.csv\noutput: run\nclasses: {classes}\n")
    with pytest.raises(DataError, match=message):
        hqrf.train(config)
    assert not (tmp_path / "run").exists()


def test_a_missing_file_names_its_case_and_leaves_nothing(tmp_path):
    config = write_task(tmp_path)
    (tmp_path / "s1/fat.nii.gz").unlink()
    with pytest.raises(DataError, match=r"case s1.*fat\.nii\.gz"):
        hqrf.train(config)
    assert not (tmp_path / "run").exists()

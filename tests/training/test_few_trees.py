"""A prediction behaves as its out-of-bag trial did, even where a model knows its scans by heart."""

import nibabel as nib
import numpy as np
import pytest

import hqrf
from tests.support.blocks import AFFINE, save


@pytest.mark.parametrize(
    ("shape", "affine", "around", "atlases"),
    [
        pytest.param((24, 24, 16), AFFINE, 50, 2, id="the last boosters answer otherwise"),
        pytest.param((24, 24, 16), np.diag([2.0, 2, 2, 1]), 0, 0, id="the boxes look like limbs"),
    ],
)
def test_two_boxes_without_noise_are_found_again(tmp_path, shape, affine, around, atlases):
    labels = np.zeros(shape, np.uint8)
    labels[2:8, 2:8, 2:8], labels[11:15, 10:14, 5:9] = 1, 2
    save(tmp_path / "l.nii", labels, affine)
    save(tmp_path / "f.nii", np.float32([around, 100, 800])[labels], affine)
    save(tmp_path / "w.nii", np.float32([around, 900, 200])[labels], affine)
    cases, config = tmp_path / "cases.csv", tmp_path / "config.yaml"
    cases.write_text("case,fat,water,labels\na,f.nii,w.nii,l.nii\nb,f.nii,w.nii,l.nii")
    config.write_text(f"data: cases.csv\ncascade: {{trees: 2, copies: 0, atlases: {atlases}}}")
    trained = hqrf.train_and_score(config, jobs=1)
    assert [own["volume_error"] for own in trained.scores.values()] == [0, 0]
    images = {"fat": nib.load(tmp_path / "f.nii"), "water": nib.load(tmp_path / "w.nii")}
    found = hqrf.load_model(trained.model_file).segment(images).labels
    assert np.count_nonzero(found != labels) <= 2

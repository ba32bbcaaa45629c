import nibabel as nib
import numpy as np
import pytest

from hqrf.core.errors import ConfigError
from hqrf.exporting.export import export
from hqrf.training.train import train
from tests.tiny import CONFIG, tiny_images, write_task


def trained(folder, extra):
    config = write_task(folder)
    config.write_text(CONFIG + extra)
    return train(config, jobs=1)


def test_samples_lie_where_the_anatomy_is(tmp_path):
    model = trained(tmp_path, "method: paper\nspacing_mm: 1\n")
    done = export(model, tmp_path / "cases.csv", tmp_path / "out", split="test", jobs=1)
    assert sorted(p.name for p in done.folders["s3"].iterdir()) == [
        f"layer{r}.npz" for r in range(3)
    ]
    truth = tiny_images(3)["labels"]
    centre_mm = nib.affines.apply_affine(truth.affine, np.argwhere(truth.get_fdata() == 300)).mean(
        0
    )
    for number in (0, 1):
        with np.load(done.folders["s3"] / f"layer{number}.npz") as layer:
            values = layer["class_values"][layer["labels"]].reshape(layer["shape"])
            found_mm = nib.affines.apply_affine(layer["affine"], np.argwhere(values == 300))
        np.testing.assert_allclose(found_mm.mean(axis=0), centre_mm, atol=1.1)


def test_a_bad_case_fails_alone_and_leaves_no_samples(tmp_path):
    arguments = trained(tmp_path, "method: paper\n"), tmp_path / "cases.csv", tmp_path / "out"
    export(*arguments, jobs=1)
    (tmp_path / "s1" / "fat.nii.gz").write_text("damaged")
    done = export(*arguments, jobs=1)
    assert (list(done.folders), list(done.failures)) == (["s0", "s2", "s3"], ["s1"])
    assert not list((tmp_path / "out" / "s1").iterdir())


def test_a_cascade_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="method: paper"):
        export(trained(tmp_path, ""), tmp_path / "cases.csv", tmp_path / "out")
    assert not (tmp_path / "out").exists()

import nibabel as nib
import numpy as np

import hqrf
from tests.tiny import AFFINE, CONFIG, tiny_images, write_case, write_task


def relabel(folder, old, new):
    labels = np.asarray(tiny_images(int(folder.name[1:]))["labels"].dataobj)
    labels[labels == old] = new
    nib.save(nib.Nifti1Image(labels, AFFINE), folder / "labels.nii.gz")


def test_clean_data_get_a_forecast_and_nothing_is_written(tmp_path):
    config = write_task(tmp_path)
    found = hqrf.check(config, jobs=1)
    assert (found.problems, found.warnings) == ((), ())
    assert (found.n_cases, found.n_training_cases) == (4, 3)
    assert found.classes == {2: "cube", 300: "fat bar"}
    assert min(found.cost.core_seconds, found.cost.memory_bytes, found.cost.disk_bytes) > 0
    assert not (tmp_path / "run").exists()


def test_every_problem_is_listed_at_once(tmp_path):
    config = write_task(tmp_path)
    config.write_text(CONFIG.replace("2: cube", "2: cube, 5: ghost"))
    (tmp_path / "s0/fat.nii.gz").unlink()
    (tmp_path / "s0/water.nii.gz").write_bytes(b"broken")
    relabel(tmp_path / "s1", 2, 9)
    nib.save(tiny_images(2)["labels"].slicer[::2], tmp_path / "s2/labels.nii.gz")
    nib.save(nib.Nifti1Image(np.zeros((24, 20, 18)), AFFINE), tmp_path / "s3/water.nii.gz")
    expected = [
        ("case s0", "No such file"),
        ("case s0", "not a NIfTI"),
        ("case s1", "label value 9"),
        ("case s2", "12×20×18"),
        ("case s3", "all voxels are zero"),
        ("the class 'ghost'", "no readable training case"),
    ]
    found = hqrf.check(config, jobs=1)
    for problem, (subject, cause) in zip(found.problems, expected, strict=True):
        assert problem.startswith(subject) and cause in problem
    assert found.cost is None


def test_copied_scans_and_forgotten_labels_are_warned_of(tmp_path):
    config = write_task(tmp_path)
    write_case(tmp_path / "s3", seed=0)
    relabel(tmp_path / "s1", 300, 0)
    found = hqrf.check(config, jobs=1)
    assert found.problems == ()
    assert found.warnings == (
        "cases s0 and s3 have the same image.",
        "most training cases have the label value 300, but not s1. If fat bar was not drawn there, "
        "list what was in the manifest's column 'labelled'.",
    )


def test_nothing_to_train_on(tmp_path):
    (problem,) = hqrf.check(write_task(tmp_path, n_train=0), jobs=1).problems
    assert "no case with labels" in problem

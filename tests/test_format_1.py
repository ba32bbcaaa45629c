"""What users stored with the first release. That release wrote the fixtures; never redo them."""

import csv
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import hqrf
from hqrf.methods.format1 import scene

FORMAT_1 = Path(__file__).parent / "fixtures/format-1"
SCANS = [
    ("thick-slices", "thick"),
    ("thick-slices", "nearly-thick"),
    ("certain", "certain"),
    ("n4-resampled", "resampled"),
    ("dixon", "007"),
    ("dixon", "windows"),
]
# Another processor may round a tie the other way, and so send a few cells down another branch.
TIES = 0.002

both_methods = pytest.mark.parametrize("method", ["cascade", "paper"])
both_refinements = pytest.mark.parametrize("refine", ["none", "graph"])


def segment(study, case, method, refine="none"):
    model = hqrf.load_model(FORMAT_1 / study / f"{method}.pkl")
    images = {name: nib.load(FORMAT_1 / study / case / f"{name}.nii.gz") for name in model.channels}
    return model.segment(images, refine=refine)


def assert_same_mask(found, expected):
    assert expected.any()
    assert np.count_nonzero(found != expected) <= TIES * np.count_nonzero(expected)


@both_methods
@both_refinements
@pytest.mark.parametrize(("study", "case"), SCANS)
def test_a_model_predicts_what_it_did(study, case, method, refine):
    stored = np.load(FORMAT_1 / study / f"{method}.npz")
    found = segment(study, case, method, refine)
    assert_same_mask(found.labels, stored[f"{case} {refine} mask"])
    expected = stored[f"{case} {refine} probabilities"].astype(np.float32)
    changed = np.abs(found.probabilities().dataobj[..., 1:] - expected) > 1e-3
    assert np.count_nonzero(changed) <= TIES * np.count_nonzero(expected > 1e-3)


@both_methods
@both_refinements
def test_the_smallest_model_predicts_what_it_did(method, refine):
    stored = np.load(FORMAT_1 / "phantom.npz")
    images = {name: nib.Nifti1Image(stored[name], stored["affine"]) for name in ("fat", "water")}
    found = hqrf.load_model(FORMAT_1 / f"{method}.pkl").segment(images, refine=refine)
    assert_same_mask(found.labels, stored[f"{method}_{refine}"])


def test_the_large_scan_takes_several_windows(monkeypatch):
    counts, windows = [], scene.Scene.windows

    def counting(*arguments):
        found = list(windows(*arguments))
        counts.append(len(found))
        return found

    monkeypatch.setattr(scene.Scene, "windows", counting)
    segment("dixon", "windows", "cascade")
    assert max(counts) > 1


@pytest.fixture
def study(tmp_path):
    return Path(shutil.copytree(FORMAT_1 / "dixon", tmp_path / "dixon"))


def test_a_folder_of_masks_gives_the_table_that_it_did(study):
    def rows(path):
        with path.open(newline="") as file:
            return list(csv.DictReader(file))

    def value(cell):
        return float(cell) if cell.replace(".", "", 1).isdecimal() and "." in cell else cell

    hqrf.measure(study / "masks", study / "cases.csv", study / "again.csv")
    for old, new in zip(rows(study / "table.csv"), rows(study / "again.csv"), strict=True):
        assert list(new)[: len(old)] == list(old)
        assert [value(new[key]) for key in old] == pytest.approx(list(map(value, old.values())))


def test_a_folder_of_masks_is_still_up_to_date(study):
    result = hqrf.predict(study / "cascade.pkl", study / "cases.csv", study / "masks")
    assert result.skipped == ("007", "windows")


def test_a_config_and_its_manifest_still_open(study):
    found = hqrf.check(study / "config.yaml")
    assert (found.n_cases, found.channels, found.problems) == (2, ("fat", "water"), ())

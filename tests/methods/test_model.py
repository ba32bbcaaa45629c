"""Stored models keep their meaning, and damaged ones never reach a kernel."""

import copy
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import hqrf
from hqrf.errors import HqrfError
from hqrf.io.model_file import read_model_file, write_model_file
from hqrf.methods.model import load_model, save_model
from hqrf.workflows.inspect import format_inspection

FORMAT_1 = Path(__file__).parents[1] / "fixtures/format-1"
both_methods = pytest.mark.parametrize("method", ["cascade", "paper"])


def images(part=np.s_[:]):
    stored = np.load(FORMAT_1 / "phantom.npz")
    return {
        name: nib.Nifti1Image(stored[name][part], stored["affine"]) for name in ("fat", "water")
    }


@both_methods
@pytest.mark.parametrize("refine", ["none", "graph"])
def test_a_model_of_format_1_predicts_what_it_did(method, refine):
    expected = np.load(FORMAT_1 / "phantom.npz")[f"{method}_{refine}"]
    found = hqrf.load_model(FORMAT_1 / f"{method}.pkl").segment(images(), refine=refine)
    assert np.count_nonzero(expected) > 300
    # Another processor may round a tie the other way.
    assert np.count_nonzero(found.dataobj != expected) <= 0.005 * np.count_nonzero(expected)


@both_methods
def test_loading_loses_nothing(method, tmp_path):
    save_model(tmp_path / "again.pkl", load_model(FORMAT_1 / f"{method}.pkl"))
    assert (tmp_path / "again.pkl").read_bytes() == (FORMAT_1 / f"{method}.pkl").read_bytes()


def places(value, path=()):
    """The path to everything in a record; of each list, to its ends only."""
    if isinstance(value, dict):
        keys = list(value)
    else:
        keys = sorted({0, len(value) - 1}) if isinstance(value, list) and value else []
    for key in keys:
        yield (*path, key)
        yield from places(value[key], (*path, key))


def mutated(value, rng):
    if isinstance(value, np.ndarray) and value.size and rng.random() < 0.7:
        wild = [-1, 0, 255, -(2**31), 2**31 - 1, value.max() + 1]
        wild += [3e38, -3e38, np.nan] * (value.dtype.kind == "f")
        value.flat[rng.integers(value.size)] = np.array(rng.choice(wild)).astype(value.dtype)
        return value
    if isinstance(value, np.ndarray | list) and rng.random() < 0.7:
        return value[: len(value) // 2]
    options = [None, -1, 0, 3, 2**40, 0.0, 1e30, -1.0, 1e-3, "x", [], {}, True, b"", np.zeros(2)]
    alike = [option for option in options if type(option) is type(value)]
    options = alike if alike and rng.random() < 0.7 else options
    return options[rng.integers(len(options))]


@both_methods
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_mutated_model_with_a_true_checksum_is_refused_or_runs(method, tmp_path):
    original, rng = read_model_file(FORMAT_1 / f"{method}.pkl"), np.random.default_rng(0)
    paths, scan, refused = list(places(original)), images(np.s_[10:28, 2:18, 8:22]), 0
    for path in paths:
        holder = record = copy.deepcopy(original)
        for key in path[:-1]:
            holder = holder[key]
        holder[path[-1]] = mutated(holder[path[-1]], rng)
        write_model_file(tmp_path / "model.pkl", record)
        try:
            found = hqrf.load_model(tmp_path / "model.pkl").segment(scan, jobs=1)
        except HqrfError:
            refused += 1
        else:
            assert found.shape == scan["fat"].shape, path
            assert format_inspection(hqrf.inspect(tmp_path / "model.pkl"))
    assert len(paths) / 2 < refused < len(paths)

"""A model is read whole, and a damaged one never reaches a kernel."""

import copy
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import hqrf
from hqrf.core.errors import DataError, HqrfError
from hqrf.io.model_file import read_model_file, write_model_file
from hqrf.methods.model import read_model
from hqrf.training.inspect import format_inspection
from tests.tiny import CONFIG, tiny_images, write_task

FORMAT_1 = Path(__file__).parents[1] / "fixtures/format-1"
both_methods = pytest.mark.parametrize("method", ["cascade", "paper"])


def images(part=np.s_[:]):
    stored = np.load(FORMAT_1 / "phantom.npz")
    return {
        name: nib.Nifti1Image(stored[name][part], stored["affine"]) for name in ("fat", "water")
    }


@pytest.fixture(scope="module", params=["cascade", "paper"])
def current(request, tmp_path_factory):
    config = write_task(tmp_path_factory.mktemp("task"))
    config.write_text(f"{CONFIG}method: {request.param}\n")
    return hqrf.train(config, jobs=1)


def test_loading_loses_nothing(current):
    model, (record, _) = read_model(current), read_model_file(current)
    np.testing.assert_equal(model.forest.to_record(), record["forest"])
    np.testing.assert_equal(model.preparation.to_record(), record["preparation"])


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("method",), "transformer"),
        (("refine",), "diffusion"),
        (("novelty",), 1),
        (("preparation", "novelty"), 1),
        (("preparation", "frame", "novelty"), 1),
        (("forest", "novelty"), 1),
        (("forest", "voxel_graph", "novelty"), 1),
        (("training", "novelty"), []),
    ],
)
def test_what_only_a_later_release_knows_is_not_ignored(current, path, value, tmp_path):
    holder = record = read_model_file(current)[0]
    for key in path[:-1]:
        holder = holder.setdefault(key, {})
    holder[path[-1]] = value
    write_model_file(tmp_path / "model.pkl", record)
    with pytest.raises(DataError, match=r"model\.pkl was made by a newer hqrf"):
        read_model(tmp_path / "model.pkl")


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


def check_mutations(model, scan, target, spared=None, every=1):
    """With a true checksum, a mutated model is refused or runs."""
    (original, version), rng = read_model_file(model), np.random.default_rng(0)
    paths, refused = [path for path in places(original) if spared not in path][::every], 0
    for path in paths:
        holder = record = copy.deepcopy(original)
        for key in path[:-1]:
            holder = holder[key]
        holder[path[-1]] = mutated(holder[path[-1]], rng)
        write_model_file(target, record, version)
        try:
            found = hqrf.load_model(target).segment(scan, jobs=1)
        except HqrfError:
            refused += 1
        else:
            assert found.shape == scan["fat"].shape, path
            assert format_inspection(hqrf.inspect(target))
    assert len(paths) / 2 < refused < len(paths)


@both_methods
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_mutated_model_of_format_1_is_refused_or_runs(method, tmp_path):
    scan = images(np.s_[10:28, 2:18, 8:22])
    check_mutations(FORMAT_1 / f"{method}.pkl", scan, tmp_path / "model.pkl", every=3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_mutated_model_is_refused_or_runs(current, tmp_path):
    record = read_model_file(current)[0]
    if atlas_prior := record["forest"].get("atlas_prior"):  # trying every turn takes most time
        atlas_prior["registration"]["turn_degrees"] = 0.0
    every = 1 if atlas_prior else 2
    write_model_file(model := tmp_path / "upright.pkl", record)
    # The paper's trees are stored as in format 1.
    check_mutations(model, tiny_images(3), tmp_path / "model.pkl", spared="trees", every=every)

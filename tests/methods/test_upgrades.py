"""A later release can add to the model format, and every earlier model keeps its masks."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import hqrf
from hqrf.core.records import constant
from hqrf.imaging import preparation
from hqrf.io import model_file
from hqrf.methods import upgrades
from hqrf.methods.cascade import forest, training, training_atlases
from hqrf.methods.cascade.constants import Constants
from hqrf.methods.cascade.features import context, maps
from tests.tiny import tiny_images, write_task

FORMAT_2 = Path(__file__).parents[1] / "fixtures/format-2/thick-slices"


@dataclass(frozen=True)
class LaterConstants(Constants):
    image_gain: float = constant(3.0, 0, 10)


def become_the_next_release(monkeypatch):
    """It multiplies the edge map by a new constant, reads a new map, and rebuilds its caches."""
    names, image_maps, version = maps.image_map_names, maps.image_maps, model_file.VERSION

    def later_maps(*arguments):
        found = image_maps(*arguments)
        found["edges"] = found["edges"] * arguments[-1].image_gain
        found["squared channel 1"] = found["channel 1"] ** 2
        return found

    for module in (maps, context):
        monkeypatch.setattr(module, "image_map_names", lambda n: [*names(n), "squared channel 1"])
    monkeypatch.setattr(maps, "image_maps", later_maps)
    for module in (forest, training):
        monkeypatch.setattr(module, "Constants", LaterConstants)
    for module in (preparation, training_atlases):
        monkeypatch.setattr(module, "CACHE_VERSION", 99)
    change = upgrades.Change("forest.constants", "cascade", added={"image_gain": 1.0})
    monkeypatch.setitem(upgrades.CHANGES, version, (change,))
    monkeypatch.setattr(model_file, "VERSION", version + 1)


def test_a_new_constant_and_a_new_feature_change_no_earlier_model(tmp_path, monkeypatch):
    scans = {
        FORMAT_2 / "cascade.pkl": {"water": nib.load(FORMAT_2 / "thick/water.nii.gz")},
        hqrf.train(write_task(tmp_path / "now")): tiny_images(3),
    }

    def results():
        return [hqrf.load_model(m).segment(s).probabilities().dataobj for m, s in scans.items()]

    before = results()
    with monkeypatch.context() as patch:
        become_the_next_release(patch)
        np.testing.assert_equal(results(), before)
        later = hqrf.train(write_task(tmp_path / "later"))
        record, _ = model_file.read_model_file(later)
        assert record["forest"]["constants"]["image_gain"] == 3
        assert "squared fat" in {feature["name"] for feature in hqrf.inspect(later)["features"]}
    with pytest.raises(hqrf.DataError, match="made by a newer hqrf"):
        hqrf.load_model(later)


def test_every_earlier_format_has_its_upgrade():
    assert sorted(upgrades.CHANGES) == list(range(1, model_file.VERSION))

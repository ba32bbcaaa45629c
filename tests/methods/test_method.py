"""A third method needs `fit`, `read` and `predict`, and nothing else."""

from dataclasses import dataclass

import numpy as np
import pytest

import hqrf
from hqrf.imaging.probabilities import Field, Probabilities
from hqrf.methods import registry
from hqrf.methods.method import Fitted, Method, Prediction, StorableForest
from tests.tiny import CONFIG, tiny_images, write_task


@dataclass(frozen=True)
class NearestMean(StorableForest):
    means: np.ndarray

    def predict(self, image, refine=False):
        distances = np.square(image.channels - self.means[..., None, None, None]).sum(axis=1)
        masks = [distances.argmin(axis=0) == index for index in range(1, len(self.means))]
        return Prediction(Probabilities(tuple(Field(np.float32(m)) for m in masks), image.shape))

    def to_record(self):
        return {"means": self.means}


@dataclass(frozen=True)
class NoSettings:
    pass


def fit(data, settings, seed, refine):
    channels, labels = data.examples[0].image().channels, data.examples[0].labels()
    means = [channels[:, labels == index].mean(axis=1) for index in range(len(data.classes))]
    return Fitted(NearestMean(np.array(means)), settings, refine=False)


def test_a_method_of_three_functions_serves_every_command(tmp_path, monkeypatch):
    method, imported = Method(fit, lambda r, *_: NearestMean(r["means"])), registry._module
    parts = type("Module", (), {"METHOD": method, "SECTION": NoSettings})
    monkeypatch.setattr(registry, "NAMES", (*registry.NAMES, "means"))
    monkeypatch.setattr(registry, "_module", lambda n, m: parts if n == "means" else imported(n, m))
    config = write_task(tmp_path)
    config.write_text(f"{CONFIG}method: means\n")

    assert hqrf.check(config).cost is None
    assert hqrf.pyramid(config) == hqrf.extract(config)
    model, images = hqrf.train(config), tiny_images(3)
    np.testing.assert_array_equal(
        hqrf.load_model(model).segment(images).labels, images["labels"].dataobj
    )
    paragraph = hqrf.inspect(model, methods=True)
    assert "The method was 'means'." in paragraph and "trees" not in paragraph
    with pytest.raises(hqrf.ConfigError, match="nothing to tune"):
        hqrf.tune(config)

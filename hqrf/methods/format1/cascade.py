"""A trained cascade: how it is read, and how it predicts."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from hqrf.core import records
from hqrf.core.parallel import each
from hqrf.core.records import Record
from hqrf.imaging.graph.voxels import VoxelGraph, refine_voxels
from hqrf.imaging.image import Image
from hqrf.imaging.probabilities import Probabilities
from hqrf.methods.cascade.cleanup import CleanUp
from hqrf.methods.cascade.constants import Constants
from hqrf.methods.cascade.features.levels import VOXEL, body_depth, build_levels
from hqrf.methods.cascade.forest import CascadeForest
from hqrf.methods.cascade.layer_input import LayerInput, Overview, to_finer_level
from hqrf.methods.cascade.layer_records import read_layers
from hqrf.methods.format1.layer import apply_layer
from hqrf.methods.format1.maps import map_names
from hqrf.methods.method import Forest, Prediction

_GRAPH = VoxelGraph(cutoff=0.2, fidelity=0.1, certain=0.9, tile=128, halo=6)
_TISSUE = 0.25  # the intensity from which a cell is body
_CONSTANTS = Constants(
    certain=0.95, min_peak=0.05, negligible=0.005, inherited_weight=0.3, inherited_clip=0.01
)


@dataclass(frozen=True)
class Format1Cascade(Forest):
    """The `stored` layers and clean-up, run as the first release ran them."""

    stored: CascadeForest

    def predict(self, image: Image, refine: bool = False) -> Prediction:
        layers, clean_up = self.stored.layers, self.stored.clean_up
        cells = [layer.scale.cell for layer in layers]
        levels = build_levels(image, cells)
        overview = Overview(levels[cells[0]], body_depth(levels[cells[0]], _TISSUE), None)
        given = LayerInput(overview.level, overview, None, None, 0.0, _CONSTANTS)
        for layer, finer in zip(layers, [*cells[1:], VOXEL], strict=True):
            fields = list(each(partial(apply_layer, layer, given), range(len(clean_up))))
            probabilities = to_finer_level(fields, given.level, levels[finer], None, _CONSTANTS)
            given = LayerInput(levels[finer], overview, None, probabilities, None, _CONSTANTS)
        if refine:
            probabilities = refine_voxels(probabilities, image, _GRAPH)
        pairs = zip(clean_up, probabilities.fields, strict=True)
        cleaned = [step.apply(field, image.spacing_mm) for step, field in pairs]
        return Prediction(Probabilities.of(cleaned, probabilities.shape))

    def describe(self) -> dict[str, Any]:
        described = self.stored.describe()
        for feature in described["features"]:
            feature["name"] = feature["name"].replace("the region's", "the body's")
        return described

    @classmethod
    def from_record(
        cls, record: Record, channels: tuple[str, ...], classes: tuple[str, ...]
    ) -> Self:
        names = partial(map_names, len(channels))
        for number, layer in enumerate(records.values(record, "layers", dict)):
            _upgrade_layer(layer, names(number > 0))
        layers = read_layers(record, names, len(classes) - 1, has_prior=False)
        steps = tuple(map(CleanUp.from_record, records.values(record, "clean_up", dict)))
        records.require(len(steps) == len(classes) - 1, "a clean-up for each class")
        terms = records.integer(record, "candidate_terms", 1, 2**31)
        return cls(CascadeForest(None, layers, steps, terms, channels, classes, _CONSTANTS, _GRAPH))


def _upgrade_layer(layer: Record, maps: tuple[str, ...]) -> None:
    """Upgrade a layer in place: name its maps, and move its boosters' trees to one list."""
    features = records.value(layer, "features", dict)
    across = records.array(features, "across", np.float32, None)
    features |= {"maps": list(maps), "profile": np.column_stack([across, np.zeros_like(across)])}
    layer["trees"] = []
    for ensemble in filter(None, records.values(layer, "ensembles", dict)):
        for booster in records.values(ensemble, "boosters", dict):
            booster["trees"] = len(layer["trees"])
            layer["trees"].append(booster)

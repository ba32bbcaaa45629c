"""A trained cascade: how it is read, and how it predicts."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hqrf.core import records
from hqrf.core.parallel import each
from hqrf.core.records import Record, require
from hqrf.forest.trees import trees_from_record
from hqrf.imaging.graph.voxels import VoxelGraph, refine_voxels
from hqrf.imaging.image import Image
from hqrf.imaging.probabilities import Field, Probabilities
from hqrf.methods.cascade.cleanup import CleanUp
from hqrf.methods.cascade.features.levels import VOXEL, build_levels
from hqrf.methods.format1.context import ContextFeatures
from hqrf.methods.format1.inputs import Body, LayerInput, to_finer_level
from hqrf.methods.format1.layer import Booster, ClassEnsemble, Layer
from hqrf.methods.format1.position import position_names
from hqrf.methods.method import Forest, Prediction

_GRAPH = VoxelGraph(cutoff=0.2, fidelity=0.1, certain=0.9, tile=128, halo=6)


@dataclass(frozen=True)
class CascadeForest(Forest):
    """Layers from coarse to fine, and a clean-up for each foreground class."""

    layers: tuple[Layer, ...]
    clean_up: tuple[CleanUp, ...]
    candidate_terms: int
    """How many terms each node chose from."""
    channels: tuple[str, ...]
    classes: tuple[str, ...]

    def predict(self, image: Image, refine: bool = False) -> Prediction:
        levels = build_levels(image, [layer.cell for layer in self.layers])
        body = Body.find(levels[self.layers[0].cell])
        fields: list[Field] = []
        source = body.level
        for layer in self.layers:
            level = levels[layer.cell]
            layer_input = LayerInput(
                level, body, to_finer_level(fields, source, level) if fields else None
            )
            fields, source = (
                list(each(partial(layer.apply, layer_input), range(len(layer.ensembles)))),
                level,
            )
        probabilities = to_finer_level(fields, source, levels[VOXEL])
        if refine:
            probabilities = refine_voxels(probabilities, image, _GRAPH)
        pairs = zip(self.clean_up, probabilities.fields, strict=True)
        cleaned = [step.apply(field, image.spacing_mm) for step, field in pairs]
        return Prediction(Probabilities.of(cleaned, probabilities.shape))

    def describe(self) -> dict[str, Any]:
        """The size of each layer, and the features by their share of all nodes' coefficients."""
        layers = []
        usage: Counter[str] = Counter()
        for number, layer in enumerate(self.layers, 1):
            ensembles = [ensemble for ensemble in layer.ensembles if ensemble]
            boosters = [booster.trees for ensemble in ensembles for booster in ensemble.boosters]
            nodes = sum(trees.n_nodes for trees in boosters)
            terms = sum(trees.left.size for trees in boosters) / max(nodes, 1)
            layers.append(
                {
                    "layer": number,
                    "cell_mm": layer.cell_mm,
                    "classes": len(ensembles),
                    "trees": sum(len(trees.roots) for trees in boosters),
                    "nodes": nodes,
                    "terms_per_node": terms,
                    "sparsity": 1 - terms / self.candidate_terms,
                }
            )
            for ensemble in ensembles:
                usage.update(self._usage(layer, ensemble, inherits=number > 1))
        total = usage.total()
        return {
            "layers": layers,
            "features": [{"name": n, "share": s / total} for n, s in usage.most_common() if s > 0],
            "clean_up": dict(zip(self.classes[1:], map(str, self.clean_up), strict=True)),
        }

    def _usage(self, layer: Layer, ensemble: ClassEnsemble, inherits: bool) -> Counter[str]:
        landmarks = [self.classes[index + 1] for index in ensemble.landmarks] if inherits else None
        names = layer.reads.names(self.channels, layer.cell_mm) + position_names(landmarks)
        strengths = np.zeros(len(names) + 1)  # the last entry takes the constant
        for booster in ensemble.boosters:
            np.add.at(strengths, booster.trees.term_features(), booster.trees.strengths[:, None])
        usage: Counter[str] = Counter()
        for name, strength in zip(names, strengths.tolist(), strict=False):
            usage[name] += strength  # type: ignore[assignment]
        return usage

    @classmethod
    def from_record(
        cls, record: Record, channels: tuple[str, ...], classes: tuple[str, ...]
    ) -> "CascadeForest":
        n_foreground = len(classes) - 1
        layers = [
            _read_layer(layer, len(channels), n_foreground, inherits=number > 0)
            for number, layer in enumerate(records.values(record, "layers", dict))
        ]
        require(layers, "at least one layer")
        cells = np.array([layer.cell for layer in layers])
        require((cells[:-1] % cells[1:] == 0).all(), "cells that divide their predecessors'")
        steps = list(map(CleanUp.from_record, records.values(record, "clean_up", dict)))
        require(len(steps) == n_foreground, "a clean-up for each class")
        candidates = records.integer(record, "candidate_terms", 1, 2**31)
        return cls(tuple(layers), tuple(steps), candidates, channels, classes)


def _read_layer(record: Record, n_channels: int, n_foreground: int, inherits: bool) -> Layer:
    cell = records.values(record, "cell", int)
    require(len(cell) == 3 and all(1 <= size <= 1024 for size in cell), "cells of three sides")
    cell_mm = records.number(record, "cell_mm", 1e-4, 1e5)
    reads = ContextFeatures.from_record(
        records.value(record, "features", dict), n_channels, inherits
    )

    def read_ensemble(ensemble: Record) -> ClassEnsemble:
        landmarks = records.values(ensemble, "landmarks", int)
        require(all(0 <= index < n_foreground for index in landmarks), "known landmarks")
        require(len(landmarks) < n_foreground, "fewer landmarks than classes")
        n_features = len(reads) + len(position_names([""] * len(landmarks) if inherits else None))
        boosters = []
        for booster in records.values(ensemble, "boosters", dict):
            leaves = records.array(booster, "leaves", np.float32, None)
            require((np.abs(leaves) < 1e3).all(), "leaves that hold log-odds")
            boosters.append(Booster(trees_from_record(booster, n_features, len(leaves)), leaves))
        require(boosters, "trees in an ensemble")
        return ClassEnsemble(
            boosters=tuple(boosters),
            floor=records.number(ensemble, "floor", 0, 1),
            blend=records.number(ensemble, "blend", 0, 1),
            log_prevalence=records.number(ensemble, "log_prevalence", -100, 0),
            landmarks=tuple(landmarks),
        )

    ensembles = [read_ensemble(s) if s else None for s in records.values(record, "ensembles", dict)]
    require(len(ensembles) == n_foreground, "an ensemble for each class")
    return Layer(cell_mm, tuple(cell), reads, tuple(ensembles))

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
from hqrf.imaging.belief import Belief, Field
from hqrf.imaging.graph.voxels import VoxelGraph, refine_voxels
from hqrf.imaging.image import Image
from hqrf.methods.format1.cleanup import CleanUp
from hqrf.methods.format1.context import Reads
from hqrf.methods.format1.layer import Chain, Jury, Layer
from hqrf.methods.format1.levels import VOXEL, build_levels
from hqrf.methods.format1.position import position_names
from hqrf.methods.format1.scene import Body, Scene, hand_down
from hqrf.methods.method import Prediction

_GRAPH = VoxelGraph(cutoff=0.2, fidelity=0.1, certain=0.9, tile=128, halo=6)


@dataclass(frozen=True)
class CascadeForest:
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
            scene = Scene(level, body, hand_down(fields, source, level) if fields else None)
            fields, source = (
                list(each(partial(layer.apply, scene), range(len(layer.juries)))),
                level,
            )
        belief = hand_down(fields, source, levels[VOXEL])
        if refine:
            belief = refine_voxels(belief, image, _GRAPH)
        pairs = zip(self.clean_up, belief.fields, strict=True)
        cleaned = [step.apply(field, image.spacing_mm) for step, field in pairs]
        return Prediction(Belief.of(cleaned, belief.shape))

    def describe(self) -> dict[str, Any]:
        """The size of each layer, and the features by their share of all nodes' coefficients."""
        layers = []
        usage: Counter[str] = Counter()
        for number, layer in enumerate(self.layers, 1):
            juries = [jury for jury in layer.juries if jury]
            chains = [chain.trees for jury in juries for chain in jury.chains]
            nodes = sum(trees.n_nodes for trees in chains)
            terms = sum(trees.left.size for trees in chains) / max(nodes, 1)
            layers.append(
                {
                    "layer": number,
                    "cell_mm": layer.cell_mm,
                    "classes": len(juries),
                    "trees": sum(len(trees.roots) for trees in chains),
                    "nodes": nodes,
                    "terms_per_node": terms,
                    "sparsity": 1 - terms / self.candidate_terms,
                }
            )
            for jury in juries:
                usage.update(self._usage(layer, jury, inherits=number > 1))
        total = usage.total()
        return {
            "layers": layers,
            "features": [{"name": n, "share": s / total} for n, s in usage.most_common() if s > 0],
            "clean_up": dict(zip(self.classes[1:], map(str, self.clean_up), strict=True)),
        }

    def _usage(self, layer: Layer, jury: Jury, inherits: bool) -> Counter[str]:
        landmarks = [self.classes[index + 1] for index in jury.landmarks] if inherits else None
        names = layer.reads.names(self.channels, layer.cell_mm) + position_names(landmarks)
        strengths = np.zeros(len(names) + 1)  # the last entry takes the constant
        for chain in jury.chains:
            np.add.at(strengths, chain.trees.term_features(), chain.trees.strengths[:, None])
        usage: Counter[str] = Counter()
        for name, strength in zip(names, strengths.tolist(), strict=False):
            usage[name] += strength  # type: ignore[assignment]
        return usage

    @classmethod
    def from_record(
        cls, record: Record, channels: tuple[str, ...], classes: tuple[str, ...]
    ) -> "CascadeForest":
        records.integer(record, "feature_version", 1, 1)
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
    reads = Reads.from_record(records.value(record, "reads", dict), n_channels, inherits)

    def read_jury(jury: Record) -> Jury:
        landmarks = records.values(jury, "landmarks", int)
        require(all(0 <= index < n_foreground for index in landmarks), "known landmarks")
        require(len(landmarks) < n_foreground, "fewer landmarks than classes")
        n_features = len(reads) + len(position_names([""] * len(landmarks) if inherits else None))
        chains = []
        for chain in records.values(jury, "chains", dict):
            leaves = records.array(chain, "leaves", np.float32, None)
            require((np.abs(leaves) < 1e3).all(), "leaves that hold log-odds")
            chains.append(Chain(trees_from_record(chain, n_features, len(leaves)), leaves))
        require(chains, "trees in a jury")
        return Jury(
            chains=tuple(chains),
            floor=records.number(jury, "floor", 0, 1),
            blend=records.number(jury, "blend", 0, 1),
            faint=records.number(jury, "faint", -100, 0),
            landmarks=tuple(landmarks),
        )

    juries = [read_jury(s) if s else None for s in records.values(record, "stages", dict)]
    require(len(juries) == n_foreground, "a jury for each class")
    return Layer(cell_mm, tuple(cell), reads, tuple(juries))

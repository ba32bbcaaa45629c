"""A trained cascade: how it predicts, and how it is stored."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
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
from hqrf.methods.cascade.cleanup import CleanUp
from hqrf.methods.cascade.features.context import Reads
from hqrf.methods.cascade.features.levels import VOXEL, build_levels
from hqrf.methods.cascade.features.position import position_names
from hqrf.methods.cascade.layer import Chain, Jury, Layer
from hqrf.methods.cascade.plan import Scale
from hqrf.methods.cascade.scene import Body, Scene, hand_down
from hqrf.methods.cascade.views import FEATURE_VERSION


@dataclass(frozen=True)
class CascadeForest:
    """Layers from coarse to fine, and a clean-up for each foreground class."""

    layers: tuple[Layer, ...]
    clean_up: tuple[CleanUp, ...]
    candidate_terms: int
    """How many terms each node chose from."""
    channels: tuple[str, ...]
    classes: tuple[str, ...]
    voxel_graph: VoxelGraph

    def predict(self, image: Image, refine: bool = False) -> Belief:
        levels = build_levels(image, [layer.scale.cell for layer in self.layers])
        body = Body.find(levels[self.layers[0].scale.cell])
        fields: list[Field] = []
        source = body.level
        for layer in self.layers:
            level = levels[layer.scale.cell]
            scene = Scene(level, body, hand_down(fields, source, level) if fields else None)
            fields, source = (
                list(each(partial(layer.apply, scene), range(len(layer.juries)))),
                level,
            )
        return finish(
            hand_down(fields, source, levels[VOXEL]),
            image,
            self.clean_up,
            self.voxel_graph if refine else None,
        )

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
                    "cell_mm": layer.scale.cell_mm,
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
        names = layer.reads.names(self.channels, layer.scale.cell_mm) + position_names(landmarks)
        strengths = np.zeros(len(names) + 1)  # the last entry takes the constant
        for chain in jury.chains:
            np.add.at(strengths, chain.trees.term_features(), chain.trees.strengths[:, None])
        usage: Counter[str] = Counter()
        for name, strength in zip(names, strengths.tolist(), strict=False):
            usage[name] += strength  # type: ignore[assignment]
        return usage

    def to_record(self) -> Record:
        return {
            "feature_version": FEATURE_VERSION,
            "candidate_terms": self.candidate_terms,
            "layers": [_layer_record(layer) for layer in self.layers],
            "clean_up": [asdict(step) for step in self.clean_up],
            "voxel_graph": asdict(self.voxel_graph),
        }

    @classmethod
    def from_record(
        cls, record: Record, channels: tuple[str, ...], classes: tuple[str, ...]
    ) -> "CascadeForest":
        records.known(record, "feature_version", (FEATURE_VERSION,))
        n_foreground = len(classes) - 1
        layers = [
            _read_layer(layer, len(channels), n_foreground, inherits=number > 0)
            for number, layer in enumerate(records.values(record, "layers", dict))
        ]
        require(layers, "at least one layer")
        cells = np.array([layer.scale.cell for layer in layers])
        require((cells[:-1] % cells[1:] == 0).all(), "cells that divide their predecessors'")
        steps = list(map(CleanUp.from_record, records.values(record, "clean_up", dict)))
        require(len(steps) == n_foreground, "a clean-up for each class")
        candidates = records.integer(record, "candidate_terms", 1, 2**31)
        return cls(
            tuple(layers),
            tuple(steps),
            candidates,
            channels,
            classes,
            records.constants(record, "voxel_graph", VoxelGraph),
        )


def finish(
    belief: Belief, image: Image, steps: Sequence[CleanUp], graph: VoxelGraph | None
) -> Belief:
    """What follows the last layer: graph refinement if wanted, and the clean-up."""
    if graph:
        belief = refine_voxels(belief, image, graph)
    pairs = zip(steps, belief.fields, strict=True)
    return Belief.of([step.apply(field, image.spacing_mm) for step, field in pairs], belief.shape)


def _layer_record(layer: Layer) -> Record:
    def jury_record(jury: Jury) -> Record:
        return {
            "chains": [{"leaves": c.leaves, **c.trees.to_record()} for c in jury.chains],
            "floor": jury.floor,
            "blend": jury.blend,
            "faint": jury.faint,
            "landmarks": list(jury.landmarks),
        }

    return {
        "cell_mm": layer.scale.cell_mm,
        "cell": list(layer.scale.cell),
        "reads": layer.reads.to_record(),
        "juries": [jury_record(jury) if jury else {} for jury in layer.juries],
    }


def _read_layer(record: Record, n_channels: int, n_foreground: int, inherits: bool) -> Layer:
    cell = records.values(record, "cell", int)
    require(len(cell) == 3 and all(1 <= size <= 1024 for size in cell), "cells of three sides")
    scale = Scale(records.number(record, "cell_mm", 1e-4, 1e5), tuple(cell))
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

    juries = [read_jury(s) if s else None for s in records.values(record, "juries", dict)]
    require(len(juries) == n_foreground, "a jury for each class")
    return Layer(scale, reads, tuple(juries))

"""A trained cascade, and how it predicts."""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hqrf.core import records
from hqrf.core.arrays import Shape
from hqrf.core.records import Record
from hqrf.imaging.belief import Belief, Field
from hqrf.imaging.boxes import box_start, enclosing
from hqrf.imaging.graph.voxels import VoxelGraph, refine_voxels
from hqrf.imaging.image import Image
from hqrf.methods.cascade import storing
from hqrf.methods.cascade.cleanup import CleanUp, clean
from hqrf.methods.cascade.constants import Constants
from hqrf.methods.cascade.features.levels import VOXEL, body_depth, build_levels
from hqrf.methods.cascade.features.position import position_names
from hqrf.methods.cascade.guide import Guide, agreement, find_site
from hqrf.methods.cascade.layer import Layer
from hqrf.methods.cascade.scene import Body, Scene, hand_down
from hqrf.methods.method import Prediction

FEATURE_VERSION = 2
"""Raise this with any edit that changes a level, a map or a feature."""


@dataclass(frozen=True)
class CascadeForest:
    """Atlases if wanted, layers from coarse to fine, and a clean-up for each foreground class."""

    guide: Guide | None
    layers: tuple[Layer, ...]
    clean_up: tuple[CleanUp, ...]
    candidate_terms: int
    """How many terms each node chose from."""
    channels: tuple[str, ...]
    classes: tuple[str, ...]
    constants: Constants
    voxel_graph: VoxelGraph

    def predict(self, image: Image, refine: bool = False) -> Prediction:
        guide = self.guide
        prior = guide.prior(image, len(self.clean_up)) if guide else None
        site = find_site(
            image, prior if self._reads_prior else None, guide.margin_mm if guide else 0
        )
        part, prior = image.cropped(site), prior.cropped(site) if prior else None
        belief = self._run_layers(part, prior)
        if refine:
            belief = refine_voxels(belief, part, self.voxel_graph)
        belief = clean(belief, self.clean_up, part.spacing_mm)
        return Prediction(
            belief.uncropped(site, image.shape), agreement(belief, prior) if prior else ()
        )

    @property
    def _reads_prior(self) -> bool:
        return self.guide is not None and self.guide.is_read

    def _run_layers(self, image: Image, prior: Belief | None) -> Belief:
        cells = [layer.scale.cell for layer in self.layers]
        levels = build_levels(image, cells)
        priors = {cell: prior.pooled(cell) for cell in levels if prior and self._reads_prior}
        source, first = levels[cells[0]], priors.get(cells[0])
        body = Body(source, body_depth(source, self.constants.tissue), first)
        search_mm = self.guide.search_mm if self.guide else 0
        fields = self.layers[0].apply(Scene(source, body, first, first, search_mm, self.constants))
        if prior and not self._reads_prior:
            fields = list(map(_halfway, fields, prior.pooled(cells[0]).fields))

        def handed(cell: Shape) -> Belief:
            both = (priors[source.cell], priors[cell]) if priors else None
            return hand_down(fields, source, levels[cell], both)

        for layer, cell in zip(self.layers[1:], cells[1:], strict=True):
            inherited, source = handed(cell), levels[cell]
            fields = layer.apply(
                Scene(source, body, priors.get(cell), inherited, None, self.constants)
            )
        return handed(VOXEL)

    def describe(self) -> dict[str, Any]:
        """The size of each layer, and the features by their share of all nodes' coefficients."""
        layers = []
        usage: Counter[str] = Counter()
        for number, layer in enumerate(self.layers, 1):
            chains = layer.distinct_trees()
            nodes = sum(trees.n_nodes for trees in chains)
            terms = sum(trees.left.size for trees in chains) / max(nodes, 1)
            layers.append(
                {
                    "layer": number,
                    "cell_mm": layer.scale.cell_mm,
                    "classes": sum(jury is not None for jury in layer.juries),
                    "trees": sum(len(trees.roots) for trees in chains),
                    "nodes": nodes,
                    "terms_per_node": terms,
                    "sparsity": 1 - terms / self.candidate_terms,
                }
            )
            usage.update(self._usage(layer, inherits=number > 1 or self._reads_prior))
        total = usage.total()
        return {
            "layers": layers,
            "features": [{"name": n, "share": s / total} for n, s in usage.most_common() if s > 0],
            "clean_up": dict(zip(self.classes[1:], map(str, self.clean_up), strict=True)),
            "atlases": len(self.guide.atlases) if self.guide else 0,
            "patient_data": self.guide.contents() if self.guide else "no voxels",
        }

    def _usage(self, layer: Layer, inherits: bool) -> Counter[str]:
        usage: Counter[str] = Counter()
        reads = layer.reads.names(self.channels, layer.scale.cell_mm)
        for jury in filter(None, layer.juries):
            landmarks = [self.classes[index + 1] for index in jury.landmarks] if inherits else None
            names = reads + position_names(landmarks)
            strengths = np.zeros(len(names) + 1)  # the last entry takes the constant
            for chain in jury.chains:
                np.add.at(strengths, chain.trees.term_features(), chain.trees.strengths[:, None])
            for name, strength in zip(names, strengths.tolist(), strict=False):
                usage[name] += strength  # type: ignore[assignment]
        return usage

    def to_record(self) -> Record:
        return {
            "feature_version": FEATURE_VERSION,
            "guide": self.guide.to_record() if self.guide else {},
            "layers": list(map(storing.layer_record, self.layers)),
            "clean_up": [asdict(step) for step in self.clean_up],
            "candidate_terms": self.candidate_terms,
            "constants": asdict(self.constants),
            "voxel_graph": asdict(self.voxel_graph),
        }

    @classmethod
    def from_record(
        cls, record: Record, channels: tuple[str, ...], classes: tuple[str, ...]
    ) -> "CascadeForest":
        records.known(record, "feature_version", (FEATURE_VERSION,))
        stored = records.value(record, "guide", dict)
        guide = Guide.from_record(stored, len(classes)) if stored else None
        layers = storing.read_layers(
            record, len(channels), len(classes) - 1, bool(guide and guide.is_read)
        )
        steps = list(map(CleanUp.from_record, records.values(record, "clean_up", dict)))
        records.require(len(steps) == len(classes) - 1, "a clean-up for each class")
        return cls(
            guide,
            layers,
            tuple(steps),
            records.integer(record, "candidate_terms", 1, 2**31),
            channels,
            classes,
            records.constants(record, "constants", Constants),
            records.constants(record, "voxel_graph", VoxelGraph),
        )


def _halfway(first: Field, second: Field) -> Field:
    box = enclosing([first.box, second.box])
    return Field((first.within(box) + second.within(box)) / 2, box_start(box))

"""The trained forest of the paper's method."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from hqrf.core import records
from hqrf.core.arrays import Floats
from hqrf.core.records import Record, require
from hqrf.forest.boosting import count_terms
from hqrf.imaging.graph.voxels import VoxelGraph, refine_voxels
from hqrf.imaging.image import Image
from hqrf.methods.method import ExportedLayer, Prediction, StorableForest
from hqrf.methods.paper.consolidation import independent_terms, specific_terms
from hqrf.methods.paper.features.patches import Patches, catalogue
from hqrf.methods.paper.features.pyramid import MAX_LAYERS, patch_edge
from hqrf.methods.paper.graphs import PatchGraphs
from hqrf.methods.paper.growing import MAX_SQUARED
from hqrf.methods.paper.refinement import patch_posteriors
from hqrf.methods.paper.samples import patch_samples, voxel_samples
from hqrf.methods.paper.tree import Tree
from hqrf.methods.paper.voting import Votes, collect_votes, voxel_probabilities

_VOXEL_GRAPH = VoxelGraph(fidelity=0.02)  # low, since the forest resolves only whole patches


@dataclass(frozen=True)
class PaperForest(StorableForest):
    """Hierarchical quadratic trees that vote on every patch of a scan."""

    channels: tuple[str, ...]
    trees: tuple[Tree, ...]
    gains: Floats
    """``[layer, class]``: the factors on the votes that favour rare classes. Layer 0 is voxels."""
    floor: float = 0.01
    """A class is kept only in the box where it is more probable than this."""
    patch_graphs: PatchGraphs = field(default_factory=PatchGraphs)
    voxel_graph: VoxelGraph = _VOXEL_GRAPH

    @property
    def n_layers(self) -> int:
        return len(self.gains) - 1

    def votes(self, patches: Patches) -> dict[int, Votes]:
        """Probabilities and reliability by layer; those of the voxels on the grid of layer 1."""
        return collect_votes(self.trees, patches, self.channels, self.gains)

    def predict(self, image: Image, refine: bool = False) -> Prediction:
        """The class probabilities of the image's voxels; with `refine`, after the graphs."""
        probabilities = voxel_probabilities(
            self._patch_probabilities(image, refine), image.shape, self.floor
        )
        return Prediction(
            refine_voxels(probabilities, image, self.voxel_graph) if refine else probabilities
        )

    def export(self, image: Image, softmax: bool) -> Iterator[ExportedLayer]:
        """The graph-ready samples of each layer, from the coarsest down to the voxels."""
        patches = Patches.of(image, self.n_layers)
        votes = self.votes(patches)
        for grid in patches.pyramid.octree():
            own = votes[grid.layer]
            arrays = patch_samples(self.trees, self.channels, patches, grid, own, softmax)
            yield ExportedLayer(grid.layer, patch_edge(grid.layer), arrays)
        yield ExportedLayer(0, patch_edge(0), voxel_samples(image, votes[0], softmax))

    def describe(self) -> dict[str, Any]:
        """Each layer's size, the features ranked by their coefficients, and the sets of terms."""
        layers = range(self.n_layers, 0, -1)
        specific = {layer: specific_terms(self.trees, layer) for layer in layers}
        names = self._feature_names()
        use = np.zeros(len(names))
        for terms in specific.values():
            left, right = terms.pairs.T
            np.add.at(use, left, terms.strengths)
            np.add.at(use, np.where(right < 0, left, right), terms.strengths)
        ranking = np.argsort(-use, kind="stable")[: np.count_nonzero(use)]
        return {
            "layers": [self._describe_layer(layer) for layer in layers],
            "features": [{"name": names[f], "share": float(use[f] / use.sum())} for f in ranking],
            "resolution_specific": [
                {"layer": layer, "terms": terms.names(self.channels)}
                for layer, terms in specific.items()
            ],
            "resolution_independent": independent_terms(self.trees).names(self.channels),
        }

    def to_record(self) -> Record:
        return {
            "feature_names": self._feature_names(),
            "gains": self.gains,
            "trees": records.record_of(self.trees),
            "floor": self.floor,
            "patch_graphs": asdict(self.patch_graphs),
            "voxel_graph": asdict(self.voxel_graph),
        }

    @classmethod
    def from_record(
        cls, record: Record, channels: tuple[str, ...], classes: tuple[str, ...]
    ) -> "PaperForest":
        """A stored forest, after a check of every index and shape."""
        names, n_classes = records.values(record, "feature_names", str), len(classes)
        require(len(names) >= len(channels) ** 2, "features for every pair of channels")
        require(names == [f.name for f in catalogue(channels)], "the features of these channels")
        gains = records.array(record, "gains", np.float32, None, n_classes)
        require(1 < len(gains) <= MAX_LAYERS + 1, f"1 to {MAX_LAYERS} layers")
        require(((gains > 1e-15) & (gains < 1e15)).all(), "positive gains")
        trees = tuple(
            Tree.from_record(tree, len(names), n_classes)
            for tree in records.values(record, "trees", dict)
        )
        require({len(tree.stages) for tree in trees} == {len(gains) - 1}, "trees with every layer")
        return cls(
            channels,
            trees,
            gains,
            records.number(record, "floor", 0, 1),
            records.constants(record, "patch_graphs", PatchGraphs),
            records.constants(record, "voxel_graph", VoxelGraph),
        )

    def _patch_probabilities(self, image: Image, refine: bool) -> Floats:
        patches = Patches.of(image, self.n_layers)
        votes = self.votes(patches)
        if refine:
            return patch_posteriors(
                self.trees, self.channels, patches, votes, image.spacing_mm, self.patch_graphs
            )
        return votes[0].priors()

    def _feature_names(self) -> list[str]:
        return [feature.name for feature in catalogue(self.channels)]

    def _describe_layer(self, layer: int) -> dict[str, Any]:
        splits = [tree.stages[-layer].splits for tree in self.trees]
        n_nodes = sum(split.n_nodes for split in splits)
        n_terms = count_terms(len(self.trees[0].features), MAX_SQUARED)  # the paper's n_feat
        terms_per_node = sum(len(split.left) for split in splits) / max(n_nodes, 1)
        return {
            "layer": layer,
            "patch_voxels": patch_edge(layer),
            "trees": len(self.trees),
            "nodes": n_nodes,
            "terms_per_node": terms_per_node,
            "sparsity": 1 - terms_per_node / max(n_terms, 1),
        }

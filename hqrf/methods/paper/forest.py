"""The trained forest of the paper's method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hqrf.arrays import Floats
from hqrf.features.belief import Belief
from hqrf.features.image import Image
from hqrf.features.patch_features import FEATURE_VERSION, Patches, catalogue
from hqrf.features.pyramid import MAX_LAYERS, patch_edge
from hqrf.io import records
from hqrf.io.records import Record, require
from hqrf.methods.graph import refine_voxels
from hqrf.methods.paper.consolidation import independent_terms, specific_terms
from hqrf.methods.paper.growing import count_terms
from hqrf.methods.paper.refinement import patch_posteriors
from hqrf.methods.paper.tree import Tree
from hqrf.methods.paper.voting import Votes, collect_votes, voxel_belief

_VOXEL_FIDELITY = 0.02  # low, since the forest knows nothing finer than a patch


@dataclass(frozen=True)
class PaperForest:
    """Hierarchical quadratic trees that vote on every patch of a scan."""

    channels: tuple[str, ...]
    trees: tuple[Tree, ...]
    gains: Floats
    """``[layer, class]``: the factors on the votes that favour rare classes. Layer 0 is voxels."""

    @property
    def n_layers(self) -> int:
        return len(self.gains) - 1

    def votes(self, patches: Patches) -> dict[int, Votes]:
        """Probabilities and reliability by layer; those of the voxels on the grid of layer 1."""
        return collect_votes(self.trees, patches, self.channels, self.gains)

    def predict(self, image: Image, refine: bool = False) -> Belief:
        """The class probabilities of the image's voxels; with `refine`, after the graphs."""
        belief = voxel_belief(self._patch_probabilities(image, refine), image.shape)
        return refine_voxels(belief, image, _VOXEL_FIDELITY) if refine else belief

    def describe(self) -> dict[str, Any]:
        """The size of each layer, the features by their share of all coefficients, and the sets."""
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
            "feature_version": FEATURE_VERSION,
            "feature_names": self._feature_names(),
            "gains": self.gains,
            "trees": [tree.to_record() for tree in self.trees],
        }

    @classmethod
    def from_record(
        cls, record: Record, channels: tuple[str, ...], n_classes: int
    ) -> "PaperForest":
        """A stored forest, after a check of every index and shape."""
        version = records.value(record, "feature_version", int)
        require(version == FEATURE_VERSION, f"features of version {FEATURE_VERSION}, not {version}")
        names = records.values(record, "feature_names", str)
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
        return cls(channels, trees, gains)

    def _patch_probabilities(self, image: Image, refine: bool) -> Floats:
        patches = Patches.of(image, self.n_layers)
        votes = self.votes(patches)
        if refine:
            return patch_posteriors(self.trees, self.channels, patches, votes, image.spacing_mm)
        return votes[0].priors()

    def _feature_names(self) -> list[str]:
        return [feature.name for feature in catalogue(self.channels)]

    def _describe_layer(self, layer: int) -> dict[str, Any]:
        splits = [tree.stages[-layer].splits for tree in self.trees]
        n_nodes = sum(split.n_nodes for split in splits)
        terms_per_node = sum(len(split.left) for split in splits) / max(n_nodes, 1)
        return {
            "layer": layer,
            "patch_voxels": patch_edge(layer),
            "trees": len(self.trees),
            "nodes": n_nodes,
            "terms_per_node": terms_per_node,
            "sparsity": 1 - terms_per_node / max(count_terms(len(self.trees[0].features)), 1),
        }

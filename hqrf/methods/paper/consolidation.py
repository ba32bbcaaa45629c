"""Feature consolidation: merging the terms that the nodes selected into sets for the graphs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints
from hqrf.forest.node import CLIP
from hqrf.methods.paper.features.patches import Patches, Selection, catalogue
from hqrf.methods.paper.features.pyramid import Grid
from hqrf.methods.paper.tree import Tree


@dataclass(frozen=True)
class Terms:
    """Distinct squared features, the strongest first."""

    pairs: Ints
    """``[term, 2]``: the two features of the catalogue that it multiplies; −1 is the constant."""
    strengths: Array
    """The sum of ‖θ_h‖ over the nodes that selected it."""

    def names(self, channels: tuple[str, ...]) -> list[str]:
        names = [feature.name for feature in catalogue(channels)]
        return [
            names[left] if right < 0 else f"({names[left]}) * ({names[right]})"
            for left, right in self.pairs.tolist()
        ]


def specific_terms(trees: Sequence[Tree], layer: int) -> Terms:
    """The resolution-specific set: every term that a node of this layer selected."""
    parts = []
    for tree in trees:
        splits = tree.stages[-layer].splits
        numbers = np.append(tree.features, np.int32(-1))
        parts.append(Terms(numbers[splits.term_features()], splits.strengths))
    return _union(parts)


def independent_terms(trees: Sequence[Tree]) -> Terms:
    """The resolution-independent set: of all layers' terms, those above the median strength."""
    layers = range(1, len(trees[0].stages) + 1)
    terms = _union([specific_terms(trees, layer) for layer in layers])
    median = np.median(terms.strengths) if terms.strengths.size else 0
    strong = terms.strengths > median
    return Terms(terms.pairs[strong], terms.strengths[strong])


def standardised(
    trees: Sequence[Tree], channels: tuple[str, ...], patches: Patches, grid: Grid, numbers: Array
) -> Floats:
    """``[feature, patch]``: some features as clipped z-scores, by the layer's training statistics.

    Feature −1 is the constant 1.
    """
    centres, scales = np.zeros((2, len(catalogue(channels)), 1), np.float32)
    for tree in trees:
        stage = tree.stages[-grid.layer]
        centres[tree.features, 0], scales[tree.features, 0] = stage.centres, stage.scales
    table = patches.table(Selection.of(channels, numbers), grid, grid.slots().ravel())
    table -= centres[numbers]
    table *= scales[numbers]
    table[numbers < 0] = 1
    return np.clip(table, -CLIP, CLIP, out=table)


def _union(parts: Sequence[Terms]) -> Terms:
    left, right = np.concatenate([part.pairs for part in parts]).astype(np.int64).T
    keys = np.maximum(left, right) << 32 | (np.minimum(left, right) + 1)
    distinct, places = np.unique(keys, return_inverse=True)
    strengths = np.bincount(places, np.concatenate([part.strengths for part in parts]))
    pairs = np.column_stack([distinct >> 32, (distinct & 0xFFFFFFFF) - 1]).astype(np.int32)
    order = np.argsort(-strengths, kind="stable")
    return Terms(pairs[order], strengths[order])

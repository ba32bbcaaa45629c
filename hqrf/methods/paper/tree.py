"""A hierarchical tree: one stage of decision nodes for each layer of the pyramid.

A patch enters a stage where its parent left the stage above, and leaves it by an *exit*.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hqrf.core import records
from hqrf.core.arrays import Array, Floats, Ints
from hqrf.core.records import Record, require
from hqrf.forest.traversal import find_leaves
from hqrf.forest.trees import Trees, trees_from_record
from hqrf.methods.paper.features.patches import Patches, Selection
from hqrf.methods.paper.features.pyramid import enlarged

_BATCH = 4096  # patches whose features are assembled at a time, within the processor's cache


@dataclass(frozen=True)
class Statistics:
    """Statistics of the training patches that reached each of some nodes or exits."""

    probabilities: Floats
    """``[place, class]``: the class frequencies (p)."""
    accuracy: Floats
    """One minus the Gini impurity after the split (1 − ĝ*)."""
    heterogeneity: Floats
    """The mean width of the label histograms (h)."""

    def __len__(self) -> int:
        return len(self.accuracy)

    @classmethod
    def from_record(cls, record: Record, n_classes: int) -> "Statistics":
        probabilities = records.array(record, "probabilities", np.float32, None, n_classes)
        accuracy = records.array(record, "accuracy", np.float32, len(probabilities))
        heterogeneity = records.array(record, "heterogeneity", np.float32, len(probabilities))
        require((probabilities >= 0).all(), "probabilities of at least 0")
        require(np.allclose(probabilities.sum(axis=1), 1, atol=1e-3), "probabilities that sum to 1")
        require(((accuracy >= 1e-3) & (accuracy <= 1)).all(), "accuracies between 0.001 and 1")
        require(((heterogeneity >= 0) & (heterogeneity <= n_classes)).all(), "histogram widths")
        return cls(probabilities, accuracy, heterogeneity)


@dataclass(frozen=True)
class Stage:
    """One tree's nodes in one layer. `splits` has a root per entry and a leaf per exit."""

    splits: Trees
    nodes: Statistics
    exits: Statistics
    centres: Floats
    """The mean of each of the tree's features over the layer's sample."""
    scales: Floats
    """Their inverse standard deviations."""

    @classmethod
    def from_record(cls, record: Record, n_features: int, n_classes: int) -> "Stage":
        nodes = Statistics.from_record(records.value(record, "nodes", dict), n_classes)
        exits = Statistics.from_record(records.value(record, "exits", dict), n_classes)
        splits = trees_from_record(records.value(record, "splits", dict), n_features, len(exits))
        require(len(nodes) == splits.n_nodes, "statistics for each node")
        require((splits.term_features()[:, 0] >= 0).all(), "a feature in each term")
        require((splits.strengths >= 0).all(), "strengths of at least 0")
        centres = records.array(record, "centres", np.float32, n_features)
        scales = records.array(record, "scales", np.float32, n_features)
        return cls(splits, nodes, exits, centres, scales)


@dataclass(frozen=True)
class Tree:
    """The stages grown so far, the coarsest first, on the catalogue's `features`."""

    features: Ints
    stages: tuple[Stage, ...] = ()
    voxels: Statistics | None = None
    """The paper's leaves: the voxels of each exit of layer 1."""

    def outcomes(self) -> list[Statistics]:
        """The exits' statistics for each layer from the coarsest, and then those of the voxels."""
        return [stage.exits for stage in self.stages] + ([self.voxels] if self.voxels else [])

    def route(self, patches: Patches, channels: tuple[str, ...]) -> list[Ints]:
        """The exit of every patch of the unshifted octree, as one volume per stage."""
        features = Selection.of(channels, self.features)
        grids = patches.pyramid.octree()
        exits, by_stage = np.zeros(grids[0].shape, np.int32), []
        for stage, grid in zip(self.stages, grids, strict=False):
            entries = enlarged(exits, 2, grid.shape).ravel()
            flat = ~stage.splits.roots[entries]  # negative where a node has yet to decide
            slots = grid.slots().ravel()
            for entry, members in groups(entries, np.flatnonzero(flat < 0)):
                for first in range(0, len(members), _BATCH):
                    batch = members[first : first + _BATCH]
                    table = patches.table(features, grid, slots[batch])
                    flat[batch] = find_leaves(stage.splits, entry, table)
            exits = flat.reshape(grid.shape)
            by_stage.append(exits)
        return by_stage

    @classmethod
    def from_record(cls, record: Record, n_features: int, n_classes: int) -> "Tree":
        features = records.array(record, "features", np.int32, None)
        require(((features >= 0) & (features < n_features)).all(), "features of the catalogue")
        stages = tuple(
            Stage.from_record(stage, len(features), n_classes)
            for stage in records.values(record, "stages", dict)
        )
        voxels = Statistics.from_record(records.value(record, "voxels", dict), n_classes)
        entries = [len(stage.splits.roots) for stage in stages] + [len(voxels)]
        exits = [1] + [len(stage.exits) for stage in stages]
        require(entries == exits, "an entry for each exit of the layer above")
        return cls(features, stages, voxels)


def groups(keys: Array, members: Array) -> Iterator[tuple[int, Array]]:
    """Group the indices `members` by their entry in `keys`, and yield each key with its group."""
    own = keys[members]
    counts = np.bincount(own)
    order = members[np.argsort(own.astype(np.min_scalar_type(len(counts))), kind="stable")]
    ends = np.cumsum(counts)
    for key in np.flatnonzero(counts).tolist():
        yield key, order[ends[key] - counts[key] : ends[key]]

"""The cached pyramids and basic features of the training scans."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hqrf.core.arrays import Array, Floats, Shape
from hqrf.core.parallel import each
from hqrf.io.cache import key_of
from hqrf.methods.examples import Example, TrainingSet
from hqrf.methods.paper.features.basics import basic_features
from hqrf.methods.paper.features.patches import Patches, catalogue
from hqrf.methods.paper.features.pyramid import (
    MAX_LAYERS,
    Grid,
    Pyramid,
    label_shares,
    patch_edge,
    patch_medians,
)
from hqrf.methods.paper.settings import PaperSettings

CACHE_VERSION = 1
"""Raise this with any edit that changes a pyramid or a feature, so that caches are rebuilt."""


def count_layers(shapes: Sequence[Shape], settings: PaperSettings) -> int:
    """The layers that are set, or the most whose patches fit into two axes of a typical scan."""
    room = np.median([sorted(shape)[1] for shape in shapes])
    fitting = sum(patch_edge(layer) <= room for layer in range(1, MAX_LAYERS + 1))
    return settings.layers or max(int(fitting), 1)


def count_trees(channels: tuple[str, ...]) -> int:
    """The number of trees (n_weak), which is also that of each tree's features (n_sel)."""
    return math.isqrt(len(catalogue(channels)))


@dataclass(frozen=True)
class Octrees:
    """An example with one octree per tree. Its arrays are cached, and then memory-mapped."""

    example: Example
    n_classes: int
    n_layers: int
    n_trees: int

    @cached_property
    def pyramid(self) -> Pyramid:
        return Pyramid(self.example.shape, self.n_layers, self.n_trees)

    def shares(self) -> Array:
        """The label histograms ``[slot, class]``."""
        return self.example.cache.get(self._name("shares"), self._shares)

    def layer_shares(self, layer: int) -> Floats:
        """``[patch, class]``: the label histograms of one layer of the unshifted octree."""
        grid = Grid(self.example.shape, layer)
        shares = grid.inside(self.shares()[self.pyramid.spans[grid]])
        return shares.astype(np.float32).reshape(-1, self.n_classes)

    def class_counts(self) -> Array:
        """``[kind, layer, class]``: patches where a class is the mode (kind 0) or is present (1).

        The patches are those of the unshifted octree; layer 0 counts voxels.
        """
        return np.array(self.example.cache.get(self._name("census"), self._count))

    def medians(self) -> Floats:
        return self.example.cache.get(
            self._name("medians"),
            lambda: patch_medians(self.example.image().channels, self.pyramid),
        )

    def patches(self) -> Patches:
        basics = self.example.cache.get(
            self._name("basics"),
            lambda: basic_features(self.example.image().channels, self.medians(), self.pyramid),
        )
        return Patches(self.pyramid, basics)

    def _name(self, part: str) -> str:
        key = key_of(CACHE_VERSION, self.n_classes, self.n_layers, self.n_trees)
        return f"{self.example.key}-paper-{key[:12]}-{part}"

    def _shares(self) -> Array:
        """The label histograms. If a class was not drawn, patches of only background are zero.

        The other patches keep their background, or each would seem to lie inside a structure.
        """
        shares = label_shares(self.example.labels(), self.n_classes, self.pyramid)
        if self.example.undrawn:
            shares[~shares[:, 1:].any(axis=1)] = 0
        return shares

    def _count(self) -> Array:
        class_counts = np.zeros((2, self.n_layers + 1, self.n_classes))
        for layer in range(self.n_layers, 0, -1):
            shares = self.layer_shares(layer)
            modes = shares.argmax(axis=1)[shares.any(axis=1)]
            class_counts[0, layer] = np.bincount(modes, minlength=self.n_classes)
            class_counts[1, layer] = np.count_nonzero(shares, axis=0)
        class_counts[:, 0] = np.rint(shares * patch_edge(1) ** 3).sum(axis=0, dtype=np.float64)
        return class_counts


def octrees_of(data: TrainingSet, settings: PaperSettings) -> tuple[Octrees, ...]:
    n_layers = count_layers([example.shape for example in data.examples], settings)
    n_trees = count_trees(data.channels)
    return tuple(
        Octrees(example, len(data.classes), n_layers, n_trees) for example in data.examples
    )


def build_pyramids(data: TrainingSet, settings: PaperSettings) -> None:
    """Cache the label histograms and the intensities of all patches."""
    list(each(_build_pyramid, octrees_of(data, settings), "pyramids"))


def extract_features(data: TrainingSet, settings: PaperSettings, part: slice = slice(None)) -> None:
    """Cache the basic features of all patches, and the pyramids if they are missing."""
    list(each(_extract_features, octrees_of(data, settings)[part], "features"))


def _build_pyramid(scan: Octrees) -> None:
    scan.shares()
    scan.class_counts()
    scan.medians()


def _extract_features(scan: Octrees) -> None:
    _build_pyramid(scan)
    scan.patches()

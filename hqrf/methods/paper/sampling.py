"""What one tree learns from: its own features, and a weighted sample of its own octree.

The sample is a bootstrap of the roots, thinned on the way down so that its size does not grow with
the data. A patch is kept at the rate of the rarest class in it, and is weighted by that rate's
inverse, so that small classes are kept whole and frequencies stay true.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints
from hqrf.methods.paper.features.patches import Selection, catalogue
from hqrf.methods.paper.preparation import Octrees, count_trees

# Patches per tree and layer. More cost time in proportion, and gain little.
BACKGROUND_PATCHES = 100_000
FOREGROUND_PATCHES = 100_000


@dataclass(frozen=True)
class Sample:
    """The patches of one layer that a tree learns from."""

    table: Floats
    shares: Floats
    """The label histograms ``[patch, class]``."""
    weights: Floats
    """How many patches of the training scans each stands for."""
    parents: Ints
    """The place of each patch's parent in the sample of the layer above."""


def assign_features(channels: tuple[str, ...], seed: int) -> Ints:
    """``[tree, feature]``: disjoint random features, dealt so that each tree has every kind."""
    rng = np.random.default_rng(seed)
    n_trees = count_trees(channels)
    dealt = np.sort(rng.choice(len(catalogue(channels)), n_trees**2, replace=False))
    rounds = rng.permuted(dealt.reshape(n_trees, n_trees), axis=1)
    return np.ascontiguousarray(rng.permuted(rounds.T, axis=1), np.int32)


def sampling_rates(holders: Array) -> Array:
    """``[layer, class]``: the share to keep of the patches that hold a class, from their counts."""
    n_classes = holders.shape[1]
    wanted = np.full(n_classes, FOREGROUND_PATCHES / max(n_classes - 1, 1))
    wanted[0] = BACKGROUND_PATCHES
    rates: Array = np.minimum(wanted / np.maximum(holders, 1), 1).astype(np.float32)
    return rates


def keep_chances(shares: Floats, rates: Array) -> Floats:
    """The highest rate among the classes in each patch; 0 where nothing is labelled."""
    chances = np.zeros(len(shares), np.float32)
    for column, rate in zip(shares.T, rates, strict=True):
        np.maximum(chances, rate * (column > 0), out=chances)
    return chances


def draw_samples(
    scans: Sequence[Octrees], tree: int, features: Selection, rates: Array, rng: np.random.Generator
) -> list[Sample]:
    """One tree's sample of each layer, the coarsest first."""
    by_scan = [list(_draw(scan, tree, features, rates, rng)) for scan in scans]
    samples = []
    firsts = np.zeros(len(scans), np.int32)
    for parts in zip(*by_scan, strict=True):
        moved = [replace(p, parents=p.parents + n) for p, n in zip(parts, firsts, strict=True)]
        samples.append(_joined(moved))
        firsts = np.cumsum([0, *(len(part.weights) for part in parts[:-1])], dtype=np.int32)
    return samples


def _draw(
    scan: Octrees, tree: int, features: Selection, rates: Array, rng: np.random.Generator
) -> Iterator[Sample]:
    all_shares, patches = scan.shares(), scan.patches()
    grids = scan.pyramid.octree(tree)
    slots = grids[0].slots().ravel()
    parents = np.zeros(len(slots), np.int32)
    chances = np.ones(len(slots), np.float32)
    # The Bayesian bootstrap: unlike the plain one it cannot lose the only root with some class.
    weights = rng.standard_exponential(len(slots), np.float32) + np.float32(1e-6)
    for grid in grids:
        shares = all_shares[scan.pyramid.spans[grid]].take(slots, axis=0).astype(np.float32)
        own = keep_chances(shares, rates[grid.layer])
        kept = np.flatnonzero(rng.random(len(slots), np.float32) * chances < own)
        slots, weights, chances = slots[kept], weights[kept], np.minimum(own, chances)[kept]
        yield Sample(
            patches.table(features, grid, slots), shares[kept], weights / chances, parents[kept]
        )
        if grid.layer > 1:
            parents = np.arange(len(slots), dtype=np.int32).repeat(8)
            slots = grid.children(slots).ravel()
            weights, chances = weights[parents], chances[parents]


def _joined(parts: Sequence[Sample]) -> Sample:
    tables, *others = ([getattr(part, field.name) for part in parts] for field in fields(Sample))
    return Sample(np.concatenate(tables, axis=1), *map(np.concatenate, others))

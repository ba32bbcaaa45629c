"""The paper's graph-ready samples, as named arrays. The manual describes their layout."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hqrf.core.arrays import NEIGHBOURS, Array, Ints, Shape
from hqrf.imaging.image import Image
from hqrf.methods.paper.consolidation import independent_terms, specific_terms, standardised
from hqrf.methods.paper.features.patches import Patches, catalogue
from hqrf.methods.paper.features.pyramid import STRIDE, Grid, enlarged, patch_edge
from hqrf.methods.paper.tree import Tree
from hqrf.methods.paper.voting import Votes

Arrays = Iterator[tuple[str, Array]]
"""Named arrays, each made when it is asked for, so that one is in memory at a time."""

_FACTORS_AT_ONCE = 16


def patch_samples(
    trees: Sequence[Tree],
    channels: tuple[str, ...],
    patches: Patches,
    grid: Grid,
    votes: Votes,
    softmax: bool,
) -> Arrays:
    """The arrays of one layer of patches."""
    yield from _estimates(votes, softmax, grid.layer, grid.shape)
    yield from _features(trees, channels, patches, grid)
    positions = np.indices(grid.shape, np.int32).reshape(3, -1)
    yield "neighbours", _numbers(positions, np.array(NEIGHBOURS), grid.shape)
    if grid.layer < patches.pyramid.n_layers:
        yield "parent", _parents(grid.shape, 2)
    else:
        yield "parent", np.full(positions.shape[1], -1, np.int32)
    factor, below = (2, grid.finer.shape) if grid.layer > 1 else (STRIDE, grid.scan)
    corners = np.indices((factor,) * 3).reshape(3, -1).T
    yield "children", _numbers(factor * positions, corners, below)


def voxel_samples(image: Image, votes: Votes, softmax: bool) -> Arrays:
    """The arrays of layer 0."""
    yield from _estimates(votes, softmax, 0, image.shape)
    yield "intensities", image.channels.reshape(len(image.channels), -1).T
    yield "parent", _parents(image.shape, STRIDE)


def _estimates(votes: Votes, softmax: bool, layer: int, shape: Shape) -> Arrays:
    def by_sample(values: Array) -> Array:
        values = values if layer else enlarged(values, STRIDE, shape)
        return values.reshape(*values.shape[:-3], -1).T

    yield "shape", np.array(shape)
    yield "patch_voxels", np.array(patch_edge(layer))
    yield "neighbour_offsets", np.array(NEIGHBOURS)
    priors = votes.softmax() if softmax else votes.priors()
    yield "priors", by_sample(priors)
    yield "labels", by_sample(priors.argmax(axis=0).astype(np.uint8))
    yield "reliability", by_sample(votes.reliability)


def _features(
    trees: Sequence[Tree], channels: tuple[str, ...], patches: Patches, grid: Grid
) -> Arrays:
    """Both feature vectors, as factors and pairs of them: a tenth of the products' size."""
    specific = specific_terms(trees, grid.layer).pairs
    independent = independent_terms(trees).pairs
    numbers = np.union1d(specific, independent)
    factors = np.empty((len(numbers), math.prod(grid.shape)), np.float16)
    for first in range(0, len(numbers), _FACTORS_AT_ONCE):
        some = slice(first, first + _FACTORS_AT_ONCE)
        factors[some] = standardised(trees, channels, patches, grid, numbers[some])
    names = [feature.name for feature in catalogue(channels)] + ["1"]
    yield "factors", factors.T
    yield "factor_names", np.array(names)[numbers]
    yield "specific_terms", np.searchsorted(numbers, specific).astype(np.int32)
    yield "independent_terms", np.searchsorted(numbers, independent).astype(np.int32)


def _numbers(positions: Array, offsets: Array, shape: Shape) -> Ints:
    """``[position, offset]``: flat indices in a grid of this shape, or −1 outside it."""
    numbers = np.empty((positions.shape[1], len(offsets)), np.int32)
    for column, offset in zip(numbers.T, offsets, strict=True):
        moved = positions + offset[:, None]
        inside = ((moved >= 0) & (moved < np.array(shape)[:, None])).all(axis=0)
        column[:] = np.where(inside, np.ravel_multi_index(tuple(moved), shape, mode="clip"), -1)
    return numbers


def _parents(shape: Shape, factor: int) -> Array:
    above = [-(-n // factor) for n in shape]
    numbers = np.arange(math.prod(above), dtype=np.int32).reshape(above)
    return enlarged(numbers, factor, shape).ravel()

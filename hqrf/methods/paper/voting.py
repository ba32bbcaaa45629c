"""The ensemble: the trees' accuracy-weighted votes on every patch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints, Shape
from hqrf.core.jit import kernel
from hqrf.core.parallel import each
from hqrf.imaging.boxes import bounding_box, box_shape, box_start
from hqrf.imaging.probabilities import Field, Probabilities
from hqrf.methods.paper.features.patches import Patches
from hqrf.methods.paper.features.pyramid import STRIDE, enlarged
from hqrf.methods.paper.tree import Statistics, Tree


@dataclass(frozen=True)
class Votes:
    """The forest's votes on each patch of one layer."""

    means: Floats
    """``[class, x, y, z]``: the mean of the trees' probabilities times their accuracies (ā)."""
    reliability: Floats
    """``[x, y, z]``: the exponential of minus the mean heterogeneity (h*)."""
    gains: Floats
    """The factor by which each class is favoured for being rare."""

    def priors(self) -> Floats:
        """``[class, x, y, z]``: the class probabilities (a)."""
        priors = np.multiply(self.means, self.gains[:, None, None, None], order="C")
        priors /= priors.sum(axis=0)
        return priors

    def softmax(self) -> Floats:
        """The class probabilities without the gains, exactly as the paper normalises them."""
        priors: Floats = np.exp(self.means)
        priors /= priors.sum(axis=0)
        return priors


def collect_votes(
    trees: Sequence[Tree], patches: Patches, channels: tuple[str, ...], gains: Floats
) -> dict[int, Votes]:
    """The votes by layer, as far down as the trees are grown. `gains` is ``[layer, class]``.

    The voxels of one patch share their votes, so layer 0 is given on the grid of layer 1.
    """
    grids = patches.pyramid.octree()
    grids = [*grids, grids[-1]][: len(trees[0].outcomes())]
    totals = [np.zeros((*grid.shape, gains.shape[1] + 1), np.float32) for grid in grids]
    routes = each(partial(Tree.route, patches=patches, channels=channels), trees)
    for tree, exits in zip(trees, routes, strict=True):
        for total, taken, outcome in zip(
            totals, [*exits, exits[-1]], tree.outcomes(), strict=False
        ):
            _add(taken.ravel(), _exit_votes(outcome) / len(trees), total.reshape(taken.size, -1))
    layers = range(patches.pyramid.n_layers, -1, -1)
    return {
        layer: Votes(np.moveaxis(total[..., :-1], -1, 0), np.exp(-total[..., -1]), gains[layer])
        for layer, total in zip(layers, totals, strict=False)
    }


def voxel_probabilities(priors: Floats, shape: Shape, floor: float) -> Probabilities:
    """Copy the probabilities of layer 1's patches to the voxels of a scan of this shape."""
    fields = []
    for plane in priors[1:]:
        box = bounding_box(plane > floor)
        start = STRIDE * np.array(box_start(box))
        size = np.minimum(STRIDE * np.array(box_shape(box)), shape - start)
        values = enlarged(plane[box], STRIDE, tuple(size))
        fields.append(Field(values, tuple(start.tolist())))
    return Probabilities(tuple(fields), shape)


def _exit_votes(outcome: Statistics) -> Array:
    """``[exit, class + 1]``: the weighted probabilities, then the heterogeneity."""
    weighted = outcome.probabilities * outcome.accuracy[:, None]
    return np.ascontiguousarray(np.column_stack([weighted, outcome.heterogeneity]))


@kernel
def _add(exits: Ints, votes: Array, totals: Floats) -> None:
    for patch in range(exits.size):
        taken = np.uint32(exits[patch])
        for column in range(votes.shape[1]):
            totals[patch, column] += votes[taken, column]

"""The forest's votes and consolidated features as the input of the graphs."""

from collections.abc import Sequence

import numpy as np

from hqrf.core.arrays import Floats, Spacing
from hqrf.methods.paper.consolidation import Terms, independent_terms, specific_terms, standardised
from hqrf.methods.paper.features.patches import Patches
from hqrf.methods.paper.features.pyramid import Grid
from hqrf.methods.paper.graphs import LayerSamples, PatchGraphs, refine_layers
from hqrf.methods.paper.tree import Tree
from hqrf.methods.paper.voting import Votes


def patch_posteriors(
    trees: Sequence[Tree],
    channels: tuple[str, ...],
    patches: Patches,
    votes: dict[int, Votes],
    spacing_mm: Spacing,
    graphs: PatchGraphs,
) -> Floats:
    """``[class, x, y, z]``: the probabilities of layer 1's patches after the graphs."""

    def vectors(terms: Terms, grid: Grid) -> Floats:
        pairs = terms.pairs[: graphs.terms]
        out = np.zeros((max(len(pairs), 1), *grid.shape), np.float32)
        for volume, pair in zip(out, pairs, strict=False):
            left, right = standardised(trees, channels, patches, grid, pair)
            volume[:] = (left * right).reshape(grid.shape)
        return out

    independent = independent_terms(trees)
    layers = []
    for grid in reversed(patches.pyramid.octree()):
        # Layer 1 uses the voxels' votes.
        priors = votes[grid.layer if grid.layer > 1 else 0].priors()
        priors[1:] *= graphs.foreground_gain
        priors /= priors.sum(axis=0)
        specific = vectors(specific_terms(trees, grid.layer), grid)
        reliability = votes[grid.layer].reliability
        layers.append(LayerSamples(priors, reliability, specific, vectors(independent, grid)))
    return refine_layers(layers, spacing_mm, graphs)[0]

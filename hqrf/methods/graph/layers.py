"""The graphs of the patches: a random walker in each layer, then a field across the layers."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hqrf.arrays import Floats, Spacing
from hqrf.features.pyramid import enlarged
from hqrf.methods.graph import crf
from hqrf.methods.graph.walker import Walker, find_unsure, tukey

# Distances are root mean squares over products of z-scores.
_NEIGHBOUR_CUTOFF = 0.7  # wider, and small structures dissolve in their surroundings
_PARENT_CUTOFF = 3.0
_FIDELITY = 0.15
_COUPLING = 0.1  # stronger, and coarse patches, which are mostly background, erase what is small


@dataclass(frozen=True)
class LayerSamples:
    """What the graphs know of one layer's patches. Classes and features come first."""

    priors: Floats
    reliability: Floats
    specific: Floats
    """The resolution-specific features, which weigh the edges between neighbours."""
    independent: Floats
    """The resolution-independent features, which weigh those between parent and child."""


def refine_layers(layers: Sequence[LayerSamples], spacing_mm: Spacing) -> list[Floats]:
    """The posteriors ``[class, x, y, z]`` of an octree's layers, the finest first."""
    walker = Walker(spacing_mm, _NEIGHBOUR_CUTOFF, _FIDELITY)
    walked = [
        walker.solve(own.priors, own.reliability, own.specific, find_unsure(own.priors.max(axis=0)))
        for own in layers
    ]
    return crf.marginals(walked, [_coupling(*pair) for pair in pairwise(layers)])


def _coupling(children: LayerSamples, parents: LayerSamples) -> Floats:
    squares = np.zeros_like(children.reliability)
    for own, above in zip(children.independent, parents.independent, strict=True):
        squares += np.square(own - enlarged(above, 2, own.shape)) / len(children.independent)
    return np.asarray(_COUPLING * tukey(squares, _PARENT_CUTOFF), np.float32)

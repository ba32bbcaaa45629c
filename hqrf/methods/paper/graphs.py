"""The graphs of the patches: a random walker in each layer, then a CRF across the layers."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hqrf.core.arrays import Floats, Spacing
from hqrf.core.records import constant
from hqrf.imaging.graph.walker import Walker, find_unsure, tukey
from hqrf.methods.paper import crf
from hqrf.methods.paper.features.pyramid import enlarged


@dataclass(frozen=True)
class PatchGraphs:
    """The constants of a refinement. Cutoffs are root mean squares over products of z-scores."""

    terms: int = constant(24, 1, 1000)
    """How many of the strongest terms of a consolidated set, of thousands, weight the edges."""
    foreground_gain: float = constant(1.4, 0.01, 100)
    """Smoothing shrinks whatever the background surrounds; this offsets it."""
    neighbour_cutoff: float = constant(0.7, 1e-3, 1e3)
    """With a higher cutoff, small structures merge into their surroundings."""
    parent_cutoff: float = constant(3.0, 1e-3, 1e3)
    fidelity: float = constant(0.15, 1e-4, 1e3)
    coupling: float = constant(0.1, 0, 10)
    """With more, the coarse patches, which are mostly background, erase small structures."""
    certain: float = constant(0.9, 0, 1)


@dataclass(frozen=True)
class LayerSamples:
    """The graphs' input for one layer's patches. Classes and features are on the first axis."""

    priors: Floats
    reliability: Floats
    specific: Floats
    """The resolution-specific features, which weigh the edges between neighbours."""
    independent: Floats
    """The resolution-independent features, which weigh those between parent and child."""


def refine_layers(
    layers: Sequence[LayerSamples], spacing_mm: Spacing, graphs: PatchGraphs
) -> list[Floats]:
    """The posteriors ``[class, x, y, z]`` of an octree's layers, the finest first."""
    walker = Walker(spacing_mm, graphs.neighbour_cutoff, graphs.fidelity)
    walked = [
        walker.solve(
            own.priors,
            own.reliability,
            own.specific,
            find_unsure(own.priors.max(axis=0), graphs.certain),
        )
        for own in layers
    ]
    return crf.marginals(walked, [_coupling(*pair, graphs) for pair in pairwise(layers)])


def _coupling(children: LayerSamples, parents: LayerSamples, graphs: PatchGraphs) -> Floats:
    squares = np.zeros_like(children.reliability)
    for own, above in zip(children.independent, parents.independent, strict=True):
        squares += np.square(own - enlarged(above, 2, own.shape)) / len(children.independent)
    return np.asarray(graphs.coupling * tukey(squares, graphs.parent_cutoff), np.float32)

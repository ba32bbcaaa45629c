"""A random walker with priors on a grid's graph of 26 neighbours.

The posteriors x solve ``(L + γH) x = γHa``: L is the graph's Laplacian, a holds the priors and the
diagonal H their reliabilities. Only the unsure nodes are unknowns; the others keep their priors.
"""

from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import NEIGHBOURS, Array, Floats, Mask, Spacing
from hqrf.core.jit import kernel
from hqrf.imaging.filters import dilate

_UNLIKE = 1e9  # the features of the padding, so that edges to it have no weight
_RELAXATION = np.float32(1.5)
_MAX_SWEEPS = 500


@dataclass(frozen=True)
class Walker:
    """The weights of the graph's edges, and of the priors."""

    spacing_mm: Spacing
    cutoff: float
    """The distance between two nodes' features at which Tukey's weight of their edge is zero."""
    fidelity: float
    """The weight of a fully reliable prior (γ), against at most 1 for all edges of a node."""
    tolerance: float = 2e-3

    def closeness(self) -> Floats:
        """The weight of each neighbour if its features are equal: the inverse squared distance."""
        weights = 1 / np.square(np.multiply(NEIGHBOURS, self.spacing_mm)).sum(axis=1)
        return np.array(weights / weights.sum(), np.float32)

    def solve(self, priors: Floats, reliability: Floats, features: Floats, unsure: Mask) -> Floats:
        """The posteriors ``[class, x, y, z]``. `features` is ``[feature, x, y, z]``."""
        margin = [(0, 0), (1, 1), (1, 1), (1, 1)]
        x = np.ascontiguousarray(np.pad(priors, margin))
        _, _, ny, nz = x.shape
        steps = np.array(NEIGHBOURS) @ (ny * nz, nz, 1)
        nodes = np.flatnonzero(np.pad(unsure, 1))
        padded = np.pad(np.moveaxis(features, 0, -1), margin[::-1], constant_values=_UNLIKE)
        table = np.ascontiguousarray(padded).reshape(-1, len(features))
        weights = _edge_weights(table, nodes, steps, self.closeness(), self.cutoff)
        holds = np.float32(self.fidelity) * reliability[unsure]
        for plane in x:
            _relax(plane.reshape(-1), nodes, steps, weights, holds, self.tolerance)
        return np.clip(x[:, 1:-1, 1:-1, 1:-1], 0, 1)


def find_unsure(top: Floats, certain: float) -> Mask:
    """The nodes to solve for: those whose top probability is under `certain`, and neighbours."""
    return dilate(top < certain)


def tukey(squared_distances: Array, cutoff: float) -> Array:
    """Tukey's biweight: 1 for equal features, falling to 0 at the distance `cutoff`."""
    weights: Array = np.square(np.maximum(1 - squared_distances / cutoff**2, 0))
    return weights


@kernel
def _edge_weights(
    features: Floats, nodes: Array, steps: Array, closeness: Floats, cutoff: float
) -> Floats:
    """``[node, neighbour]``: `tukey` of the mean squared difference, times `closeness`."""
    weights = np.empty((nodes.size, steps.size), np.float32)
    scale = np.float32(1 / (features.shape[1] * cutoff**2))
    for i in range(nodes.size):
        node = np.uint64(nodes[i])
        for edge in range(steps.size):
            other = np.uint64(nodes[i] + steps[edge])
            squares = np.float32(0)
            for feature in range(features.shape[1]):
                difference = features[node, feature] - features[other, feature]
                squares += difference * difference
            likeness = max(np.float32(1) - squares * scale, np.float32(0))
            weights[i, edge] = closeness[edge] * likeness * likeness
    return weights


@kernel
def _relax(
    x: Floats, nodes: Array, steps: Array, weights: Floats, holds: Floats, tolerance: float
) -> None:
    """Successive over-relaxation for one class, in place, from its priors.

    A node is visited again only after it or a neighbour has moved by more than `tolerance`.
    """
    pulls = np.empty(nodes.size, np.float32)
    for i in range(nodes.size):
        pulls[i] = holds[i] * x[nodes[i]]
    awake = np.ones(x.size, np.bool_)
    for _ in range(_MAX_SWEEPS):
        settled = True
        for i in range(nodes.size):
            node = np.uint64(nodes[i])
            if not awake[node]:
                continue
            total, degree = pulls[i], holds[i]
            for edge in range(steps.size):
                total += weights[i, edge] * x[np.uint64(nodes[i] + steps[edge])]
                degree += weights[i, edge]
            change = total / degree - x[node]
            x[node] += _RELAXATION * change
            awake[node] = abs(change) > tolerance
            if awake[node]:
                settled = False
                for step in steps:
                    awake[np.uint64(nodes[i] + step)] = True
        if settled:
            return

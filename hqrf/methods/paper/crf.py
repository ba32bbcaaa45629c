"""A conditional random field over an octree's parents and children.

A labelling has the product of its nodes' probabilities, times ``exp(coupling)`` for each child that
agrees with its parent. The graph is a tree, so one pass up and one down give exact marginals.
"""

from collections.abc import Sequence

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.methods.paper.features.pyramid import enlarged

_IMPOSSIBLE = np.float32(1e-12)


def marginals(unaries: Sequence[Floats], couplings: Sequence[Floats]) -> list[Floats]:
    """The marginals of layers ``[class, x, y, z]``, the finest first.

    Node p is a child of node ``p // 2`` in the next layer. `couplings` has a volume for each layer
    but the last, with the coupling of every node to its parent.
    """
    bonuses = [np.expm1(coupling) for coupling in couplings]
    upward = [_normalised(unaries[0])]
    for unary, bonus in zip(unaries[1:], bonuses, strict=True):
        upward.append(_normalised(unary * _product_of_children(1 + bonus * upward[-1])))
    downward = [upward.pop()]
    for below, bonus in zip(reversed(upward), reversed(bonuses), strict=True):
        others = _normalised(enlarged(downward[-1], 2, bonus.shape) / (1 + bonus * below))
        downward.append(_normalised(below * (1 + bonus * others)))
    return downward[::-1]


def _product_of_children(messages: Array) -> Array:
    for axis in (1, 2, 3):
        messages = np.multiply.reduceat(messages, np.arange(0, messages.shape[axis], 2), axis)
    return messages


def _normalised(values: Array) -> Floats:
    probabilities: Floats = values + _IMPOSSIBLE
    probabilities /= probabilities.sum(axis=0)
    return probabilities

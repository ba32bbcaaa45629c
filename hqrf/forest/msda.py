"""Multiclass sparse discriminant analysis (Mai, Yang and Zou, 2019).

The directions θ minimise ``Σ_k (θ_k·Σ·θ_k / 2 − δ_k·θ_k) + λ Σ_h ‖θ[:, h]‖``. The group lasso
drops a feature h from all directions at once.
"""

import math

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.jit import kernel

# A singular covariance can leave the objective unbounded, so the solver gives up at this norm.
_DIVERGED = 1e8


def class_moments(x: Array, labels: Array, n_classes: int) -> tuple[Array, Array]:
    """Class means ``[class, feature]`` and the pooled within-class covariance of a table."""
    members = (labels == np.arange(n_classes)[:, None]).astype(x.dtype)
    means = (members @ x.T) / members.sum(axis=1, keepdims=True)
    deviations = means.T @ members
    np.subtract(x, deviations, out=deviations)
    covariance = deviations @ deviations.T
    covariance /= max(labels.size - n_classes, 1)
    return means, covariance


def solve(
    covariance: Array,
    differences: Array,
    penalty: float,
    tolerance: float = 1e-2,
    max_sweeps: int = 100,
) -> tuple[Array, bool]:
    """The directions ``[class − 1, feature]``, and whether they are optimal to `tolerance`.

    `covariance` is Σ, `penalty` is λ, and `differences` holds δ: each class's mean minus the
    reference class's.
    """
    directions = np.zeros(differences.shape, covariance.dtype)
    residual = np.array(differences, covariance.dtype, order="C")
    converged = _descend(covariance, directions, residual, float(penalty), tolerance, max_sweeps)
    return directions, converged


@kernel
def _descend(
    covariance: Array,
    directions: Array,
    residual: Array,
    penalty: float,
    tolerance: float,
    max_sweeps: int,
) -> bool:
    """Block coordinate descent, in place. `residual` stays δ − θΣ.

    With the residual at hand, a feature outside the active set costs one comparison per sweep.
    """
    for _ in range(max_sweeps):
        for feature in range(covariance.shape[0]):
            if _update(covariance, directions, residual, penalty, feature) > _DIVERGED:
                return False
        if _violation(directions, residual, penalty) <= tolerance:
            return True
    return False


@kernel
def _update(
    covariance: Array, directions: Array, residual: Array, penalty: float, feature: int
) -> float:
    """Minimise over one feature's coefficients, and return their norm before shrinking."""
    variance = covariance[feature, feature]
    if variance <= 0:
        return 0.0
    norm = 0.0
    for k in range(directions.shape[0]):
        norm += (directions[k, feature] + residual[k, feature] / variance) ** 2
    norm = math.sqrt(norm)
    shrink = 1 - penalty / (variance * norm) if variance * norm > penalty else 0.0
    for k in range(directions.shape[0]):
        old = directions[k, feature]
        directions[k, feature] = shrink * (old + residual[k, feature] / variance)
        step = directions[k, feature] - old
        if step != 0:
            for other in range(covariance.shape[0]):
                residual[k, other] -= step * covariance[feature, other]
    return norm


@kernel
def _violation(directions: Array, residual: Array, penalty: float) -> float:
    """The largest distance, over features, from the optimality conditions."""
    worst = 0.0
    for feature in range(directions.shape[1]):
        norm = 0.0
        for k in range(directions.shape[0]):
            norm += directions[k, feature] ** 2
        pull = penalty / math.sqrt(norm) if norm > 0 else 0.0
        gap = 0.0
        for k in range(directions.shape[0]):
            gap += (residual[k, feature] - pull * directions[k, feature]) ** 2
        worst = max(worst, math.sqrt(gap) - (0.0 if norm > 0 else penalty))
    return worst

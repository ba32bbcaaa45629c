"""The thresholds of a node: one offset per score, searched on a grid for the least Gini."""

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints
from hqrf.core.jit import kernel

_STEPS = 33  # odd, so that the grid holds the discriminant's own offset


def search_offsets(scores: Floats, labels: Ints, reach: Array) -> tuple[Array, float]:
    """The best offset for each row of `scores`, within ± its `reach`, and the Gini impurity.

    A sample goes to the branch of its highest score. Row 0 is the reference and keeps its offset.
    """
    offsets = np.zeros(len(scores))
    impurity = 0.0
    for branch in range(1, len(scores)):
        counts = _histogram(scores, offsets, labels, branch, reach[branch])
        step, impurity = _best_step(counts, branch)
        offsets[branch] = reach[branch] * (2 * step / (_STEPS - 1) - 1)
    return offsets, impurity


@kernel
def _histogram(scores: Floats, offsets: Array, labels: Ints, branch: int, reach: float) -> Array:
    """Counts of samples by ``[first step at which `branch` wins, winner before that, class]``."""
    n_branches = scores.shape[0]
    counts = np.zeros((_STEPS + 1, n_branches, n_branches))
    for sample in range(scores.shape[1]):
        rival, best = 0, np.float64(scores[0, sample])
        for other in range(1, n_branches):
            if other != branch and scores[other, sample] + offsets[other] > best:
                rival, best = other, scores[other, sample] + offsets[other]
        position = ((best - scores[branch, sample]) / reach + 1) * (_STEPS - 1) / 2 + 1
        step = int(min(position, _STEPS)) if position > 0 else 0
        counts[step, rival, labels[sample]] += 1
    return counts


@kernel
def _best_step(counts: Array, branch: int) -> tuple[int, float]:
    """The step of least impurity; of equal ones, the nearest to the middle."""
    n_branches = counts.shape[1]
    split = np.zeros((n_branches, n_branches))
    for step in range(_STEPS + 1):
        for rival in range(n_branches):
            for k in range(n_branches):
                split[rival, k] += counts[step, rival, k]
    best_step, least = 0, 2.0
    for step in range(_STEPS):
        for rival in range(n_branches):
            for k in range(n_branches):
                split[rival, k] -= counts[step, rival, k]
                split[branch, k] += counts[step, rival, k]
        impurity = _gini(split)
        if impurity < least + (1e-9 if step <= _STEPS // 2 else -1e-9):
            best_step, least = step, impurity
    return best_step, least


@kernel
def _gini(split: Array) -> float:
    """The weighted mean impurity of the rows of ``[branch, class]``."""
    total, purity = 0.0, 0.0
    for row in split:
        size, squares = 0.0, 0.0
        for weight in row:
            size += weight
            squares += weight * weight
        if size > 1e-9:
            total += size
            purity += squares / size
    return max(1 - purity / total, 0.0)

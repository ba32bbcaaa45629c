"""Dice of every class at once, for judging a model while it trains."""

import numpy as np
from numpy.typing import ArrayLike

from hqrf.analysis.metrics import overlaps
from hqrf.core.arrays import Array, Labels


def dice_per_class(predicted: Labels, reference: Labels, n_classes: int) -> Array:
    """Dice of each foreground class over the labelled voxels; NaN where both masks are empty."""
    return np.array([counts.dice for counts in overlaps(reference, predicted, n_classes)])


def defined_mean(scores: ArrayLike) -> Array:
    """The mean over the first axis of the scores that are not NaN; 0 where there is none."""
    table = np.asarray(scores)
    return np.asarray(np.nansum(table, axis=0) / np.maximum(np.isfinite(table).sum(axis=0), 1))

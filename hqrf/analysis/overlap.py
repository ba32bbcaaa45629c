"""Dice of every class at once, for judging a model while it trains."""

import numpy as np

from hqrf.arrays import IGNORE, Array, Labels


def dice_per_class(predicted: Labels, reference: Labels, n_classes: int) -> Array:
    """Dice of each foreground class over the labelled voxels; NaN where both masks are empty."""
    relevant = ((predicted | reference) > 0) & (reference != IGNORE)
    pairs = predicted[relevant].astype(np.intp) * n_classes + reference[relevant]
    counts = np.bincount(pairs, minlength=n_classes**2).reshape(n_classes, n_classes)
    sizes = (counts.sum(axis=0) + counts.sum(axis=1))[1:]
    return np.where(sizes > 0, 2 * counts.diagonal()[1:] / np.maximum(sizes, 1), np.nan)

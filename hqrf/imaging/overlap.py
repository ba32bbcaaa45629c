"""How far two label maps overlap, class by class."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hqrf.core.arrays import IGNORE, Array, Labels


@dataclass(frozen=True)
class Overlap:
    """Counts of labelled voxels for one class."""

    true_positives: int
    false_positives: int
    false_negatives: int
    true_negatives: int

    @property
    def reference_voxels(self) -> int:
        return self.true_positives + self.false_negatives

    @property
    def predicted_voxels(self) -> int:
        return self.true_positives + self.false_positives

    @property
    def missed(self) -> bool:
        """Whether the structure is there and nothing was predicted."""
        return self.reference_voxels > 0 and self.predicted_voxels == 0

    @property
    def dice(self) -> float:
        return _ratio(2 * self.true_positives, self.reference_voxels + self.predicted_voxels)

    @property
    def iou(self) -> float:
        return _ratio(self.true_positives, self.reference_voxels + self.false_positives)

    @property
    def precision(self) -> float:
        return 0.0 if self.missed else _ratio(self.true_positives, self.predicted_voxels)

    @property
    def recall(self) -> float:
        return _ratio(self.true_positives, self.reference_voxels)


def overlaps(reference: Labels, prediction: Labels, n_classes: int) -> list[Overlap]:
    """The counts of each foreground class, without the voxels that the reference ignores."""
    marked = (reference != 0) | (prediction != 0)
    pairs = reference[marked].astype(np.int32) * (IGNORE + 1) + prediction[marked]
    table = np.bincount(pairs, minlength=(IGNORE + 1) ** 2).reshape(IGNORE + 1, -1)
    labelled = reference.size - int(table[IGNORE].sum())
    found = []
    for index in range(1, n_classes):
        hits = int(table[index, index])
        extra, lost = int(table[:IGNORE, index].sum()) - hits, int(table[index].sum()) - hits
        found.append(Overlap(hits, extra, lost, labelled - hits - extra - lost))
    return found


def dice_per_class(predicted: Labels, reference: Labels, n_classes: int) -> Array:
    """Dice of each foreground class over the labelled voxels; NaN where both masks are empty."""
    return np.array([counts.dice for counts in overlaps(reference, predicted, n_classes)])


def known_mean(values: Iterable[float] | Array) -> float:
    """The mean of the values that are not NaN; NaN if there is none."""
    array = np.asarray(values if isinstance(values, np.ndarray) else list(values), np.float64)
    known = array[~np.isnan(array)]
    return float(known.mean()) if known.size else math.nan


def defined_mean(scores: ArrayLike) -> Array:
    """The mean over the first axis of the scores that are not NaN; 0 where there is none."""
    table = np.asarray(scores)
    return np.asarray(np.nansum(table, axis=0) / np.maximum(np.isfinite(table).sum(axis=0), 1))


def _ratio(part: int, whole: int) -> float:
    return part / whole if whole else math.nan

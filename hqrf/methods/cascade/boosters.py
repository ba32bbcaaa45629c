"""Choose the boosters that a cascade predicts with.

The boosters trained on all subjects are usually the best, but have no out-of-bag score. They can
fail: each layer was trained on the fold boosters' probabilities, and with few trees and little
noise it can overfit to those exact values.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.parallel import each
from hqrf.imaging.image import Image
from hqrf.imaging.overlap import defined_mean
from hqrf.methods.cascade.cleanup_tuner import scan_overlaps
from hqrf.methods.cascade.features.levels import VOXEL
from hqrf.methods.cascade.forest import CascadeForest
from hqrf.methods.cascade.training_copies import TrainingCopy
from hqrf.methods.method import OutOfBag

_FIRST_SCANS = 2
_CLEARLY_LOWER = 0.01  # of the mean Dice


def choose_boosters(
    forest: CascadeForest, scans: Sequence[TrainingCopy], refine: bool, out_of_bag: OutOfBag | None
) -> CascadeForest:
    """The forest with only the boosters to predict with.

    These are the boosters of all subjects, unless their training Dice is below the folds'
    out-of-bag Dice. Then a fold's booster replaces them if it scores higher.
    """
    plan = scans[0].context.plan
    if not plan.n_full_boosters:
        return forest
    full = _with_boosters(forest, slice(plan.n_folds, None))

    def mean_dice(candidate: CascadeForest, count: int = len(scans)) -> float:
        return _mean(np.array(list(each(partial(_dice, candidate, refine), scans[:count]))))

    def is_worse(count: int) -> bool:
        return out_of_bag is not None and (
            mean_dice(full, count) < _mean(out_of_bag.dice[:count]) - _CLEARLY_LOWER
        )

    if not (is_worse(_FIRST_SCANS) and is_worse(len(scans))):
        return full
    folds = (_with_boosters(forest, slice(fold, fold + 1)) for fold in range(plan.n_folds))
    return max(full, *folds, key=mean_dice)


def _with_boosters(forest: CascadeForest, chosen: slice) -> CascadeForest:
    layers = []
    for layer in forest.layers:
        ensembles = (own and replace(own, boosters=own.boosters[chosen]) for own in layer.ensembles)
        layers.append(replace(layer, ensembles=tuple(ensembles)))
    return replace(forest, layers=tuple(layers))


def _dice(forest: CascadeForest, refine: bool, scan: TrainingCopy) -> list[float]:
    level = scan.level(VOXEL)
    image = Image(level.channels, scan.example.spacing_mm)
    found = forest.classify(image, scan.prior(level), refine)
    return [counts.dice for counts in scan_overlaps(scan, found)]


def _mean(dice: Array) -> float:
    return float(defined_mean(dice).mean())

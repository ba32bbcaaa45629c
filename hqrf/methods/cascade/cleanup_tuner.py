"""Choose the clean-up and refinement by the training scans' out-of-bag results."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from hqrf.core.arrays import IGNORE, Array
from hqrf.core.notices import logger
from hqrf.core.parallel import each
from hqrf.imaging.overlap import Overlap, defined_mean, overlaps
from hqrf.imaging.probabilities import Probabilities
from hqrf.methods.cascade import cleanup
from hqrf.methods.cascade.atlas_prior import agreement
from hqrf.methods.cascade.cleanup import CleanUp
from hqrf.methods.cascade.features.levels import VOXEL
from hqrf.methods.cascade.training_copies import FinishedLayer, TrainingCopy
from hqrf.methods.method import OutOfBag

_GRAPH_SCANS = 6  # on which graph refinement is tried
_GRAPH_MIN_DICE = 0.003  # the least gain that is worth the refinement's time
_SMOOTHINGS = (0.0, 0.7, 1.3)
_GROSS_ERROR = 0.3  # relative errors of volume are clipped here, as larger ones are misses
_USUAL_BIAS = 0.06  # the prior SD of the bias of volume
_WIDEST_GAIN = 2.5
_NEAR_HALF = 0.245  # probabilities within this of 0.5 span `_NEAR_LOG_ODDS`
_NEAR_LOG_ODDS = 2.15

CleanUps = tuple[CleanUp, ...]


@dataclass(frozen=True)
class CleanUpTuner:
    """Scores clean-up options on the unaugmented `scans`."""

    scans: Sequence[TrainingCopy]
    last_layer: FinishedLayer

    @property
    def no_clean_up(self) -> CleanUps:
        return (CleanUp(),) * len(self.last_layer.blends)

    def score(self, steps: CleanUps, refine: bool) -> OutOfBag:
        scores = self._each_scan("out-of-bag Dice", _score, steps, refine)
        return OutOfBag(*map(np.array, zip(*scores, strict=True)))

    def choose_clean_up(self) -> CleanUps:
        """Each class's best components, smoothing and threshold, if all together help."""
        sizes = zip(*self._each_scan("components", _component_sizes), strict=True)
        first = CleanUp(keeps_volume=True)
        steps = self._best([cleanup.component_options(first, own) for own in sizes])
        ways = list(product((False, True), _SMOOTHINGS))  # the simplest wins a tie
        steps = self._best(
            [
                [replace(s, keeps_volume=keep, smoothing=sigma) for keep, sigma in ways]
                for s in steps
            ]
        )
        before, after = (self._mean_dice(s, refine=False) for s in (self.no_clean_up, steps))
        logger.debug("clean-up: Dice %.4f to %.4f", before, after)
        return steps if after > before else self.no_clean_up

    def graph_helps(self, steps: CleanUps) -> bool:
        """Whether refinement helps on a few scans, and then on all."""
        for tuner in (replace(self, scans=self.scans[:_GRAPH_SCANS]), self):
            before, after = (tuner._mean_dice(steps, refine) for refine in (False, True))
            logger.debug("graph refinement: Dice %.4f to %.4f", before, after)
            if after < before + _GRAPH_MIN_DICE:
                return False
        return True

    def remove_bias(self, steps: CleanUps, refine: bool) -> CleanUps:
        """The steps with the factors on the odds that make each volume right on average."""
        log_gains, allowed, widest = np.zeros(len(steps)), None, math.log(_WIDEST_GAIN)
        for _ in range(3):  # Newton steps, damped since neighbours pull against each other
            found = self._each_scan("volumes", _volumes, steps, refine)
            errors, slopes = np.moveaxis(np.array(found), 1, 0)
            errors = errors.clip(-_GROSS_ERROR, _GROSS_ERROR)
            allowed = _chance_bias(errors) if allowed is None else allowed
            log_gains -= 0.7 * (defined_mean(errors) - allowed) / (defined_mean(slopes) + 0.01)
            gains = np.exp(log_gains.clip(-widest, widest, out=log_gains)).round(2).tolist()
            steps = tuple(replace(s, gain=gain) for s, gain in zip(steps, gains, strict=True))
        return steps

    def _each_scan(self, title: str, task: Callable[..., Any], *arguments: object) -> list[Any]:
        """Run ``task(last_layer, *arguments, scan)`` on each scan, pickled without the others."""
        return list(each(partial(task, self.last_layer, *arguments), self.scans, title))

    def _mean_dice(self, steps: CleanUps, refine: bool) -> float:
        return float(defined_mean(self._each_scan("out-of-bag Dice", _dice, steps, refine)).mean())

    def _best(self, options: Sequence[Sequence[CleanUp]]) -> CleanUps:
        """The first of each class's options that has the highest Dice."""
        scores = zip(*self._each_scan("clean-up", _dice_of_options, options), strict=True)
        pairs = zip(options, scores, strict=True)
        return tuple(steps[int(defined_mean(dice).argmax())] for steps, dice in pairs)


def _final_result(
    last: FinishedLayer, steps: CleanUps, refine: bool, scan: TrainingCopy
) -> tuple[Probabilities, list[Overlap]]:
    """The probabilities in the ROI, and their `scan_overlaps`."""
    probabilities = cleanup.clean(
        scan.final_probabilities(last, refine), steps, scan.example.spacing_mm
    )
    return probabilities, scan_overlaps(scan, probabilities)


def scan_overlaps(scan: TrainingCopy, found: Probabilities) -> list[Overlap]:
    """How a result in the ROI overlaps the whole scan's labels.

    A class that a person confirmed on some slices is scored on those alone.
    """
    labels, n_classes = np.zeros(scan.example.shape, np.uint8), len(found.fields) + 1
    labels[scan.roi()] = found.labels()
    labels = scan.example.without_undrawn(labels)
    counts = list(overlaps(scan.example.labels(), labels, n_classes))
    for index, known in scan.example.confirmed_labels():
        counts[index - 1] = overlaps(known, labels, n_classes)[index - 1]
    return counts


def _component_sizes(last: FinishedLayer, scan: TrainingCopy) -> list[Array]:
    labels = scan.labels()
    return [cleanup.component_sizes(labels == k + 1) for k in range(len(last.blends))]


def _dice_of_options(
    last: FinishedLayer, options: Sequence[Sequence[CleanUp]], scan: TrainingCopy
) -> list[list[float]]:
    """The Dice of each class under each of its options, ignoring the other classes."""
    labels, scores = scan.labels(), []
    sizes = np.bincount(labels.ravel(), minlength=len(options) + 1)
    fields = scan.final_probabilities(last, refine=False).fields
    for index, (field, steps) in enumerate(zip(fields, options, strict=True), 1):
        core = field.trimmed(0.1)
        inside, known = labels[core.box] == index, labels[core.box] != IGNORE
        known &= index not in scan.example.undrawn
        masks = ((s.apply(core, scan.example.spacing_mm).values > 0.5) & known for s in steps)
        counts = [(np.count_nonzero(m & inside), np.count_nonzero(m) + sizes[index]) for m in masks]
        scores.append([2 * shared / total if total else math.nan for shared, total in counts])
    return scores


def _dice(last: FinishedLayer, steps: CleanUps, refine: bool, scan: TrainingCopy) -> list[float]:
    return [counts.dice for counts in _final_result(last, steps, refine, scan)[1]]


def _volumes(
    last: FinishedLayer, steps: CleanUps, refine: bool, scan: TrainingCopy
) -> tuple[list[float], list[float]]:
    """Each class's error of volume, and its derivative by the logarithm of the gain."""
    probabilities, counts = _final_result(last, steps, refine, scan)
    slopes = []
    for field in probabilities.fields:
        near = np.count_nonzero(np.abs(field.values - 0.5) < _NEAR_HALF)
        size = np.count_nonzero(field.values > 0.5)
        slopes.append(min(near / _NEAR_LOG_ODDS / size, 1) if size else math.nan)
    return list(map(_volume_error, counts)), slopes


def _score(
    last: FinishedLayer, steps: CleanUps, refine: bool, scan: TrainingCopy
) -> tuple[Sequence[float], ...]:
    probabilities, counts = _final_result(last, steps, refine, scan)
    prior = scan.prior(scan.level(VOXEL))
    return (
        [count.dice for count in counts],
        list(map(_volume_error, counts)),
        probabilities.expected_dice(probabilities.labels()),
        agreement(probabilities, prior) if prior else [math.nan] * len(steps),
    )


def _volume_error(counts: Overlap) -> float:
    return (
        counts.predicted_voxels / counts.reference_voxels - 1
        if counts.reference_voxels
        else math.nan
    )


def _chance_bias(errors: Array) -> Array:
    """The part of each class's mean error that is attributed to sampling noise."""
    count, bias = np.isfinite(errors).sum(axis=0), defined_mean(errors)
    squares = np.nansum((errors - bias) ** 2, axis=0) + _USUAL_BIAS**2
    variance = squares / np.maximum(count * (count - 1), 0.1)
    return np.asarray(bias * variance / (variance + _USUAL_BIAS**2))

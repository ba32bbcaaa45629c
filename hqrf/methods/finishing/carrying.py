"""A first estimate of a structure: drawn outlines and the model's errors, moved by optical flow."""

from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.imaging.flow import warp
from hqrf.methods.finishing.stack import Stack
from hqrf.methods.finishing.structure import FAR, NEAR, DrawnStructure, area, inside

_MISMATCH_POWER = 1.5
_CARRIED_SHARE = 0.5  # of the drawn outlines, against the corrected model; 0.35 does as well
_FADING, _FADING_WITH_MODEL = 3.0, 1.0  # less with a model, which predicts where a structure ends
_TYPICAL_MISMATCH = 0.02  # for a lone slice, which has no neighbour to be compared with


@dataclass(frozen=True)
class Estimate:
    """The `scores` of a structure, in which a drawn slice is estimated from its drawn neighbours.

    For each slice, `areas` has the mean area of the outlines that were blended. `misses` has the
    error (1 − Dice) of interpolating the model's own outline from its outlines on the drawn slices.
    """

    scores: Floats
    areas: Array
    misses: Array


def carry(stack: Stack, structure: DrawnStructure) -> Estimate:
    estimate = Estimate(
        structure.before.copy(), area(structure.before), np.zeros(len(structure.before))
    )
    usual_mismatch = _usual_mismatch(stack, structure)
    for index, sources in structure.sources.items():
        scores, expected, estimate.misses[index] = _blend(stack, structure, index)
        if sources.ending:
            # Beyond the last drawn slice, a structure ends where the image stops looking like it.
            found = [stack.match(one, index, structure.box).mismatch for one in sources.slices]
            unlikeness = (np.min(found, axis=0) / usual_mismatch - 0.5).clip(0, 2)
            rate = (
                _FADING_WITH_MODEL * structure.correction_weight if structure.has_model else _FADING
            )
            scores = np.maximum(scores - rate * sources.ending * unlikeness, -1)
            expected = float(area(scores))
        estimate.scores[index], estimate.areas[index] = scores, expected
    return estimate


def _blend(stack: Stack, structure: DrawnStructure, index: int) -> tuple[Floats, float, float]:
    """The scores, the expected area and the miss of one slice; see `Estimate`."""
    sources, before = structure.sources[index], structure.before[index]
    carried, weights = [], []
    for source in sources.slices:
        flow, mismatch = stack.match(source, index, structure.box)
        carried.append(warp(np.stack([structure.drawn[source], structure.before[source]]), flow))
        # The nearer slice counts more and, cell by cell, the one that looks more like this one.
        weights.append(mismatch**-_MISMATCH_POWER / abs(index - source))
    outlines, shares = np.stack(carried), (np.stack(weights) / sum(weights))[:, None]
    drawn, modelled = (shares * outlines).sum(axis=0)
    drawn_part, modelled_part = (shares * inside(outlines)).sum(axis=0)
    if not structure.has_model:
        return drawn, drawn_part.sum(), 0.0

    corrected = before + sources.trust * (drawn - modelled)
    corrected_part = inside(before) + sources.trust * (drawn_part - modelled_part)
    # A piece of the mask that lies wholly between the drawn slices was not seen, and stays.
    was_seen = outlines.max(axis=(0, 1)) > -FAR
    share = np.float32(_CARRIED_SHARE * structure.correction_weight * sources.trust) * was_seen
    expected = (share * drawn_part + (1 - share) * corrected_part).sum()
    found, wanted = modelled > 0, before > 0
    miss = int((found != wanted).sum()) / max(int(found.sum() + wanted.sum()), 1)
    return share * drawn + (1 - share) * corrected, expected, miss


def _usual_mismatch(stack: Stack, structure: DrawnStructure) -> float:
    """The mean mismatch along the drawn outlines, once neighbouring drawn slices are aligned."""
    found = [
        stack.match(source, index, structure.box).mismatch[np.abs(scores) < NEAR]
        for index, scores in structure.drawn.items()
        if index in structure.sources
        for source in structure.sources[index].slices
    ]
    values = np.concatenate([*found, []])
    return float(values.mean()) if values.size else _TYPICAL_MISMATCH

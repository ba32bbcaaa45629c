"""The error of volume that probably remains, and the slice that would remove most of it."""

from collections.abc import Sequence

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.methods.finishing.carrying import Estimate
from hqrf.methods.finishing.structure import DrawnStructure, area, inside

# The weights of the predictors of a slice's error of area, fitted on training scans.
_DISAGREEMENT, _INTERPOLATION, _UNSURE, _END = 0.6, 0.09, 0.05, 0.22
_UNREACHED, _REMAINS = 0.9, 4.0
_UNSURE_SCORE = 0.4
_MARGIN = 1.5  # errors have a long tail. With 1, one structure in four was off by twice its figure


def slice_errors(
    structure: DrawnStructure, estimate: Estimate, scores: Floats, before: Array
) -> Array:
    """The likely error of area in each slice of the scan. `before` has their areas at the start."""
    drawn = {index: float(area(own)) for index, own in structure.drawn.items()}
    errors = _errors_out_of_reach(structure, before)
    within, interpolation_error = errors[structure.box[0]], 1 - structure.dice(estimate.scores)
    for index in structure.undrawn:
        found, sources = area(scores[index]), structure.sources[index]
        within[index] = (
            _DISAGREEMENT * abs(found - estimate.areas[index])
            + _INTERPOLATION * interpolation_error * found
            + _UNSURE * np.count_nonzero(np.abs(estimate.scores[index]) < _UNSURE_SCORE)
            + _END * sources.ending * np.mean([drawn[one] for one in sources.slices])
        )
    return errors * _MARGIN


def _errors_out_of_reach(structure: DrawnStructure, before: Array) -> Array:
    """The model's likely error in each slice, estimated from its errors on the drawn ones."""
    truth = inside(np.stack(list(structure.drawn.values())))
    wrong, count = inside(structure.before[list(structure.drawn)]) - truth, len(truth)
    missed = (np.abs(wrong).sum() + np.abs(wrong.sum(axis=(1, 2))).sum()) / 2
    usual = before.sum() / max(np.count_nonzero(before), 1)
    # One more slice is counted as right, since the first to be drawn is often the worst.
    share = missed / max(truth.sum() / count, usual, 1) / (count + 1)
    # If most of the structure was within reach, the rest is stray pieces, which are often wrong.
    reached = before[structure.box[0]][structure.undrawn].sum() / max(before.sum(), 1)
    return np.asarray(before * min((_UNREACHED + _REMAINS * reached**4) * share, 1))


def total_error(errors: Array, drawn: Sequence[int]) -> float:
    """Errors add up within a gap between `drawn` slices, but are independent from gap to gap."""
    gaps = np.searchsorted(drawn, np.arange(len(errors)))
    undrawn = np.delete(np.arange(len(errors)), drawn)
    return float(np.linalg.norm(np.bincount(gaps[undrawn], errors[undrawn])))


def gains(errors: Array, drawn: Sequence[int]) -> Array:
    """For each slice, by how much the total error would fall if it were drawn too."""
    slices, found = np.arange(len(errors)), np.zeros(len(errors))
    distances = np.abs(slices[:, None] - np.array(drawn)).min(axis=1)
    total = total_error(errors, drawn)
    for index in np.flatnonzero((errors > 0) & (distances > 0)).tolist():
        nearness = np.minimum(np.abs(slices - index) / distances.clip(1), 1)
        found[index] = total - total_error(errors * np.sqrt(nearness), sorted([*drawn, index]))
    return found

"""The error of volume that probably remains, and the slice that would remove most of it."""

from collections.abc import Sequence

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.methods.finishing.carrying import Estimate
from hqrf.methods.finishing.structure import Structure, area

# The weights of what foretells a slice's error of area, fitted to the errors on training scans.
_DISAGREEMENT, _UNFORETOLD, _UNSURE, _END, _UNREACHED = 0.6, 0.09, 0.05, 0.22, 3.0
_UNSURE_SCORE = 0.4


def slice_errors(structure: Structure, estimate: Estimate, scores: Floats, before: Array) -> Array:
    """The likely error of area in each slice of the scan, whose areas were those of `before`."""
    drawn = {index: float(area(own)) for index, own in structure.drawn.items()}
    modelled, areas = area(structure.before[list(drawn)]), np.array(list(drawn.values()))
    models_error = np.abs(modelled - areas).sum() / np.maximum(modelled, areas).sum().clip(1)
    errors = before * min(_UNREACHED * models_error, 1)

    within, unforetold = errors[structure.box[0]], 1 - structure.dice(estimate.scores)
    for index in structure.undrawn:
        found, sources = area(scores[index]), structure.sources[index]
        within[index] = (
            _DISAGREEMENT * abs(found - estimate.areas[index])
            + _UNFORETOLD * unforetold * found
            + _UNSURE * np.count_nonzero(np.abs(estimate.scores[index]) < _UNSURE_SCORE)
            + _END * (1 - sources.trust) * np.mean([drawn[one] for one in sources.slices])
        )
    return errors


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

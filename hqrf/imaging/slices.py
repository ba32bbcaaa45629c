"""Labels that were drawn on some slices only."""

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Labels

_LONE = 0.6  # the least share of the drawn slices that have an empty neighbour on both sides


def sparse_axis(labels: Labels) -> int | None:
    """The axis along which most drawn slices have empty neighbours, if there is one."""
    shares = []
    for axis in range(3):
        drawn = np.pad(_drawn(labels, axis), 1)
        lone = drawn[1:-1] & ~drawn[:-2] & ~drawn[2:]
        shares.append(lone.sum() / max(drawn.sum(), 1) if labels.shape[axis] > 2 else 0)
    return int(np.argmax(shares)) if max(shares) >= _LONE else None


def ignore_empty_slices(labels: Labels, *, are_spaced: bool) -> None:
    """Mark the slices that were not drawn, in place. Labels without such gaps stay as they are.

    If the drawn slices `are_spaced` regularly through the whole anatomy, the slice one interval
    past either end is taken as checked and empty. It and all slices beyond it stay background.
    """
    if (axis := sparse_axis(labels)) is None:
        return
    unknown = ~_drawn(labels, axis)
    if are_spaced and len(places := np.flatnonzero(~unknown)) > 1:
        step = int(np.median(np.diff(places)))
        unknown[: max(places[0] - step + 1, 0)] = unknown[places[-1] + step :] = False
    np.moveaxis(labels, axis, 0)[unknown] = IGNORE


def _drawn(labels: Labels, axis: int) -> Array:
    others = tuple(other for other in range(3) if other != axis)
    return np.asarray(((labels != 0) & (labels != IGNORE)).any(axis=others))

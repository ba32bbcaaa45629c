"""Choosing the drawn slices that each other slice is interpolated from."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array

_WIDEST_GAP = 3  # times the reach. In a wider gap, the mask is taken to be right
_END_DISCOUNT = 1.5  # see `with_models_ends`; from 1 to 3 it hardly matters


@dataclass(frozen=True)
class Sources:
    """The drawn `slices` from which one slice is estimated.

    `trust` is 1 between two of them, and falls towards 0 beyond the last. `ending` rises there
    instead, as the structure becomes likelier to have ended.
    """

    slices: tuple[int, ...]
    trust: float = 1.0
    ending: float = 0.0


def usual_gap(drawn: Sequence[int]) -> int:
    """The spacing of two or more slices. Halving some of the gaps does not change it."""
    return int(np.quantile(np.diff(drawn), 0.75, method="higher"))


def find_sources(
    drawn: Sequence[int],
    n_slices: int,
    reach: int,
    *,
    bridge_all: bool,
    present: Sequence[int] = (),
) -> dict[int, Sources]:
    """Choose the drawn slices to interpolate each slice from. A drawn slice gets its neighbours.

    The slice that would have been drawn next, at a distance of `reach`, was left as it was. So it
    is taken to be right, and so is all beyond it. That distance counts from the outermost slice on
    which the class is drawn or is known to be `present`.
    """
    widest = n_slices if bridge_all else _WIDEST_GAP * reach
    found, seen = {}, [*drawn, *present]
    for index in range(n_slices):
        first, last = bisect_left(drawn, index), bisect_right(drawn, index)
        around = [*drawn[:first][-1:], *drawn[last:][:1]]
        if first < last:
            near, trust = [one for one in around if abs(one - index) <= widest], 1.0
        elif len(around) == 2 and around[1] - around[0] <= widest:
            near, trust = around, 1.0
        elif len(around) == 1:
            distance = min(max(min(seen) - index, index - max(seen), 0), abs(around[0] - index))
            near, trust = around if distance < reach else [], 1 - max(distance, 0.5) / reach
        else:
            near = [one for one in around if abs(one - index) < reach]
            trust = sum(1 - abs(one - index) / reach for one in near)
        if near:
            found[index] = Sources(tuple(near), trust, 1 - trust)
    return found


def with_models_ends(
    sources: Sources, index: int, reach: int, modelled: Array, drawn: Array
) -> Sources:
    """Adjust the weights of a slice beyond the last drawn one, by where the model's mask ends.

    `modelled` and `drawn` have the area of each slice. A structure does not fade out where the
    model's mask continues. And if that mask ended a little early or late, the slice that corrects
    its end is trusted less towards the structure's middle.
    """
    if not sources.ending:
        return sources
    source = min(sources.slices, key=lambda one: abs(one - index))
    padded, step = np.pad(modelled, reach), 1 if index > source else -1
    ahead, behind = (
        padded[reach + source + way * np.arange(1, reach + 1)] for way in (step, -step)
    )
    goes_on = min(2 * ahead[-1] / max(modelled[source], 1), 1)
    inwards = max((ahead.sum() - behind.sum()) / max(ahead.sum() + behind.sum(), 1), 0)
    misfit = abs(drawn[source] - modelled[source]) / max(drawn[source], modelled[source], 1)
    weight = max(1 - _END_DISCOUNT * float(inwards * misfit), 0)
    ending = sources.ending * float(1 - goes_on)
    return Sources(sources.slices, weight * sources.trust, weight * ending)

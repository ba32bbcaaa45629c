"""Which drawn slices tell of which others."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_WIDEST_GAP = 3  # in reaches. A mask that was left alone for longer is taken to be right there


@dataclass(frozen=True)
class Sources:
    """The drawn `slices` from which one slice is estimated.

    `trust` is 1 between two of them, and falls towards 0 beyond the last.
    """

    slices: tuple[int, ...]
    trust: float


def usual_gap(drawn: Sequence[int]) -> int:
    """The spacing of two or more slices. It stays when some of the gaps are halved later."""
    return int(np.quantile(np.diff(drawn), 0.75, method="higher"))


def find_sources(
    drawn: Sequence[int], n_slices: int, reach: int, *, bridge_all: bool
) -> dict[int, Sources]:
    """The sources of each slice that has any. Those of a drawn slice are its drawn neighbours.

    The slice that would have been drawn next, at a distance of `reach`, was left as it was. So it
    is taken to be right, and so is all beyond it.
    """
    widest = n_slices if bridge_all else _WIDEST_GAP * reach
    found = {}
    for index in range(n_slices):
        first, last = bisect_left(drawn, index), bisect_right(drawn, index)
        around = [*drawn[:first][-1:], *drawn[last:][:1]]
        if first < last:
            near, trust = [one for one in around if abs(one - index) <= widest], 1.0
        elif len(around) == 2 and around[1] - around[0] <= widest:
            near, trust = around, 1.0
        else:
            near = [one for one in around if abs(one - index) < reach]
            trust = sum(1 - abs(one - index) / reach for one in near)
        if near:
            found[index] = Sources(tuple(near), trust)
    return found

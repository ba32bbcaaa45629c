"""The part of a scan that is being finished, with the flows from its drawn slices to the others."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from hqrf.core.arrays import Box, Floats
from hqrf.core.parallel import share
from hqrf.imaging.filters import blur, pool
from hqrf.imaging.flow import find_flow, pyramid, warp

Route = tuple[int, int]
"""The indices of a drawn slice and of a slice that is estimated from it."""


class Match(NamedTuple):
    """The flow that aligns a drawn slice to another, and each cell's remaining `mismatch`."""

    flow: Floats
    mismatch: Floats


@dataclass(frozen=True)
class Stack:
    """An `image` ``[channel, slice, row, column]``, whose cells are `cell` voxels wide."""

    image: Floats
    cell: int
    matches: dict[Route, Match]

    @classmethod
    def of(cls, channels: Floats, cell: int, routes: Iterable[Route]) -> Self:
        image = np.stack([_scaled(pool(channel, (1, cell, cell))) for channel in channels])
        return cls(image, cell, _match_slices(image, set(routes)))

    def match(self, source: int, target: int, box: Box) -> Match:
        """The match of two slices within a `box`. Their indices count from the box's start."""
        slices, rows, columns = box
        flow, mismatch = self.matches[slices.start + source, slices.start + target]
        return Match(flow[:, rows, columns], mismatch[rows, columns])


def _scaled(channel: Floats) -> Floats:
    low, high = np.quantile(channel[:, ::2, ::2], [0.005, 0.98]).tolist()
    span = (high - low) or (float(channel.max()) - low) or 1.0
    return np.asarray((channel - low) / span).clip(0, 1.3)


def _appearance(plane: Floats) -> Floats:
    """Each channel, and its contrast-normalised detail, so that faint borders are followed too."""
    plain = blur(plane, 0.7)
    detail = plain - blur(plain, 4)
    return np.concatenate([plain, 0.2 * detail / np.sqrt(blur(detail**2, 4) + 0.05**2)])


def _match_slices(image: Floats, routes: set[Route]) -> dict[Route, Match]:
    """Compose the flows between adjacent slices, which are easier to match than distant ones."""
    ends: dict[tuple[int, int], int] = {}
    for source, target in sorted(routes, key=lambda route: abs(route[1] - route[0])):
        ends[source, 1 if target > source else -1] = target

    def follow(start: tuple[int, int]) -> dict[Route, Match]:
        (source, step), found = start, {}
        drawn = _appearance(image[:, source])
        last, flow = pyramid(drawn), np.zeros((2, *drawn.shape[1:]), np.float32)
        for target in range(source + step, ends[start] + step, step):
            here = _appearance(image[:, target])
            levels = pyramid(here)
            onward = find_flow(levels, last, here.shape[1:])
            last, flow = levels, onward + warp(flow, onward)
            if (source, target) in routes:
                squares = ((warp(drawn, flow) - here) ** 2).mean(axis=0, keepdims=True)
                found[source, target] = Match(flow, blur(squares, 3)[0] + 1e-4)
        return found

    return {route: match for found in share(follow, ends) for route, match in found.items()}

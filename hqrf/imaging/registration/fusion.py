"""Registered atlases vote: more where they look like the scan, and less if they stand alone."""

from collections.abc import Sequence
from itertools import combinations, compress

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Floats, Labels
from hqrf.core.parallel import share
from hqrf.imaging import filters
from hqrf.imaging.belief import Belief, resize_belief
from hqrf.imaging.boxes import box_shape
from hqrf.imaging.registration.atlas import Atlas
from hqrf.imaging.registration.ballot import Ballot
from hqrf.imaging.registration.description import Description
from hqrf.imaging.registration.grid import Grid
from hqrf.imaging.registration.scheme import Scheme
from hqrf.imaging.registration.summary import foreground
from hqrf.imaging.registration.warp import Warp
from hqrf.imaging.registration.words import mismatch

Placed = tuple[Atlas, Warp]


def fuse(
    description: Description, placed: Sequence[Placed], scheme: Scheme, n_foreground: int
) -> Belief:
    """The prior, on the grid of the image that was described.

    Each class is decided by the atlases in which it was drawn.
    """
    classes = range(1, n_foreground + 1)
    juries = [tuple(index not in atlas.undrawn for atlas, _ in placed) for index in classes]
    beliefs = {
        jury: _fuse(description, list(compress(placed, jury)), scheme, n_foreground)
        for jury in set(juries)
    }
    return Belief(tuple(beliefs[j].fields[at] for at, j in enumerate(juries)), description.shape)


def _fuse(
    description: Description, placed: Sequence[Placed], scheme: Scheme, n_foreground: int
) -> Belief:
    trusted = zip(placed, trust(placed, scheme), strict=True)
    voters = [(*pair, weight) for pair, weight in trusted if weight >= scheme.least_trust]
    shape, spacing, origin = description.shape, description.spacing_mm, description.origin_mm
    if not voters:
        return Belief.empty(n_foreground, shape)
    reach = _reach([(atlas, warp) for atlas, warp, _ in voters], scheme)
    ends = ((reach.clip(0, description.extent_mm) + origin) / spacing).round(3)
    start = np.floor(ends[0]).astype(int).clip(0, np.subtract(shape, 1))
    stop = np.ceil(ends[1]).astype(int).clip(start + 1, shape)
    box = tuple(map(slice, start.tolist(), stop.tolist()))
    # Votes on cells much finer than the registration's would cost time and tell nothing more.
    cell_mm = spacing * np.maximum(np.floor(scheme.levels_mm[-1] / spacing + 0.25), 1)
    low, high = (np.array([start, stop]) * spacing - origin).round(6)
    grid = Grid.between(low, high, cell_mm)
    node_mm = np.maximum(spacing, 2 * scheme.levels_mm[-1])
    nodes = Grid.between(grid.corner_mm, grid.corner_mm + grid.extent_mm, node_mm)

    def vote(voter: tuple[Atlas, Warp, float]) -> tuple[Floats, Floats]:
        atlas, warp, weight = voter
        points = warp.inverse(nodes, scheme.n_inverse_steps).on(grid)
        likeness = _likeness(description, atlas, warp, scheme) * np.float32(weight)
        return points, atlas.grid(-1).read(likeness[None], points)[0]

    ballot = Ballot.empty(grid.shape, min(4, n_foreground))
    for (atlas, _, _), (points, weights) in zip(voters, share(vote, voters), strict=True):
        voxels = Grid.over(atlas.extent_mm, atlas.labels.shape)
        ballot.cast(atlas.labels, voxels, points, weights, scheme.hearsay)
    votes = Belief(ballot.fields(n_foreground), grid.shape)
    return resize_belief(votes, box_shape(box)).uncropped(box, shape)


def trust(pairs: Sequence[Placed], scheme: Scheme) -> Array:
    """Each atlas's weight, 1 for the best: it falls with its cost, and if the others disagree."""
    if len(pairs) < 2:
        return np.ones(len(pairs))
    low, high = _reach(pairs, scheme)
    grid = Grid.between(low, high, scheme.cell_mm(0))
    placed = share(lambda pair: _placed(*pair, grid, scheme), pairs)
    agreement = np.eye(len(pairs)) * 0.5
    for i, j in combinations(range(len(pairs)), 2):
        undrawn = list(pairs[i][0].undrawn | pairs[j][0].undrawn)
        both = (
            placed[at] * ~np.isin(placed[at], undrawn) if undrawn else placed[at] for at in (i, j)
        )
        agreement[i, j] = agreement[j, i] = _dice(*both)
    costs = np.array([warp.cost for _, warp in pairs])
    support = (agreement * np.exp(-scheme.merit * (costs - costs.min()))).sum(axis=1)
    return np.asarray((support / support.max()) ** scheme.conformity)


def _reach(pairs: Sequence[Placed], scheme: Scheme) -> Array:
    """The two corners of a box in the scan that holds the labels of all these atlases."""
    points = np.hstack([warp.on(atlas.grid(0))[:, atlas.near[0]] for atlas, warp in pairs])
    rim = scheme.cell_mm(0)
    return np.array([points.min(axis=1) - rim, points.max(axis=1) + rim])


def _placed(atlas: Atlas, warp: Warp, grid: Grid, scheme: Scheme) -> Labels:
    """The atlas's nearest label at each cell of a grid in the scan."""
    own = Grid.over(atlas.extent_mm, atlas.labels.shape)
    points = warp.inverse(grid, scheme.n_inverse_steps).on(grid).reshape(3, -1)
    cells = (points / own.cell_mm[:, None]).astype(int)
    nearest = atlas.labels.take(np.ravel_multi_index(tuple(cells), own.shape, mode="clip"))
    return np.where(own.contains(points), nearest, np.uint8(0))


def _dice(first: Labels, second: Labels) -> float:
    """The overlap of all classes together, where both are labelled."""
    drawn = foreground(first) & (second != IGNORE), foreground(second) & (first != IGNORE)
    same = np.count_nonzero(drawn[0] & (first == second))
    return float((2 * same + 1) / (np.count_nonzero(drawn) + 1))


def _likeness(description: Description, atlas: Atlas, warp: Warp, scheme: Scheme) -> Floats:
    """On the atlas's finest grid, a weight that falls with the mismatch around each cell."""
    grid = atlas.grid(-1)
    scan = description.words(-1, warp, grid, scheme)
    bits = mismatch(atlas.words[-1], scan, scheme.outside * atlas.chance[-1])
    around = filters.smooth(bits, scheme.vote_blur * scheme.levels_mm[-1] / grid.cell_mm)
    return np.asarray(np.exp(-scheme.sharpness * around), np.float32)

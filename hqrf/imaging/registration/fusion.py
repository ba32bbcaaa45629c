"""Label fusion: each atlas's vote is weighted by local similarity and by agreement with others."""

from collections.abc import Sequence
from itertools import combinations, compress

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Floats, Labels
from hqrf.core.parallel import share
from hqrf.imaging import filters
from hqrf.imaging.boxes import box_shape
from hqrf.imaging.probabilities import EMPTY_FIELD, Probabilities, resize_probabilities
from hqrf.imaging.registration.atlas import Atlas
from hqrf.imaging.registration.descriptors import mismatch
from hqrf.imaging.registration.grid import Grid
from hqrf.imaging.registration.label_summary import foreground
from hqrf.imaging.registration.pyramid import ScanPyramid
from hqrf.imaging.registration.settings import RegistrationSettings
from hqrf.imaging.registration.votes import LabelVotes
from hqrf.imaging.registration.warp import Warp

Placed = tuple[Atlas, Warp]


def fuse(
    pyramid: ScanPyramid,
    placed: Sequence[Placed],
    settings: RegistrationSettings,
    n_foreground: int,
) -> Probabilities:
    """The prior, on the grid of the pyramid's image.

    Each class is decided by the atlases in which it was drawn.
    """
    classes = range(1, n_foreground + 1)
    subsets = [tuple(index not in atlas.undrawn for atlas, _ in placed) for index in classes]
    fused = {
        subset: _fuse(pyramid, list(compress(placed, subset)), settings, n_foreground)
        for subset in set(subsets)
    }
    return Probabilities(tuple(fused[j].fields[at] for at, j in enumerate(subsets)), pyramid.shape)


def _fuse(
    pyramid: ScanPyramid,
    placed: Sequence[Placed],
    settings: RegistrationSettings,
    n_foreground: int,
) -> Probabilities:
    trusted = zip(placed, atlas_weights(placed, settings), strict=True)
    voters = [(*pair, weight) for pair, weight in trusted if weight >= settings.min_atlas_weight]
    shape, spacing, origin = pyramid.shape, pyramid.spacing_mm, pyramid.origin_mm
    if not voters:
        return Probabilities((EMPTY_FIELD,) * n_foreground, shape)
    reach = _label_bounds([(atlas, warp) for atlas, warp, _ in voters], settings)
    ends = ((reach.clip(0, pyramid.extent_mm) + origin) / spacing).round(3)
    start = np.floor(ends[0]).astype(int).clip(0, np.subtract(shape, 1))
    stop = np.ceil(ends[1]).astype(int).clip(start + 1, shape)
    box = tuple(map(slice, start.tolist(), stop.tolist()))
    # Votes on cells much finer than the registration's would cost time and tell nothing more.
    cell_mm = spacing * np.maximum(np.floor(settings.levels_mm[-1] / spacing + 0.25), 1)
    low, high = (np.array([start, stop]) * spacing - origin).round(6)
    grid = Grid.between(low, high, cell_mm)
    node_mm = np.maximum(spacing, 2 * settings.levels_mm[-1])
    nodes = Grid.between(grid.corner_mm, grid.corner_mm + grid.extent_mm, node_mm)

    def vote(voter: tuple[Atlas, Warp, float]) -> tuple[Floats, Floats]:
        atlas, warp, weight = voter
        points = warp.inverse(nodes, settings.n_inverse_steps).on(grid)
        similarity = _local_similarity(pyramid, atlas, warp, settings) * np.float32(weight)
        return points, atlas.grid(-1).read(similarity[None], points)[0]

    counter = LabelVotes.empty(grid.shape, min(4, n_foreground))
    for (atlas, _, _), (points, weights) in zip(voters, share(vote, voters), strict=True):
        voxels = Grid.over(atlas.extent_mm, atlas.labels.shape)
        counter.add(atlas.labels, voxels, points, weights, settings.truncated_vote_weight)
    votes = Probabilities(counter.fields(n_foreground), grid.shape)
    return resize_probabilities(votes, box_shape(box)).uncropped(box, shape)


def atlas_weights(pairs: Sequence[Placed], settings: RegistrationSettings) -> Array:
    """Each atlas's weight, 1 for the best: it falls with its cost, and if the others disagree."""
    if len(pairs) < 2:
        return np.ones(len(pairs))
    low, high = _label_bounds(pairs, settings)
    grid = Grid.between(low, high, settings.cell_mm(0))
    placed = share(lambda pair: _placed(*pair, grid, settings), pairs)
    agreement = np.eye(len(pairs)) * 0.5
    for i, j in combinations(range(len(pairs)), 2):
        undrawn = list(pairs[i][0].undrawn | pairs[j][0].undrawn)
        both = (
            placed[at] * ~np.isin(placed[at], undrawn) if undrawn else placed[at] for at in (i, j)
        )
        agreement[i, j] = agreement[j, i] = _dice(*both)
    costs = np.array([warp.cost for _, warp in pairs])
    support = (agreement * np.exp(-settings.cost_weight * (costs - costs.min()))).sum(axis=1)
    return np.asarray((support / support.max()) ** settings.consensus_power)


def _label_bounds(pairs: Sequence[Placed], settings: RegistrationSettings) -> Array:
    """The two corners of a box in the scan that holds the labels of all these atlases."""
    points = np.hstack([warp.on(atlas.grid(0))[:, atlas.near[0]] for atlas, warp in pairs])
    rim = settings.cell_mm(0)
    return np.array([points.min(axis=1) - rim, points.max(axis=1) + rim])


def _placed(atlas: Atlas, warp: Warp, grid: Grid, settings: RegistrationSettings) -> Labels:
    """The atlas's nearest label at each cell of a grid in the scan."""
    own = Grid.over(atlas.extent_mm, atlas.labels.shape)
    points = warp.inverse(grid, settings.n_inverse_steps).on(grid).reshape(3, -1)
    cells = (points / own.cell_mm[:, None]).astype(int)
    nearest = atlas.labels.take(np.ravel_multi_index(tuple(cells), own.shape, mode="clip"))
    return np.where(own.contains(points), nearest, np.uint8(0))


def _dice(first: Labels, second: Labels) -> float:
    """The overlap of all classes together, where both are labelled."""
    drawn = foreground(first) & (second != IGNORE), foreground(second) & (first != IGNORE)
    same = np.count_nonzero(drawn[0] & (first == second))
    return float((2 * same + 1) / (np.count_nonzero(drawn) + 1))


def _local_similarity(
    pyramid: ScanPyramid, atlas: Atlas, warp: Warp, settings: RegistrationSettings
) -> Floats:
    """On the atlas's finest grid, a weight that falls with the mismatch around each cell."""
    grid = atlas.grid(-1)
    scan = pyramid.descriptors(-1, warp, grid, settings)
    bits = mismatch(atlas.descriptors[-1], scan, settings.outside * atlas.chance_mismatch[-1])
    if settings.is_cropped:
        # A cell without a descriptor gets a mismatch halfway between chance and the atlas's mean.
        near = atlas.near[-1]
        bits[~near] = (bits[~near] + bits[near].mean()) / 2
    around = filters.smooth(bits, settings.vote_blur * settings.levels_mm[-1] / grid.cell_mm)
    return np.asarray(np.exp(-settings.sharpness * around), np.float32)

"""Trees that learn from this scan's drawn slices how an estimated outline should be moved."""

from itertools import pairwise

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.forest.boosting import Boosting, Samples, boost
from hqrf.forest.grower import TreeSize
from hqrf.forest.quantised import Quantised
from hqrf.imaging.filters import blur
from hqrf.imaging.flow import warp
from hqrf.methods.finishing.stack import Stack
from hqrf.methods.finishing.structure import NEAR, DrawnStructure, inside

_TREES, _TREE_SIZE = 12, TreeSize(depth=4, penalty=0.02, inputs=10, squared=4, fitted=1000)
_FEWEST_CELLS, _MOST_CELLS = 100, 6000
_LOG_ODDS = 2.5  # the log-odds of a score of 1
_STEPS_ACROSS = (-4, -2, -1, 1, 2, 4)  # the cells across the outline at which the image is read
_BEND_CELLS = 1.5
_CAUTION = 0.5  # the trees have seen few slices, so only this share of their step is taken

Cells = tuple[Array, ...]


def learned_change(stack: Stack, structure: DrawnStructure, scores: Floats) -> Floats:
    """What to add to the estimated `scores` of the slices that were not drawn.

    The trees train on two estimates of each drawn slice. One is interpolated from the other drawn
    slices, and is worse than the estimates that they will correct. The other is the true outline,
    slightly deformed, and is better.
    """
    rng, change = np.random.default_rng(0), np.zeros_like(scores)
    if not structure.correction_weight:
        return change
    truth, bent = np.full_like(scores, -1), scores.copy()
    for index, drawn in structure.drawn.items():
        truth[index], bent[index] = drawn, _bent(drawn, rng)
    is_drawn, is_wanted = np.zeros((2, len(scores), 1, 1), bool)
    is_drawn[list(structure.drawn)] = is_wanted[structure.undrawn] = True
    is_near = np.abs(scores) < NEAR
    known = np.flatnonzero(is_drawn & (is_near | (np.abs(truth) < NEAR)))
    wanted = np.nonzero(is_wanted & is_near)
    if known.size < _FEWEST_CELLS or not wanted[0].size:
        return change

    cells = np.unravel_index(np.sort(rng.permutation(known)[:_MOST_CELLS]), scores.shape)
    features = _Features(stack, structure)
    tables = [features.read(estimate, cells) for estimate in (scores, bent)]
    samples = Samples(
        Quantised.of(tables),
        shares=np.tile(inside(truth[cells]), 2),
        weights=np.ones(2 * cells[0].size, np.float32),
        log_odds=np.float32(_LOG_ODDS) * np.concatenate([scores[cells], bent[cells]]),
        classes=np.zeros(2 * cells[0].size, np.uint8),
    )
    (booster,) = boost(samples, Boosting(_TREES, _TREE_SIZE, np.ones(len(tables[0]))), rng)
    count = wanted[0].size
    change[wanted] = booster.log_odds(
        features.read(scores, wanted), np.ones(count, bool), np.zeros(count, np.float32)
    )
    if structure.has_model:
        for index in structure.undrawn:
            change[index] *= structure.sources[index].trust
    return blur(change, 0.7) * np.float32(_CAUTION * structure.correction_weight / _LOG_ODDS)


def _bent(scores: Floats, rng: np.random.Generator) -> Floats:
    """An outline that is moved by a smooth, random flow."""
    flow = blur(rng.standard_normal((2, *scores.shape), np.float32), 6)
    return np.asarray(warp(scores[None], flow * (_BEND_CELLS / flow.std()))[0])


class _Features:
    """A cell's place and surroundings, and the image along a line across the estimated outline."""

    def __init__(self, stack: Stack, structure: DrawnStructure) -> None:
        self._maps = [structure.before] if structure.has_model else []
        self._profiles = []
        for channel in stack.image[:, *structure.box]:
            blurs = [blur(channel, sigma) for sigma in (1, 2, 4, 8)]
            bands = [fine - coarse for fine, coarse in pairwise(blurs)]
            texture = np.sqrt(blur((channel - blurs[0]) ** 2, 2))
            self._maps += [channel, blurs[0], *bands, texture]
            self._profiles.append(blurs[0])

    def read(self, scores: Floats, cells: Cells) -> Floats:
        """The table ``[feature, cell]``, given an estimate of the outline."""
        normal = _gradient(blur(scores, 1.5), cells)
        normal /= np.hypot(*normal) + 0.03
        rows = [*cells, *normal, scores[cells], *(one[cells] for one in self._maps)]
        rows += [np.hypot(*_gradient(profile, cells)) for profile in self._profiles]
        for step in _STEPS_ACROSS:
            there = _moved(cells, np.rint(step * normal).astype(int), scores)
            rows += [profile[there] - profile[cells] for profile in self._profiles]
        return np.array(rows, np.float32)


def _gradient(slices: Floats, cells: Cells) -> Floats:
    ahead, behind = (
        np.array([slices[_moved(cells, step, slices)] for step in sign * np.eye(2, dtype=int)])
        for sign in (1, -1)
    )
    return np.asarray((ahead - behind) / 2)


def _moved(cells: Cells, steps: Array, within: Floats) -> Cells:
    _, rows, columns = within.shape
    return (
        cells[0],
        (cells[1] + steps[0]).clip(0, rows - 1),
        (cells[2] + steps[1]).clip(0, columns - 1),
    )

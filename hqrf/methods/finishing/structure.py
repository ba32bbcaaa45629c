"""One class as it is being finished.

An outline is held as *scores*: the tanh of its signed distance, which runs from −1 well outside it
to 1 well inside.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hqrf.core.arrays import Array, Box, Floats, Mask
from hqrf.imaging.filters import pool
from hqrf.imaging.flow import signed_distances
from hqrf.methods.finishing.sources import Sources

NEAR = 0.96
"""Scores of a smaller magnitude are within five cells of an outline."""
FAR = 0.998
"""Scores of a greater magnitude are nine cells or more from any outline."""

_SOFTNESS = 2.5  # cells. With more, a far outline outweighs a near one; with less, none blend
_POOR_DICE = 0.96  # a model with a lower Dice on the drawn slices is corrected in full


@dataclass(frozen=True)
class DrawnStructure:
    """A class within a `box` of a stack's cells. Its slices count from the box's first.

    `drawn` has the scores of the drawn slices. `before` has those of all slices before anything was
    drawn, which are −1 throughout unless it `has_model`.
    """

    box: Box
    drawn: Mapping[int, Floats]
    before: Floats
    has_model: bool
    sources: Mapping[int, Sources]

    @property
    def undrawn(self) -> list[int]:
        """The slices that are to be estimated."""
        return [index for index in self.sources if index not in self.drawn]

    @cached_property
    def correction_weight(self) -> float:
        """From 0 if the model's mask matches the drawn slices, to 1 if it is poor or missing."""
        return min((1 - self.dice(self.before)) / (1 - _POOR_DICE), 1)

    @cached_property
    def models_error(self) -> float:
        """The model's 1 − Dice on the drawn slices, taken to be of at least the mean area."""
        if not self.has_model:
            return 1.0
        found, truth = self.before > 0, np.stack(list(self.drawn.values())) > 0
        areas, drawn = found.sum(axis=(1, 2)), list(self.drawn)
        sizes = areas[drawn] + truth.sum(axis=(1, 2))
        usual = 2 * areas.sum() / max(np.count_nonzero(areas), 1)
        total = max(sizes.sum(), usual * np.count_nonzero(sizes), 1)
        return float(np.count_nonzero(found[drawn] != truth) / total)

    def dice(self, scores: Floats) -> float:
        """The Dice, on the drawn slices, of an estimate of all slices."""
        found, truth = scores[list(self.drawn)] > 0, np.stack(list(self.drawn.values())) > 0
        total = np.count_nonzero(found) + np.count_nonzero(truth)
        return 2 * np.count_nonzero(found & truth) / total if total else 1.0


def to_scores(masks: Mask, cell: int) -> Floats:
    """The scores of masks ``[slice, row, column]``, in cells that are `cell` voxels wide."""
    width = _SOFTNESS * cell
    distances = pool(signed_distances(masks, 4 * width), (1, cell, cell))
    return np.asarray(np.tanh(distances / width))


def inside(scores: Floats) -> Floats:
    """The part of each cell that lies inside the outline."""
    return (scores * np.float32(_SOFTNESS) + np.float32(0.5)).clip(0, 1)


def area(scores: Floats) -> Array:
    """The area of each slice, in cells."""
    return np.asarray(inside(scores).sum(axis=(-2, -1)))

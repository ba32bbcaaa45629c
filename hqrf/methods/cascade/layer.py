"""A layer of the cascade: for each class, a forest that revises the inherited probability."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints
from hqrf.forest.boosting import sigmoid
from hqrf.forest.traversal import add_leaf_values
from hqrf.forest.trees import Trees
from hqrf.imaging.belief import Field
from hqrf.methods.cascade.features.context import Reads
from hqrf.methods.cascade.plan import Scale
from hqrf.methods.cascade.scene import Scene, cells_of, peak

_BLOCK = 2048  # cells whose features are held at once: enough to fill the vectors of deep nodes
_ROUND = 4  # trees between two looks at which cells are settled
_SETTLED = 4.5  # log-odds beyond which a cell skips the rest of a chain
_DECISIVE = 3.0  # log-odds beyond which the first chain speaks for all
_TRUST = 0.3  # the share of the inherited log-odds that a forest starts from
_NEGLIGIBLE = 0.005  # of a field's peak; below the lowest floor of a band

FoldOf = Callable[[Ints], Array]
"""Gives the fold of each of ``cells[axis, cell]``."""


def starting_log_odds(inherited: Floats) -> Floats:
    """Where a forest starts from: a part of what the last layer believed."""
    clipped = inherited.clip(0.01, 0.99)
    return np.asarray(_TRUST * np.log(clipped / (1 - clipped)), np.float32)


@dataclass(frozen=True)
class Chain:
    """Boosted trees that never saw the subjects of one fold."""

    trees: Trees
    leaves: Floats

    def log_odds(self, table: Floats, start: Floats, columns: Array, faint: float) -> Floats:
        """The estimate for some `columns` of a table. One that is settled skips further trees."""
        totals, open_ = start.copy(), columns
        n_trees = len(self.trees.roots)
        for first in range(0, n_trees, _ROUND):
            chosen = range(first, min(first + _ROUND, n_trees))
            add_leaf_values(self.trees, chosen, self.leaves, table, open_, totals)
            open_ = open_[_unsettled(totals[open_], _SETTLED, faint)]
        return totals[columns]


@dataclass(frozen=True)
class Jury:
    """One class's forest in one layer: a chain for each fold.

    It classifies the cells whose inherited probability passes `floor`, as a share of the peak, and
    its answer replaces the share `blend` of the inherited one. `faint` is the logarithm of the
    class's share of those cells: how far below even odds a cell starts.
    """

    chains: tuple[Chain, ...]
    floor: float
    blend: float
    faint: float
    landmarks: tuple[int, ...]

    def vote(self, table: Floats, start: Floats) -> Floats:
        """The chains' mean probability, or the first chain's where that is sure."""
        first = self.chains[0].log_odds(table, start, np.arange(len(start)), self.faint)
        open_ = np.flatnonzero(_unsettled(first, _DECISIVE, self.faint))
        votes = sigmoid(first)
        for chain in self.chains[1:]:
            votes[open_] += sigmoid(chain.log_odds(table, start, open_, self.faint))
        votes[open_] /= len(self.chains)
        return votes

    def vote_out_of_bag(self, table: Floats, start: Floats, folds: Array) -> Floats:
        """For each column, the probability from the chain that never saw its fold."""
        votes = np.empty_like(start)
        for fold in np.unique(folds).tolist():
            columns = np.flatnonzero(folds == fold)
            votes[columns] = sigmoid(self.chains[fold].log_odds(table, start, columns, self.faint))
        return votes


def _unsettled(log_odds: Floats, margin: float, faint: float) -> Array:
    return (log_odds < margin) & (log_odds > min(-margin, faint - margin / 2))


@dataclass(frozen=True)
class Revision:
    """A class's field before a layer, and with the forest's answer in place of it."""

    before: Field
    after: Field

    def values(self, blend: float) -> Floats:
        return self.before.values + np.float32(blend) * (self.after.values - self.before.values)

    def blended(self, blend: float) -> Field:
        values = self.values(blend)
        return Field(values, self.before.start).trimmed(_NEGLIGIBLE * peak(values))


@dataclass(frozen=True)
class Layer:
    """The juries of one cell size. `None` stands for one that did not help out of bag."""

    scale: Scale
    reads: Reads
    juries: tuple[Jury | None, ...]

    def revise(self, scene: Scene, index: int, fold_of: FoldOf | None = None) -> Revision:
        """Classify a class's doubtful cells; out of bag if `fold_of` is given."""
        jury = self.juries[index]
        if jury is None:
            return Revision(scene.field(index), scene.field(index))
        before, band = scene.band(index, jury.floor)
        values = before.values.copy()
        doubtful = cells_of(band, before.start)
        windows = scene.windows(index, doubtful, self.reads, self.scale.cell_mm, jury.landmarks)
        for window in windows:
            for first in range(0, window.cells.shape[1], _BLOCK):
                cells = window.cells[:, first : first + _BLOCK]
                place = tuple(cells - np.array(before.start)[:, None])
                table, start = window.table(cells), starting_log_odds(values[place])
                if fold_of is None:
                    values[place] = jury.vote(table, start)
                else:
                    values[place] = jury.vote_out_of_bag(table, start, fold_of(cells))
        return Revision(before, Field(values, before.start))

    def apply(self, scene: Scene, index: int) -> Field:
        """A class's field after this layer."""
        jury = self.juries[index]
        return self.revise(scene, index).blended(jury.blend if jury else 0)

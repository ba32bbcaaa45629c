"""A layer of the cascade: for each class, a forest that revises the inherited probability."""

from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Floats, Shape
from hqrf.forest.boosting import sigmoid
from hqrf.forest.traversal import add_leaf_values
from hqrf.forest.trees import Trees
from hqrf.imaging.belief import Field
from hqrf.methods.format1.context import Reads
from hqrf.methods.format1.scene import Scene, cells_of, peak

_BLOCK = 2048  # cells whose features are held at once: enough to fill the vectors of deep nodes
_ROUND = 4  # trees between two looks at which cells are settled
_SETTLED = 4.5  # log-odds beyond which a cell skips the rest of a chain
_DECISIVE = 3.0  # log-odds beyond which the first chain speaks for all
_TRUST = 0.3  # the share of the inherited log-odds that a forest starts from
_NEGLIGIBLE = 0.005  # of a field's peak; below the lowest floor of a band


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


def _unsettled(log_odds: Floats, margin: float, faint: float) -> Array:
    return (log_odds < margin) & (log_odds > min(-margin, faint - margin / 2))


@dataclass(frozen=True)
class Layer:
    """The juries of one cell size. `None` stands for one that did not help out of bag."""

    cell_mm: float
    cell: Shape
    reads: Reads
    juries: tuple[Jury | None, ...]

    def apply(self, scene: Scene, index: int) -> Field:
        """A class's field after this layer."""
        jury, field = self.juries[index], scene.field(index)
        if jury is not None:
            before, band = scene.band(index, jury.floor)
            after = before.values.copy()
            doubtful = cells_of(band, before.start)
            for window in scene.windows(index, doubtful, self.reads, self.cell_mm, jury.landmarks):
                for first in range(0, window.cells.shape[1], _BLOCK):
                    cells = window.cells[:, first : first + _BLOCK]
                    place = tuple(cells - np.array(before.start)[:, None])
                    after[place] = jury.vote(window.table(cells), starting_log_odds(after[place]))
            change = np.float32(jury.blend) * (after - before.values)
            field = Field(before.values + change, before.start)
        return field.trimmed(_NEGLIGIBLE * peak(field.values))

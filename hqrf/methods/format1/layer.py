"""A layer of the cascade: for each class, a forest that revises the inherited probability."""

from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Floats, Shape
from hqrf.forest.boosting import sigmoid
from hqrf.forest.traversal import add_leaf_values
from hqrf.forest.trees import Trees
from hqrf.imaging.probabilities import Field
from hqrf.methods.format1.context import ContextFeatures
from hqrf.methods.format1.inputs import LayerInput, cells_of, peak

_BLOCK = 2048  # cells whose features are held at once: enough to fill the vectors of deep nodes
_ROUND = 4  # trees between two looks at which cells are settled
_SETTLED = 4.5  # log-odds beyond which a cell skips the rest of a booster
_DECISIVE = 3.0  # log-odds beyond which the other boosters are skipped
_TRUST = 0.3  # the share of the inherited log-odds that a forest starts from
_NEGLIGIBLE = 0.005  # of a field's peak; below the lowest floor of a band


def starting_log_odds(inherited: Floats) -> Floats:
    """Where a forest starts from: a part of what the last layer believed."""
    clipped = inherited.clip(0.01, 0.99)
    return np.asarray(_TRUST * np.log(clipped / (1 - clipped)), np.float32)


@dataclass(frozen=True)
class Booster:
    """Boosted trees that never saw the subjects of one fold."""

    trees: Trees
    leaves: Floats

    def log_odds(
        self, table: Floats, start: Floats, columns: Array, log_prevalence: float
    ) -> Floats:
        """The estimate for some `columns` of a table. One that is settled skips further trees."""
        totals, open_ = start.copy(), columns
        n_trees = len(self.trees.roots)
        for first in range(0, n_trees, _ROUND):
            chosen = range(first, min(first + _ROUND, n_trees))
            add_leaf_values(self.trees, chosen, self.leaves, table, open_, totals)
            open_ = open_[_unsettled(totals[open_], _SETTLED, log_prevalence)]
        return totals[columns]


@dataclass(frozen=True)
class ClassEnsemble:
    """One class's forest in one layer: a booster for each fold.

    It classifies the cells whose inherited probability passes `floor`, as a share of the peak, and
    its answer replaces the share `blend` of the inherited one. `log_prevalence` is the logarithm of
    the class's share of those cells.
    """

    boosters: tuple[Booster, ...]
    floor: float
    blend: float
    log_prevalence: float
    landmarks: tuple[int, ...]

    def vote(self, table: Floats, start: Floats) -> Floats:
        """The boosters' mean probability, or the first's where that is sure."""
        first = self.boosters[0].log_odds(table, start, np.arange(len(start)), self.log_prevalence)
        open_ = np.flatnonzero(_unsettled(first, _DECISIVE, self.log_prevalence))
        votes = sigmoid(first)
        for booster in self.boosters[1:]:
            votes[open_] += sigmoid(booster.log_odds(table, start, open_, self.log_prevalence))
        votes[open_] /= len(self.boosters)
        return votes


def _unsettled(log_odds: Floats, margin: float, log_prevalence: float) -> Array:
    return (log_odds < margin) & (log_odds > min(-margin, log_prevalence - margin / 2))


@dataclass(frozen=True)
class Layer:
    """The ensembles of one cell size. `None` stands for one that did not help out of bag."""

    cell_mm: float
    cell: Shape
    reads: ContextFeatures
    ensembles: tuple[ClassEnsemble | None, ...]

    def apply(self, layer_input: LayerInput, index: int) -> Field:
        """A class's field after this layer."""
        ensemble, field = self.ensembles[index], layer_input.field(index)
        if ensemble is not None:
            before, band = layer_input.band(index, ensemble.floor)
            after = before.values.copy()
            doubtful = cells_of(band, before.start)
            for window in layer_input.windows(
                index, doubtful, self.reads, self.cell_mm, ensemble.landmarks
            ):
                for first in range(0, window.cells.shape[1], _BLOCK):
                    cells = window.cells[:, first : first + _BLOCK]
                    place = tuple(cells - np.array(before.start)[:, None])
                    after[place] = ensemble.vote(
                        window.table(cells), starting_log_odds(after[place])
                    )
            change = np.float32(ensemble.blend) * (after - before.values)
            field = Field(before.values + change, before.start)
        return field.trimmed(_NEGLIGIBLE * peak(field.values))

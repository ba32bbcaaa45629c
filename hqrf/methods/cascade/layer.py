"""A layer of the cascade: for each class, a forest that revises the inherited probability."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints
from hqrf.core.parallel import share
from hqrf.forest.boosting import Chain, sigmoid
from hqrf.forest.trees import Trees
from hqrf.imaging.belief import Field
from hqrf.methods.cascade.constants import Constants
from hqrf.methods.cascade.features.context import Reads
from hqrf.methods.cascade.features.levels import Scale
from hqrf.methods.cascade.scene import Band, Scene, Tile

_BLOCK = 2048  # cells whose features are held at once: enough to fill the vectors of deep nodes

FoldOf = Callable[[Ints], Array]
"""Gives the fold of each of ``cells[axis, cell]``."""


def starting_log_odds(inherited: Floats, constants: Constants) -> Floats:
    """Where a forest starts from: a part of what the last layer believed."""
    clipped = inherited.clip(0.01, 0.99)
    return np.asarray(constants.trust * np.log(clipped / (1 - clipped)), np.float32)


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

    def vote(self, table: Floats, start: Floats, constants: Constants) -> Floats:
        """The chains' mean probability, or the first chain's where that is sure."""
        first = self._log_odds(self.chains[0], table, start, np.arange(len(start)), constants)
        open_ = np.flatnonzero(self._unsettled(first, constants.decisive))
        votes = sigmoid(first)
        for chain in self.chains[1:]:
            votes[open_] += sigmoid(self._log_odds(chain, table, start, open_, constants))
        votes[open_] /= len(self.chains)
        return votes

    def vote_out_of_bag(
        self, table: Floats, start: Floats, folds: Array, constants: Constants
    ) -> Floats:
        """For each column, the probability from the chain that never saw its fold."""
        votes = np.empty_like(start)
        for fold in np.unique(folds).tolist():
            columns = np.flatnonzero(folds == fold)
            votes[columns] = sigmoid(
                self._log_odds(self.chains[fold], table, start, columns, constants)
            )
        return votes

    def _log_odds(
        self, chain: Chain, table: Floats, start: Floats, columns: Array, constants: Constants
    ) -> Floats:
        """The estimate for some `columns` of a table. One that is settled skips further trees."""
        totals, open_ = start.copy(), columns
        n_trees = len(chain.roots)
        for first in range(0, n_trees, constants.round):
            chosen = range(first, min(first + constants.round, n_trees))
            chain.add(chosen, table, open_, totals)
            open_ = open_[self._unsettled(totals[open_], constants.settled)]
        return totals[columns]

    def _unsettled(self, log_odds: Floats, margin: float) -> Array:
        return (log_odds < margin) & (log_odds > min(-margin, self.faint - margin / 2))


@dataclass(frozen=True)
class Revision:
    """A class's field before a layer, and with the forest's answer in place of it."""

    before: Field
    after: Field

    def values(self, blend: float) -> Floats:
        return self.before.values + np.float32(blend) * (self.after.values - self.before.values)

    def blended(self, blend: float, constants: Constants) -> Field:
        values = self.values(blend)
        peak = max(float(values.max(initial=0)), constants.faintest_peak)
        return Field(values, self.before.start).trimmed(constants.negligible * peak)


@dataclass(frozen=True)
class Layer:
    """The juries of one cell size. `None` stands for one that did not help out of bag."""

    scale: Scale
    reads: Reads
    juries: tuple[Jury | None, ...]

    def revise(self, scene: Scene, fold_of: FoldOf | None = None) -> list[Revision]:
        """Classify each class's doubtful cells; out of bag if `fold_of` is given."""
        bands = {k: scene.band(k, jury.floor) for k, jury in enumerate(self.juries) if jury}
        before = [bands[k].field if k in bands else scene.field(k) for k in range(len(self.juries))]
        after = [Field(field.values.copy(), field.start) for field in before]
        for tile in scene.tiles(list(bands.values()), self.reads, self.scale.cell_mm):
            answers = share(partial(self._classify, tile, fold_of), bands.items())
            for (index, band), (cells, votes) in zip(bands.items(), answers, strict=True):
                after[index].values[band.places(cells)] = votes
        return list(map(Revision, before, after))

    def apply(self, scene: Scene) -> list[Field]:
        """Each class's field after this layer."""
        pairs = zip(self.revise(scene), self.juries, strict=True)
        return [r.blended(jury.blend if jury else 0, scene.constants) for r, jury in pairs]

    def distinct_trees(self) -> list[Trees]:
        chains = (chain for jury in self.juries if jury for chain in jury.chains)
        return list({id(chain.trees): chain.trees for chain in chains}.values())

    def _classify(
        self, tile: Tile, fold_of: FoldOf | None, task: tuple[int, Band]
    ) -> tuple[Ints, Floats]:
        (index, band), constants = task, tile.scene.constants
        jury, cells = self.juries[index], band.cells(tile.core)
        if jury is None or cells.size == 0:
            return cells, np.empty(0, np.float32)
        features = tile.features(index, band, jury.landmarks)

        def votes(block: Ints) -> Floats:
            table = features.table(block)
            start = starting_log_odds(band.field.values[band.places(block)], constants)
            if fold_of is None:
                return jury.vote(table, start, constants)
            return jury.vote_out_of_bag(table, start, fold_of(block), constants)

        blocks = np.array_split(cells, -(-cells.shape[1] // _BLOCK), axis=1)
        return cells, np.concatenate(share(votes, blocks))

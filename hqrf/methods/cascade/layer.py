"""A layer of the cascade: for each class, a forest that revises the inherited probability."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints, Mask
from hqrf.core.parallel import share
from hqrf.forest.boosting import sigmoid
from hqrf.forest.chain import Chain
from hqrf.forest.trees import Trees
from hqrf.imaging.belief import Field
from hqrf.methods.cascade.constants import Constants
from hqrf.methods.cascade.features.context import Reads
from hqrf.methods.cascade.features.levels import Scale
from hqrf.methods.cascade.scene import Band, Scene, Tile

_BLOCK = 2080  # cells whose features are held at once; a power of two would clash in the cache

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
        everywhere = np.ones(len(start), bool)
        first = self._log_odds(self.chains[0], table, start, everywhere, constants)
        low, high = self._limits(constants.decisive)
        open_, votes = (first > low) & (first < high), sigmoid(first)
        others = [self._log_odds(c, table, start, open_, constants) for c in self.chains[1:]]
        return np.where(open_, sum(map(sigmoid, others), votes) / len(self.chains), votes)

    def vote_out_of_bag(
        self, table: Floats, start: Floats, folds: Array, constants: Constants
    ) -> Floats:
        """For each column, the probability from the chain that never saw its fold."""
        for fold in range(folds.min(), folds.max() + 1):
            start = self._log_odds(self.chains[fold], table, start, folds == fold, constants)
        return sigmoid(start)

    def _log_odds(
        self, chain: Chain, table: Floats, start: Floats, wanted: Mask, constants: Constants
    ) -> Floats:
        limits = self._limits(constants.settled)
        return chain.log_odds(table, wanted, start, limits, constants.round)

    def _limits(self, margin: float) -> tuple[float, float]:
        return min(-margin, self.faint - margin / 2), margin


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
        start = starting_log_odds(band.field.values[band.places(cells)], constants)
        # Within a block, cells of like probability go together: they take like paths.
        order = np.argsort(np.arange(len(start)) // _BLOCK * 16.0 + start, kind="stable")
        cells, start = cells[:, order], start[order]
        folds = fold_of(cells) if fold_of else None

        def votes(first: int) -> Floats:
            block = slice(first, first + _BLOCK)
            table = features.table(cells[:, block])
            if folds is None:
                return jury.vote(table, start[block], constants)
            return jury.vote_out_of_bag(table, start[block], folds[block], constants)

        return cells, np.concatenate(share(votes, range(0, len(start), _BLOCK)))

"""A layer of the cascade: for each class, trees that revise the inherited probability."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints, Mask
from hqrf.core.parallel import share
from hqrf.forest.booster import Booster
from hqrf.forest.boosting import sigmoid
from hqrf.forest.trees import Trees
from hqrf.imaging.probabilities import Field
from hqrf.methods.cascade.constants import Constants
from hqrf.methods.cascade.features.context import ContextFeatures
from hqrf.methods.cascade.features.levels import Scale
from hqrf.methods.cascade.layer_input import Band, LayerInput, Tile

_BLOCK = 2080  # cells whose features are held at once; a power of two would clash in the cache

FoldOf = Callable[[Ints], Array]
"""Gives the fold of each of ``cells[axis, cell]``."""


def starting_log_odds(inherited: Floats, constants: Constants) -> Floats:
    """The log-odds that a booster's trees add to: a share of the inherited ones."""
    clipped = inherited.clip(constants.inherited_clip, 1 - constants.inherited_clip)
    return np.asarray(constants.inherited_weight * np.log(clipped / (1 - clipped)), np.float32)


@dataclass(frozen=True)
class ClassEnsemble:
    """The boosters that revise one class in one layer."""

    boosters: tuple[Booster, ...]
    floor: float
    """Sets the width of the band; see `LayerInput.band`."""
    blend: float
    """The weight of the boosters' probability against the inherited one."""
    log_prevalence: float
    """The logarithm of the class's share of its band. A rare class starts at low log-odds, so it
    must fall further before its trees are skipped."""
    landmarks: tuple[int, ...]
    """The nearest other classes, from which position features are measured."""

    def vote(self, table: Floats, start: Floats, constants: Constants) -> Floats:
        """The boosters' mean probability for each column, or the first's if it is confident."""
        everywhere = np.ones(len(start), bool)
        first = self._log_odds(self.boosters[0], table, start, everywhere, constants)
        low, high = self._limits(constants.one_booster_log_odds)
        undecided, votes = np.flatnonzero((first > low) & (first < high)), sigmoid(first)
        rest = table.take(undecided, axis=1), start[undecided], everywhere[undecided]
        others = [sigmoid(self._log_odds(other, *rest, constants)) for other in self.boosters[1:]]
        votes[undecided] = sum(others, votes[undecided]) / len(self.boosters)
        return votes

    def vote_out_of_bag(
        self, table: Floats, start: Floats, folds: Array, constants: Constants
    ) -> Floats:
        """For each column, the probability from the booster that never saw its fold."""
        log_odds = start  # each booster changes the columns of its own fold only
        for fold in range(folds.min(), folds.max() + 1):
            booster = self.boosters[fold]
            log_odds = self._log_odds(booster, table, log_odds, folds == fold, constants)
        return sigmoid(log_odds)

    def _log_odds(
        self, booster: Booster, table: Floats, start: Floats, wanted: Mask, constants: Constants
    ) -> Floats:
        limits = self._limits(constants.early_stop_log_odds)
        return booster.log_odds(table, wanted, start, limits, constants.early_stop_interval)

    def _limits(self, margin: float) -> tuple[float, float]:
        return min(-margin, self.log_prevalence - margin / 2), margin


@dataclass(frozen=True)
class Revision:
    """A class's field before a layer, and with the boosters' probabilities in its band."""

    before: Field
    after: Field

    def values(self, blend: float) -> Floats:
        return self.before.values + np.float32(blend) * (self.after.values - self.before.values)

    def limited(self, constants: Constants) -> "Revision":
        """Blend back towards the inherited field if this revision would erase a structure."""
        found = self.before.values > 0.5
        before, after = (float(field.values[found].sum()) for field in (self.before, self.after))
        if after >= constants.trusted_share * before:
            return self
        limits = constants.distrusted_share, constants.trusted_share
        share = float(np.interp(after / before, limits, (0, 1)))
        return Revision(self.before, Field(self.values(share), self.before.start))

    def blended(self, blend: float, constants: Constants) -> Field:
        values = self.values(blend)
        peak = max(float(values.max(initial=0)), constants.min_peak)
        return Field(values, self.before.start).trimmed(constants.negligible * peak)


@dataclass(frozen=True)
class Layer:
    """Each class's ensemble for one cell size; `None` where it did not help out of bag."""

    scale: Scale
    features: ContextFeatures
    ensembles: tuple[ClassEnsemble | None, ...]

    def revise(self, layer_input: LayerInput, fold_of: FoldOf | None = None) -> list[Revision]:
        """Classify each class's band; out of bag if `fold_of` is given."""
        bands = {k: layer_input.band(k, own.floor) for k, own in enumerate(self.ensembles) if own}
        classes = range(len(self.ensembles))
        before = [bands[k].field if k in bands else layer_input.field(k) for k in classes]
        after = [Field(field.values.copy(), field.start) for field in before]
        for tile in layer_input.tiles(list(bands.values()), self.features, self.scale.cell_mm):
            answers = share(partial(self._classify, tile, fold_of), bands.items())
            for (index, band), (cells, votes) in zip(bands.items(), answers, strict=True):
                after[index].values[band.places(cells)] = votes
        revisions = map(Revision, before, after)
        if layer_input.is_first_layer:
            return list(revisions)
        return [revision.limited(layer_input.constants) for revision in revisions]

    def apply(self, layer_input: LayerInput) -> list[Field]:
        """Each class's field after this layer."""
        pairs = zip(self.revise(layer_input), self.ensembles, strict=True)
        return [r.blended(own.blend if own else 0, layer_input.constants) for r, own in pairs]

    def distinct_trees(self) -> list[Trees]:
        """The sets of trees, each once: the classes share them."""
        boosters = (booster for own in self.ensembles if own for booster in own.boosters)
        return list({id(booster.trees): booster.trees for booster in boosters}.values())

    def _classify(
        self, tile: Tile, fold_of: FoldOf | None, task: tuple[int, Band]
    ) -> tuple[Ints, Floats]:
        (index, band), constants = task, tile.layer_input.constants
        ensemble, cells = self.ensembles[index], band.cells(tile.core)
        if ensemble is None or cells.size == 0:
            return cells, np.empty(0, np.float32)
        features = tile.features(index, band, ensemble.landmarks)
        start = starting_log_odds(band.field.values[band.places(cells)], constants)
        # Sort each block by probability, since similar cells take similar paths through the trees.
        order = np.argsort(np.arange(len(start)) // _BLOCK * 16.0 + start, kind="stable")
        cells, start = cells[:, order], start[order]
        folds = fold_of(cells) if fold_of else None

        def votes(first: int) -> Floats:
            block = slice(first, first + _BLOCK)
            table = features.table(cells[:, block])
            if folds is None:
                return ensemble.vote(table, start[block], constants)
            return ensemble.vote_out_of_bag(table, start[block], folds[block], constants)

        return cells, np.concatenate(share(votes, range(0, len(start), _BLOCK)))

"""The training of one layer, on the out-of-bag probabilities of the layer before."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Floats
from hqrf.core.parallel import each
from hqrf.forest.booster import Booster
from hqrf.forest.boosting import Samples, boost
from hqrf.forest.quantised import Quantised
from hqrf.imaging.boxes import whole
from hqrf.imaging.overlap import defined_mean
from hqrf.methods.cascade import sampling
from hqrf.methods.cascade.features.context import ContextFeatures
from hqrf.methods.cascade.features.levels import Scale
from hqrf.methods.cascade.features.position import count_position_features
from hqrf.methods.cascade.layer import ClassEnsemble, Layer, Revision, starting_log_odds
from hqrf.methods.cascade.training_copies import (
    FinishedLayer,
    TrainingContext,
    TrainingCopy,
    class_shares,
)

_BLENDS = (1.0, 0.75, 0.5, 0.25, 0.0)
_FEW_SUBJECTS = 6
_FIRST_BOUNDARY_LAYER = 2  # from here on, layers only refine boundaries
_LOG_ERROR_OFFSET = 0.01  # keeps the logarithm of a perfect result's error finite
_POSITION_WEIGHT = 2.0  # how often a node draws a position feature, relative to a context feature
_JITTER = 1.5  # noise on position features, in SD, divided by the square root of the subjects


@dataclass(frozen=True)
class LayerTrainer:
    """Trains the layer of this `number`. Its private methods are tasks that workers run.

    `inherits` is false only for a first layer without a prior.
    """

    context: TrainingContext
    number: int
    features: ContextFeatures
    previous: FinishedLayer | None
    inherits: bool

    def train(self, copies: Sequence[TrainingCopy]) -> tuple[Layer, FinishedLayer, Array]:
        """The layer, its summary for the next layer, and the out-of-bag Dice on its cells.

        The Dice is a table ``[class, 2]``, before the layer and after it.
        """
        plan = self.context.plan
        title = f"layer {self.number + 1}/{len(plan.scales)}"

        originals = [copy for copy in copies if not copy.is_augmented]
        coverages = zip(*each(self._band_coverage, originals, f"{title}: bands"), strict=True)
        floors = [sampling.choose_floor(c, is_first=self.number == 0) for c in coverages]
        own_copies = [copy for copy in copies if copy.n_layers > self.number]
        log_prevalences = self._write_samples(own_copies, floors, title)

        numbers = range(plan.n_folds + plan.n_full_boosters)
        boosters = list(zip(*each(self._boost, numbers, f"{title}: trees"), strict=True))
        ensembles = tuple(
            ClassEnsemble(boosters[k], floors[k], 1.0, log_prevalences[k], plan.landmarks[k])
            for k in self._classes
        )
        layer = Layer(self.scale, self.features, ensembles)

        next_copies = [c for c in copies if c.n_layers > self.number + 1 or not c.is_augmented]
        task = partial(self._revise_out_of_bag, layer)
        blends, dice = self._choose_blends(np.array([*each(task, next_copies, f"{title}: check")]))
        pairs = zip(ensembles, blends, strict=True)
        kept = tuple(replace(own, blend=blend) if blend else None for own, blend in pairs)
        finished = FinishedLayer(self.number, self.scale.cell, blends)
        return replace(layer, ensembles=kept), finished, dice

    @property
    def scale(self) -> Scale:
        return self.context.plan.scales[self.number]

    @property
    def _classes(self) -> range:
        return range(self.context.plan.n_foreground)

    def _choose_blends(self, dice: Array) -> tuple[tuple[float, ...], Array]:
        """Each class's best blend in ``dice[copy, class, blend]``, and Dice before and after."""
        if not self.inherits:
            lowest = 1.0  # there is nothing to blend with
        elif self.number == 0 or self.context.plan.n_subjects < _FEW_SUBJECTS:
            lowest = 0.5  # the prior alone misses structures, and small folds underrate a layer
        else:
            lowest = 0.0
        # Compare relative errors, or a few gross misses would outweigh all other scans.
        # A Dice can exceed 1 where the scan's edge cuts the cells.
        errors = defined_mean(np.log(1 + _LOG_ERROR_OFFSET - dice.clip(max=1)))
        best = errors[:, : _BLENDS.index(lowest) + 1].argmin(axis=1)
        means = defined_mean(dice)
        both = np.column_stack([means[:, _BLENDS.index(0)], means[self._classes, best]])
        return tuple(_BLENDS[at] for at in best), both

    def _write_samples(
        self, copies: Sequence[TrainingCopy], floors: Sequence[float], title: str
    ) -> list[float]:
        """Draw samples into the scratch folder, and return each class's `log_prevalence`."""
        count = math.ceil(self.context.plan.size.samples / len(copies))
        drawn = list(each(partial(self._draw, floors, count), copies, f"{title}: samples"))
        jitter = _JITTER / math.sqrt(len({copy.example.subject for copy in copies}))
        rng, log_prevalences = np.random.default_rng([self.context.seed, 4, self.number]), []
        by_class = [[tables[index] for tables in drawn] for index in self._classes]
        for tables in by_class:
            targets = sampling.scale_weights_and_jitter(tables, len(self.features), jitter, rng)
            shares, weights = targets[:2]
            prevalence = (float(shares @ weights) + 0.01) / (float(weights.sum()) + 1)
            log_prevalences.append(math.log(prevalence))
        parts = [table for tables in by_class for table in tables]
        features = Quantised.of([part[: -sampling.TARGET_ROWS] for part in parts])
        targets = np.hstack([part[-sampling.TARGET_ROWS :] for part in parts])
        for name, array in (vars(features) | {"targets": targets}).items():
            self.context.scratch.save(f"{name} {self.number}", array)
            self.context.scratch.remove(f"{name} {self.number - 1}")
        return log_prevalences

    def _band_coverage(self, copy: TrainingCopy) -> list[Array]:
        layer_input = copy.layer_input(self.scale.cell, self.previous)
        return [sampling.band_coverage(copy, layer_input, index) for index in self._classes]

    def _draw(self, floors: Sequence[float], count: int, copy: TrainingCopy) -> list[Floats]:
        """Each class's table of samples from one copy."""
        layer_input = copy.layer_input(self.scale.cell, self.previous)
        rng = np.random.default_rng([self.context.seed, 2, self.number, copy.number])
        parts = sampling.draw(
            copy, layer_input, self.features, self.scale.cell_mm, floors, count, rng
        )
        positions = count_position_features(len(self.context.plan.landmarks[0]), self.inherits)
        empty = np.empty((len(self.features) + positions + sampling.TARGET_ROWS, 0), np.float32)
        tables = [own[0] if len(own) == 1 else np.hstack([empty, *own]) for own in parts]
        if self.number >= _FIRST_BOUNDARY_LAYER:
            for table in tables:
                sampling.downweight_misses(table)
        return tables

    def _boost(self, number: int) -> list[Booster]:
        """Each class's booster of this `number`. It leaves out the fold of that number, if any."""

        def load(name: str) -> Array:
            return self.context.scratch.load(f"{name} {self.number}")

        features = Quantised(load("table"), load("middles"), load("steps"))
        shares, weights, inherited, folds, classes = load("targets")
        start = starting_log_odds(inherited, self.context.constants)
        weights = weights * (folds != number)
        samples = Samples(
            features, shares, weights, start, classes.astype(np.int64), len(self._classes)
        )
        feature_weights = np.full(len(features.table), _POSITION_WEIGHT)
        feature_weights[: len(self.features)] = self.features.sampling_weights()
        rng = np.random.default_rng([self.context.seed, 3, self.number, number])
        return boost(samples, self.context.plan.boosting(self.number, feature_weights), rng)

    def _revise_out_of_bag(self, layer: Layer, copy: TrainingCopy) -> Array:
        """Save a copy's result for the next layer, and return its ``Dice[class, blend]``.

        Augmented copies are not scored, and give NaN.
        """
        layer_input = copy.layer_input(self.scale.cell, self.previous)
        shape, cell = layer_input.level.shape, self.scale.cell
        revisions = layer.revise(layer_input, partial(copy.fold_of, shape=shape))
        copy.save_revisions(self.number, revisions)
        if copy.is_augmented:
            return np.full((len(revisions), len(_BLENDS)), np.nan)
        labels = copy.labels()
        sizes = np.bincount(labels.ravel(), minlength=IGNORE + 1)[1:] / math.prod(cell)
        if sizes[-1]:  # with unlabelled voxels, a cell's labelled ones represent it
            totals = (class_shares(labels, k, whole(shape), cell)[0].sum() for k in self._classes)
            sizes = np.array(list(totals))
        return np.array([self._dice(copy, k, r, sizes[k]) for k, r in enumerate(revisions)])

    def _dice(self, copy: TrainingCopy, index: int, revision: Revision, size: float) -> list[float]:
        """A class's Dice under each blend. `size` is its labelled volume, in cells."""
        shares, known = copy.class_shares(index, revision.before.box, self.scale.cell)
        scores = []
        for blend in _BLENDS:
            found = shares[(revision.values(blend) > 0.5) & known]
            scores.append(2 * found.sum() / (size + found.size) if size + found.size else math.nan)
        return scores

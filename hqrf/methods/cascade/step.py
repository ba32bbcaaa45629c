"""The training of one layer, on the out-of-bag probabilities of the layer before."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hqrf.analysis.overlap import defined_mean
from hqrf.core.arrays import Array
from hqrf.core.parallel import each
from hqrf.forest.boosting import Samples, boost
from hqrf.io.store.cache import Cache
from hqrf.methods.cascade import sampling
from hqrf.methods.cascade.features.context import Reads
from hqrf.methods.cascade.layer import Chain, Jury, Layer, Revision, starting_log_odds
from hqrf.methods.cascade.plan import FOLDS, Plan, Scale
from hqrf.methods.cascade.scene import Scene
from hqrf.methods.cascade.views import History, View, truth

_BLENDS = (1.0, 0.75, 0.5, 0.25, 0.0)
_FIRST_BOUNDARY_LAYER = 2
_POSITION_ODDS = 2.0
_JITTER = 1.5  # in SD for one subject, falling with the root of their number


@dataclass(frozen=True)
class Step:
    """All that the workers of one layer need; the private methods are their tasks."""

    plan: Plan
    number: int
    reads: Reads
    history: History | None
    scratch: Cache
    seed: int

    def run(self, views: Sequence[View]) -> tuple[Layer, History, Array]:
        """The layer, its history, and each class's out-of-bag Dice on its cells."""
        title = f"layer {self.number + 1}/{len(self.plan.scales)}"
        scans = [view for view in views if not view.is_copy]
        coverages = zip(*each(self._coverage, scans, f"{title}: bands"), strict=True)
        floors = [sampling.choose_floor(c, inherits=self.number > 0) for c in coverages]
        self._collect(
            [view for view in views if view.n_layers > self.number], floors, f"{title}: samples"
        )

        tasks = [(index, fold) for index in self._classes for fold in range(FOLDS)]
        chains = iter(list(each(self._boost, tasks, f"{title}: trees")))
        juries = [
            Jury(
                chains=tuple(next(chains) for _ in range(FOLDS)),
                floor=floors[index],
                blend=1.0,
                faint=self._faintness(index),
                landmarks=self.plan.landmarks[index],
            )
            for index in self._classes
        ]
        layer = Layer(self.scale, self.reads, tuple(juries))

        heirs = [view for view in views if view.n_layers > self.number + 1 or not view.is_copy]
        dice = defined_mean(list(each(partial(self._revise, layer), heirs, f"{title}: out of bag")))
        # The first layer has nothing to fall back on.
        best = dice.argmax(axis=1) if self.history else np.zeros(len(juries), int)
        blends = tuple(_BLENDS[column] for column in best)
        kept = [replace(s, blend=b) if b else None for s, b in zip(juries, blends, strict=True)]
        history = History(self.number, self.scale.cell, blends)
        return replace(layer, juries=tuple(kept)), history, dice[np.arange(len(best)), best]

    @property
    def scale(self) -> Scale:
        return self.plan.scales[self.number]

    @property
    def _classes(self) -> range:
        return range(len(self.plan.landmarks))

    def _collect(self, views: Sequence[View], floors: Sequence[float], title: str) -> None:
        """Write each class's samples to the scratch folder, one class in memory at a time."""
        count = math.ceil(self.plan.capacity.samples / len(views))
        for _ in each(partial(self._draw, floors, count), views, title):
            pass
        jitter = _JITTER / math.sqrt(len({view.example.subject for view in views}))
        for index in self._classes:
            names = (f"{view.number}-samples-{index}" for view in views)
            rows = np.hstack([self.scratch.load(name).copy() for name in names])
            rng = np.random.default_rng([self.seed, 4, self.number, index])
            sampling.balance(rows, len(self.reads), jitter, rng)
            self.scratch.save(f"samples-{index}", rows)

    def _faintness(self, index: int) -> float:
        shares, weights, _, _ = self.scratch.load(f"samples-{index}")[-sampling.NOTES :]
        return math.log((float(shares @ weights) + 0.01) / (float(weights.sum()) + 1))

    def _scene(self, view: View) -> Scene:
        return view.scene(self.scale.cell, self.plan.scales[0].cell, self.history)

    def _coverage(self, view: View) -> list[Array]:
        scene = self._scene(view)
        return [sampling.band_coverage(view, scene, index) for index in self._classes]

    def _draw(self, floors: Sequence[float], count: int, view: View) -> None:
        scene = self._scene(view)
        rng = np.random.default_rng([self.seed, 2, self.number, view.number])
        for index in self._classes:
            landmarks = self.plan.landmarks[index]
            source = sampling.Source(self.scale, self.reads, floors[index], landmarks)
            rows = sampling.draw(view, scene, index, source, count, rng)
            if self.number >= _FIRST_BOUNDARY_LAYER:
                sampling.weigh_by_success(rows)
            self.scratch.save(f"{view.number}-samples-{index}", rows)

    def _boost(self, task: tuple[int, int]) -> Chain:
        index, fold = task
        rows = self.scratch.load(f"samples-{index}")
        table, (shares, weights, inherited, folds) = np.split(rows, [-sampling.NOTES])
        samples = Samples(table, shares, weights * (folds != fold), starting_log_odds(inherited))
        odds = np.full(len(table), _POSITION_ODDS)
        odds[: len(self.reads)] = self.reads.odds()
        boosting = self.plan.capacity.boosting(self.number, odds)
        rng = np.random.default_rng([self.seed, 3, self.number, index, fold])
        return Chain(*boost(samples, boosting, rng))

    def _revise(self, layer: Layer, view: View) -> Array:
        """Save a view's out-of-bag revisions. Returns a real scan's Dice by class and blend."""
        scene = self._scene(view)
        fold_of = partial(view.fold_of, shape=scene.level.shape)
        revisions = [layer.revise(scene, index, fold_of) for index in self._classes]
        view.save(self.number, revisions)
        if view.is_copy:
            return np.full((len(revisions), len(_BLENDS)), np.nan)
        return np.array([self._dice(view, *pair) for pair in enumerate(revisions)])

    def _dice(self, view: View, index: int, revision: Revision) -> list[float]:
        labels = view.labels()
        shares, known = truth(labels, index, revision.before.box, self.scale.cell)
        size = np.count_nonzero(labels == index + 1) / math.prod(self.scale.cell)
        scores = []
        for blend in _BLENDS:
            found = shares[(revision.values(blend) > 0.5) & known]
            scores.append(2 * found.sum() / (size + found.size) if size + found.size else math.nan)
        return scores

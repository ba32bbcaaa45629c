"""The training of one layer, on the out-of-bag probabilities of the layer before."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hqrf.analysis.metrics import defined_mean
from hqrf.core.arrays import IGNORE, Array, Floats
from hqrf.core.parallel import each
from hqrf.forest.boosting import Samples, boost
from hqrf.forest.chain import Chain
from hqrf.forest.quantised import Quantised
from hqrf.imaging.boxes import whole
from hqrf.methods.cascade import sampling
from hqrf.methods.cascade.features.context import Reads
from hqrf.methods.cascade.features.levels import Scale
from hqrf.methods.cascade.features.position import position_names
from hqrf.methods.cascade.layer import Jury, Layer, Revision, starting_log_odds
from hqrf.methods.cascade.views import CONSTANTS, History, Setting, View, truth

_BLENDS = (1.0, 0.75, 0.5, 0.25, 0.0)
_FEW_SUBJECTS = 6
_FIRST_BOUNDARY_LAYER = 2
_PERFECT = 1.01
_POSITION_ODDS = 2.0
_JITTER = 1.5  # in SD for one subject, falling with the root of their number


@dataclass(frozen=True)
class Step:
    """All that the workers of one layer need; the private methods are their tasks."""

    setting: Setting
    number: int
    reads: Reads
    history: History | None
    inherits: bool

    def run(self, views: Sequence[View]) -> tuple[Layer, History, Array]:
        """The layer, its history, and each class's out-of-bag Dice on its cells."""
        plan = self.setting.plan
        title = f"layer {self.number + 1}/{len(plan.scales)}"
        scans = [view for view in views if not view.is_copy]
        coverages = zip(*each(self._coverage, scans, f"{title}: bands"), strict=True)
        floors = [sampling.choose_floor(c, is_first=self.number == 0) for c in coverages]
        faint = self._collect([v for v in views if v.n_layers > self.number], floors, title)

        folds = range(plan.n_folds + plan.n_whole_chains)
        chains = list(zip(*each(self._boost, folds, f"{title}: trees"), strict=True))
        juries = [
            Jury(chains[k], floors[k], 1.0, faint[k], plan.landmarks[k]) for k in self._classes
        ]
        layer = Layer(self.scale, self.reads, tuple(juries))

        heirs = [view for view in views if view.n_layers > self.number + 1 or not view.is_copy]
        scores = np.array(list(each(partial(self._revise, layer), heirs, f"{title}: out of bag")))
        # By relative errors, or the few gross misses would decide for all the other scans.
        best = defined_mean(np.log(_PERFECT - scores))[:, : self._n_blends].argmin(axis=1)
        dice = defined_mean(scores)
        blends = tuple(_BLENDS[column] for column in best)
        kept = [
            replace(jury, blend=blend, chains=jury.chains[plan.n_folds :] or jury.chains)
            if blend
            else None
            for jury, blend in zip(juries, blends, strict=True)
        ]
        history = History(self.number, self.scale.cell, blends)
        return replace(layer, juries=tuple(kept)), history, dice[np.arange(len(best)), best]

    @property
    def scale(self) -> Scale:
        return self.setting.plan.scales[self.number]

    @property
    def _classes(self) -> range:
        return range(len(self.setting.plan.landmarks))

    @property
    def _n_blends(self) -> int:
        """A first layer must hand on what it finds, and folds of few subjects underrate a layer."""
        if not self.inherits:
            return 1
        is_modest = self.number > 0 and self.setting.plan.n_subjects >= _FEW_SUBJECTS
        return len(_BLENDS) if is_modest else _BLENDS.index(0.5) + 1

    def _collect(self, views: Sequence[View], floors: Sequence[float], title: str) -> list[float]:
        """Write the samples to the scratch folder. Returns each class's faintness."""
        count = math.ceil(self.setting.plan.capacity.samples / len(views))
        drawn = list(each(partial(self._draw, floors, count), views, f"{title}: samples"))
        jitter = _JITTER / math.sqrt(len({view.example.subject for view in views}))
        rng, faint = np.random.default_rng([self.setting.seed, 4, self.number]), []
        by_class = [[own[index] for own in drawn] for index in self._classes]
        for tables in by_class:
            shares, weights, *_ = sampling.balance(tables, len(self.reads), jitter, rng)
            faint.append(math.log((float(shares @ weights) + 0.01) / (float(weights.sum()) + 1)))
        parts = [table for tables in by_class for table in tables]
        features = Quantised.of([part[: -sampling.NOTES] for part in parts])
        notes = np.hstack([part[-sampling.NOTES :] for part in parts])
        for name, array in (vars(features) | {"notes": notes}).items():
            self.setting.scratch.save(f"{name} {self.number}", array)
            self.setting.scratch.remove(f"{name} {self.number - 1}")
        return faint

    def _coverage(self, view: View) -> list[Array]:
        scene = view.scene(self.scale.cell, self.history)
        return [sampling.band_coverage(view, scene, index) for index in self._classes]

    def _draw(self, floors: Sequence[float], count: int, view: View) -> list[Floats]:
        plan, scene = self.setting.plan, view.scene(self.scale.cell, self.history)
        rng = np.random.default_rng([self.setting.seed, 2, self.number, view.number])
        parts = sampling.draw(view, scene, self.reads, self.scale.cell_mm, floors, count, rng)
        positions = position_names([""] * len(plan.landmarks[0]) if self.inherits else None)
        none = np.empty((len(self.reads) + len(positions) + sampling.NOTES, 0), np.float32)
        tables = [own[0] if len(own) == 1 else np.hstack([none, *own]) for own in parts]
        if self.number >= _FIRST_BOUNDARY_LAYER:
            for rows in tables:
                sampling.weigh_by_success(rows)
        return tables

    def _boost(self, fold: int) -> list[Chain]:
        def load(name: str) -> Array:
            return self.setting.scratch.load(f"{name} {self.number}")

        plan, features = self.setting.plan, Quantised(load("table"), load("middles"), load("steps"))
        shares, weights, inherited, folds, classes = load("notes")
        start, kinds = starting_log_odds(inherited, CONSTANTS), classes.astype(np.int64)
        weights = weights * (folds != fold)
        samples = Samples(features, shares, weights, start, kinds, len(self._classes))
        odds = np.full(len(features.table), _POSITION_ODDS)
        odds[: len(self.reads)] = self.reads.odds()
        rng = np.random.default_rng([self.setting.seed, 3, self.number, fold])
        return boost(samples, plan.boosting(self.number, odds), rng)

    def _revise(self, layer: Layer, view: View) -> Array:
        """Save a view's out-of-bag revisions. Returns a real scan's Dice by class and blend."""
        scene = view.scene(self.scale.cell, self.history)
        revisions = layer.revise(scene, partial(view.fold_of, shape=scene.level.shape))
        view.save(self.number, revisions)
        if view.is_copy:
            return np.full((len(revisions), len(_BLENDS)), np.nan)
        labels, cell = view.labels(), self.scale.cell
        sizes = np.bincount(labels.ravel(), minlength=IGNORE + 1)[1:] / math.prod(cell)
        if sizes[-1]:  # a cell's labelled voxels stand for all of it
            grid = whole(scene.level.shape)
            sizes = np.array([truth(labels, k, grid, cell)[0].sum() for k in self._classes])
        return np.array([self._dice(view, k, r, sizes[k]) for k, r in enumerate(revisions)])

    def _dice(self, view: View, index: int, revision: Revision, size: float) -> list[float]:
        """For each blend. `size` is the class's volume in cells."""
        shares, known = view.truth(index, revision.before.box, self.scale.cell)
        scores = []
        for blend in _BLENDS:
            found = shares[(revision.values(blend) > 0.5) & known]
            scores.append(2 * found.sum() / (size + found.size) if size + found.size else math.nan)
        return scores

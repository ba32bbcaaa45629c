"""The paper's search: layer by layer from the coarsest, on top of the layers already built."""

from collections.abc import Iterator
from dataclasses import fields, replace
from functools import partial
from itertools import product

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.notices import inform
from hqrf.core.parallel import each
from hqrf.io.cache import Cache
from hqrf.methods.examples import TrainingSet
from hqrf.methods.paper import preparation
from hqrf.methods.paper.features.pyramid import MAX_LAYERS
from hqrf.methods.paper.forest import PaperForest
from hqrf.methods.paper.growing import Growth
from hqrf.methods.paper.preparation import Octrees
from hqrf.methods.paper.sampling import Sample
from hqrf.methods.paper.settings import PaperSettings
from hqrf.methods.paper.training import TreeTrainer
from hqrf.methods.search import Search
from hqrf.methods.trials import Trial, Values

_PENALTY_NAMES = tuple(f"penalty_{layer}" for layer in range(MAX_LAYERS, 0, -1))
SEARCHED = (*_PENALTY_NAMES, "depth", "min_impurity")

_PATIENCE = 20
_PENALTIES = tuple(step / 100 for step in range(1, 100))
_DEPTHS = range(1, 11)
_IMPURITIES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_COARSE_TIME = 0.15  # of the remaining budget for a layer above the first, whose trials are quick


def tune(
    data: TrainingSet,
    held_out: frozenset[str],
    settings: PaperSettings,
    seed: int,
    refine: bool | None,
    search: Search,
) -> tuple[PaperSettings, list[Trial]]:
    """The best settings, and the winning trial of each layer that was searched.

    The examples of the `held_out` subjects score the trials, and the others are fitted.
    """
    preparation.extract_features(data, settings)
    scans = preparation.octrees_of(data, settings)
    validation = tuple(scan for scan in scans if scan.example.subject in held_out)
    trainer = TreeTrainer.of(
        tuple(s for s in scans if s.example.subject not in held_out), data.channels, seed
    )
    winners = []
    with data.cache.scratch() as scratch:
        scorer = _TrialScorer(trainer, validation, scratch)
        for layer in range(trainer.n_layers, 0, -1):
            if not all(_has_foreground(part, layer) for part in (trainer.scans, validation)):
                inform(f"layer {layer} has no foreground patch to fit or to score; skipped")
                continue
            winner = search.best(
                layer,
                _candidates(settings, layer, trainer.n_layers, seed),
                partial(scorer.score, layer, settings),
                _PATIENCE,
                _COARSE_TIME if layer > 1 else 1,
            )
            if winner is not None:
                settings = _with_values(settings, winner.values)
                winners.append(winner)
    return settings, winners


def fixed_settings(settings: PaperSettings, refine: bool | None) -> object:
    """What shapes a trial's score apart from the searched settings. `refine` does not."""
    return settings.layers, settings.prior_power


def precision_recall(confusion: Array) -> float:
    """The mean precision and recall of the foreground classes in ``[true, estimated]`` counts."""
    present = np.flatnonzero(confusion.sum(axis=1)[1:]) + 1
    hits = confusion.diagonal()[present]
    sizes = np.array([confusion.sum(axis=0), confusion.sum(axis=1)])[:, present]
    return float(np.mean(hits / np.maximum(sizes, 1)))


def _has_foreground(scans: tuple[Octrees, ...], layer: int) -> bool:
    return any(scan.class_counts()[0, layer, 1:].any() for scan in scans)


def _candidates(settings: PaperSettings, layer: int, n_layers: int, seed: int) -> Iterator[Values]:
    """The settings' own values, then random ones. Each has all values that affect the layer."""
    own: Values = {
        _PENALTY_NAMES[-r]: settings.penalties[-r] for r in range(n_layers, layer - 1, -1)
    }
    ranges: dict[str, tuple[float, ...]] = {_PENALTY_NAMES[-layer]: _PENALTIES}
    if layer == 1:
        own |= {"depth": settings.depth, "min_impurity": settings.min_impurity}
        ranges |= {"depth": tuple(_DEPTHS), "min_impurity": _IMPURITIES}
    yield own
    grid = list(product(*ranges.values()))
    for index in np.random.default_rng([seed, layer]).permutation(len(grid)):
        values = own | dict(zip(ranges, grid[index], strict=True))
        if values != own:
            yield values


def _with_values(settings: PaperSettings, values: Values) -> PaperSettings:
    return replace(
        settings,
        penalties=tuple(map(values.get, _PENALTY_NAMES, settings.penalties)),
        depth=int(values.get("depth", settings.depth)),
        min_impurity=values.get("min_impurity", settings.min_impurity),
    )


class _TrialScorer:
    """Keeps the finished stages, so that a trial grows one stage only."""

    def __init__(
        self, trainer: TreeTrainer, validation: tuple[Octrees, ...], scratch: Cache
    ) -> None:
        self._trainer, self._validation, self._scratch = trainer, validation, scratch
        self._finished = [trainer.empty_tree(number) for number in range(len(trainer.features))]

    def score(self, layer: int, settings: PaperSettings, values: Values) -> float:
        """The score of a layer's labels. The settings of the layers above it must be final."""
        settings = _with_values(settings, values)
        while len(self._finished[0].tree.stages) < self._trainer.n_layers - layer:
            self._finished = self._next_stages(settings)
        forest = self._trainer.forest(
            [grown.tree for grown in self._next_stages(settings)], settings
        )
        confusions = each(partial(_confusion, forest, layer), self._validation)
        return precision_recall(np.sum(list(confusions), axis=0))

    def _next_stages(self, settings: PaperSettings) -> list[Growth]:
        grow = partial(_next_stage, self._trainer, self._scratch, settings)
        return list(each(grow, enumerate(self._finished), "trees"))


def _next_stage(
    trainer: TreeTrainer, scratch: Cache, settings: PaperSettings, task: tuple[int, Growth]
) -> Growth:
    number, growth = task
    parts = [field.name for field in fields(Sample)]
    if scratch.find(f"{number}-{trainer.n_layers - 1}-{parts[-1]}") is None:
        for (stage, sample), part in product(enumerate(trainer.samples(number)), parts):
            scratch.save(f"{number}-{stage}-{part}", getattr(sample, part))
    stage = len(growth.tree.stages)
    sample = Sample(*(scratch.load(f"{number}-{stage}-{part}") for part in parts))
    return trainer.grow(number, growth.tree, sample, growth.exits, settings)


def _confusion(forest: PaperForest, layer: int, scan: Octrees) -> Array:
    shares = scan.layer_shares(layer)
    estimates = forest.votes(scan.patches())[layer].priors().argmax(axis=0).ravel()
    pairs = (shares.argmax(axis=1) * scan.n_classes + estimates)[shares.any(axis=1)]
    return np.bincount(pairs, minlength=scan.n_classes**2).reshape(scan.n_classes, -1)

"""The search for the cascade's main settings: whole models, scored by their Dice."""

from collections.abc import Iterator
from dataclasses import fields, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.parallel import each
from hqrf.imaging.overlap import dice_per_class
from hqrf.methods.cascade import training
from hqrf.methods.cascade.plan import ForestSize
from hqrf.methods.cascade.settings import CascadeSettings
from hqrf.methods.examples import Example, TrainingSet
from hqrf.methods.method import Forest
from hqrf.methods.search import Search
from hqrf.methods.trials import Trial, Values

# The candidates are the config's own values times these.
_FACTORS = {
    "penalty": (0.25, 0.5, 1, 2, 4),
    "depth": (0.75, 1, 1.25, 1.5),
    "trees": (0.5, 1, 1.5),
    "samples": (0.5, 1, 2),
}
SEARCHED = tuple(_FACTORS)

_PATIENCE = 10  # half the paper's, since each trial is a whole training


def tune(
    data: TrainingSet,
    held_out: frozenset[str],
    settings: CascadeSettings,
    seed: int,
    refine: bool | None,
    search: Search,
) -> tuple[CascadeSettings, list[Trial]]:
    """The best settings and their trial. Trials are scored on the `held_out` subjects."""
    validation = [example for example in data.examples if example.subject in held_out]
    fitted = replace(data, examples=tuple(e for e in data.examples if e.subject not in held_out))

    own = ForestSize.plan(len({e.subject for e in data.examples}), len(data.classes) - 1, settings)

    def score(values: dict[str, Any]) -> float:
        # Plan the effort for all subjects, as `train` will, and not only for those fitted here.
        trained = training.fit(fitted, replace(settings, effort=own.effort, **values), seed, refine)
        task = partial(_dice, trained.forest, trained.refine, len(data.classes))
        dice = np.ma.masked_invalid(list(each(task, validation, "validation")))
        return float(dice.mean(axis=0).mean())

    winner = search.best(None, _candidates(own, seed), score, _PATIENCE)
    assert winner is not None, "every run makes one trial"
    best: dict[str, Any] = winner.values
    return replace(settings, **best), [winner]


def fixed_settings(settings: CascadeSettings, refine: bool | None) -> object:
    return refine, [value for name, value in vars(settings).items() if name not in SEARCHED]


def _candidates(settings: ForestSize, seed: int) -> Iterator[Values]:
    """Yield the current settings, and then nearby ones in random order."""
    own = {name: getattr(settings, name) for name in SEARCHED}
    yield own
    grid = list(product(*(_choices(name, value) for name, value in own.items())))
    for index in np.random.default_rng(seed).permutation(len(grid)):
        values = dict(zip(SEARCHED, grid[index], strict=True))
        if values != own:
            yield values


def _choices(name: str, value: float) -> list[float]:
    limits = next(key.metadata for key in fields(CascadeSettings) if key.name == name)
    scaled = np.clip(value * np.array(_FACTORS[name]), limits["low"], limits["high"]).tolist()
    return sorted({round(x) if isinstance(value, int) else x for x in scaled})


def _dice(forest: Forest, refine: bool, n_classes: int, example: Example) -> Array:
    found = forest.predict(example.image(), refine).probabilities.labels()
    return dice_per_class(example.without_undrawn(found), example.labels(), n_classes)

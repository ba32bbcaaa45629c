"""Training a cascade: the plan, its layers in turn, and the clean-up."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hqrf.analysis.overlap import dice_per_class
from hqrf.arrays import Array, Shape, Spacing
from hqrf.features.belief import Belief
from hqrf.features.context import plan_reads
from hqrf.features.levels import VOXEL
from hqrf.io.settings import CascadeSettings
from hqrf.methods.cascade import cleanup
from hqrf.methods.cascade.cleanup import CleanUp
from hqrf.methods.cascade.forest import CascadeForest, finish
from hqrf.methods.cascade.plan import make_plan, plan_copies, plan_samples, plan_scales
from hqrf.methods.cascade.step import Step
from hqrf.methods.cascade.views import History, View, cache_levels, make_views
from hqrf.methods.examples import TrainingSet
from hqrf.parallel import each

_log = logging.getLogger(__name__)

_GRAPH_TRIAL = 8  # scans on which graph refinement is judged
_GRAPH_GAIN = 0.002  # the Dice that it must add to be worth its time


@dataclass(frozen=True)
class Trained:
    """A forest, the settings as planned, and whether its result is to be refined on a graph.

    `dice` and `confidence` are ``[scan, foreground class]``, from trees that never saw the scan.
    """

    forest: CascadeForest
    settings: CascadeSettings
    refine: bool
    dice: Array
    confidence: Array

    @property
    def mean_dice(self) -> Array:
        """Per class, over the scans where Dice is defined."""
        return _mean(self.dice)


def build_pyramids(data: TrainingSet, settings: CascadeSettings) -> None:
    """Cache each scan's levels. All else depends on a forest or on the seed."""
    shapes, spacings = zip(*((e.shape, e.spacing_mm) for e in data.examples), strict=True)
    cells = [scale.cell for scale in plan_scales(shapes, spacings, settings)]
    for _ in each(partial(cache_levels, cells=cells), data.examples, "pyramid"):
        pass


def fit(
    data: TrainingSet, settings: CascadeSettings, seed: int, refine: bool | None = None
) -> Trained:
    """Train a cascade. With `refine` left open, the out-of-bag Dice decides it."""
    plan = make_plan(data, settings)
    _log.info("cascade:\n%s", plan)
    with data.cache.scratch() as scratch:
        views = make_views(data.examples, plan, scratch, seed)
        for _ in each(partial(View.build, plan=plan, seed=seed), views, "pyramid and copies"):
            pass
        layers, history = [], None
        for number, scale in enumerate(plan.scales):
            reads = plan_reads(len(data.channels), inherits=number > 0)
            layer, history, dice = Step(plan, number, reads, history, scratch, seed).run(views)
            layers.append(layer)
            _log.info(
                "layer %d of %d, %.3g mm: out-of-bag Dice %.3f on its cells, kept for %d of %d",
                *(number + 1, len(plan.scales), scale.cell_mm, dice.mean()),
                *(sum(stage is not None for stage in layer.stages), len(layer.stages)),
            )
            _log.debug("Dice %s, blends %s", dice.round(3), history.blends)
        assert history is not None
        scans = views[: len(data.examples)]
        steps = (CleanUp(),) * len(plan.landmarks)
        if settings.clean_up:
            steps = _choose_clean_up(scans, history)
        if refine is None:
            refine = _graph_helps(scans[:_GRAPH_TRIAL], history, steps)
        scores = each(partial(_score, history, steps, refine), scans, "out-of-bag Dice")
        dice, confidence = map(np.array, zip(*scores, strict=True))
    forest = CascadeForest(tuple(layers), steps, data.channels, data.classes)
    return Trained(forest, plan.as_settings(), refine, dice, confidence)


def estimate_cost(
    shapes: Sequence[Shape],
    spacings: Sequence[Spacing],
    n_channels: int,
    n_classes: int,
    settings: CascadeSettings,
) -> tuple[float, float, float]:
    """Core-seconds, and bytes of memory and disk, of a training; fitted to the benchmarks."""
    voxels, n_foreground = np.prod(shapes, axis=1), n_classes - 1
    n_layers = len(plan_scales(shapes, spacings, settings))
    all_voxels = float(voxels.sum() + plan_copies(shapes, settings) * voxels.mean())
    samples = plan_samples(n_foreground, settings)
    trees = 3 * n_layers * n_foreground * settings.trees
    seconds = trees * (2**settings.depth * 1.5e-3 + samples * 4e-7)
    seconds += all_voxels * 4e-7 * math.sqrt(n_foreground * n_channels)
    table = 1600.0 * samples
    memory = 6e8 + 2 * table + 2 * (30 + 12 * n_channels) * float(voxels.max())
    return seconds, memory, all_voxels * (6 + 5 * n_channels) + 2 * n_foreground * table


def _choose_clean_up(scans: Sequence[View], history: History) -> tuple[CleanUp, ...]:
    """For each class, the mildest of the steps that give the best out-of-bag Dice."""
    n_foreground = len(history.blends)
    sizes = each(partial(_component_sizes, n_foreground), scans, "components")
    options = list(zip(*map(cleanup.candidates, zip(*sizes, strict=True)), strict=True))
    dice = _mean(np.array(list(each(partial(_try, history, options), scans, "clean-up"))))
    return tuple(options[row][index] for index, row in enumerate(dice.argmax(axis=0)))


def _graph_helps(scans: Sequence[View], history: History, steps: Sequence[CleanUp]) -> bool:
    plain, refined = (
        _mean(np.array([dice for dice, _ in each(partial(_score, history, steps, on), scans)]))
        for on in (False, True)
    )
    _log.debug("graph refinement: %.4f to %.4f", plain.mean(), refined.mean())
    return bool(refined.mean() > plain.mean() + _GRAPH_GAIN)


def _component_sizes(n_foreground: int, scan: View) -> list[Array]:
    return [cleanup.component_sizes(scan.labels() == k + 1) for k in range(n_foreground)]


def _belief(scan: View, history: History) -> Belief:
    return scan.belief(history, scan.level(VOXEL))


def _try(history: History, options: Sequence[Sequence[CleanUp]], scan: View) -> list[Array]:
    belief, image = _belief(scan, history), scan.example.image()
    masks = (finish(belief, image, steps, refine=False).labels() for steps in options)
    return [dice_per_class(mask, scan.labels(), len(belief.fields) + 1) for mask in masks]


def _score(
    history: History, steps: Sequence[CleanUp], refine: bool, scan: View
) -> tuple[Array, list[float]]:
    belief = finish(_belief(scan, history), scan.example.image(), steps, refine)
    labels = belief.labels()
    return dice_per_class(labels, scan.labels(), len(steps) + 1), belief.expected_dice(labels)


def _mean(scores: Array) -> Array:
    """The mean over the first axis of the defined scores; 0 where there is none."""
    return np.asarray(np.nansum(scores, axis=0) / np.maximum(np.isfinite(scores).sum(axis=0), 1))

"""Training a cascade: the plan, its layers in turn, and the clean-up."""

import logging
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from hqrf.core.arrays import Shape, Spacing
from hqrf.core.parallel import each
from hqrf.forest.boosting import count_terms
from hqrf.imaging.graph.voxels import VoxelGraph
from hqrf.methods.cascade.features.context import plan_reads
from hqrf.methods.cascade.forest import CascadeForest
from hqrf.methods.cascade.judging import Judge
from hqrf.methods.cascade.plan import (
    FOLDS,
    Capacity,
    make_plan,
    plan_copies,
    plan_scales,
)
from hqrf.methods.cascade.settings import CascadeSettings
from hqrf.methods.cascade.step import Step
from hqrf.methods.cascade.views import View, cache_levels, make_views
from hqrf.methods.examples import TrainingSet
from hqrf.methods.method import Cost, Fitted

_log = logging.getLogger(__name__)


def build_pyramids(data: TrainingSet, settings: CascadeSettings) -> None:
    """Cache each scan's levels. All else depends on a forest or on the seed."""
    shapes, spacings = zip(*((e.shape, e.spacing_mm) for e in data.examples), strict=True)
    cells = [scale.cell for scale in plan_scales(shapes, spacings, settings)]
    for _ in each(partial(cache_levels, cells=cells), data.examples, "pyramid"):
        pass


def fit(
    data: TrainingSet, settings: CascadeSettings, seed: int, refine: bool | None = None
) -> Fitted:
    """Train a cascade. With `refine` left open, the out-of-bag Dice decides it."""
    plan = make_plan(data, settings)
    _log.info("cascade:\n%s", plan)
    with data.cache.scratch() as scratch:
        views = make_views(data.examples, plan, scratch, seed)
        for _ in each(partial(View.build, plan=plan, seed=seed), views, "pyramid and copies"):
            pass
        layers, history = [], None
        for number, scale in enumerate(plan.scales):
            reads = plan_reads(
                len(data.channels), inherits=number > 0, far=plan.capacity.is_wide(number)
            )
            layer, history, dice = Step(plan, number, reads, history, scratch, seed).run(views)
            layers.append(layer)
            _log.info(
                "layer %d of %d, %.3g mm: out-of-bag Dice %.3f on its cells, kept for %d of %d",
                *(number + 1, len(plan.scales), scale.cell_mm, dice.mean()),
                *(sum(jury is not None for jury in layer.juries), len(layer.juries)),
            )
            _log.debug("Dice %s, blends %s", dice.round(3), history.blends)
        assert history is not None
        judge = Judge(views[: len(data.examples)], history)
        steps = judge.choose_clean_up() if settings.clean_up else judge.no_clean_up
        if refine is None:
            refine = judge.graph_helps(steps)
        dice, confidence = judge.score(steps, refine)
    forest = CascadeForest(
        tuple(layers),
        steps,
        count_terms(plan.capacity.inputs),
        data.channels,
        data.classes,
        VoxelGraph(),
    )
    return Fitted(forest, plan.as_settings(), refine, dice, confidence)


def estimate_cost(
    grids: Sequence[tuple[Shape, Spacing]],
    n_channels: int,
    n_classes: int,
    settings: CascadeSettings,
) -> Cost:
    """A forecast that is fitted to the benchmarks."""
    shapes, spacings = zip(*grids, strict=True)
    voxels, n_foreground = np.prod(shapes, axis=1), n_classes - 1
    n_layers = len(plan_scales(shapes, spacings, settings))
    n_copies = plan_copies(shapes, settings)
    all_voxels = float(voxels.sum() + n_copies * voxels.mean())
    capacity = Capacity.plan(len(shapes), n_foreground, settings)
    per_tree = 2**settings.depth * 2e-3 * capacity.effort + capacity.samples * 6e-7
    per_stage = FOLDS * capacity.trees * per_tree + 0.03 * (len(shapes) + n_copies)
    seconds = n_layers * n_foreground * per_stage
    seconds += all_voxels * 2.2e-7 * math.sqrt(n_foreground * n_channels)
    table = 1600.0 * capacity.samples
    memory = 6e8 + 2 * table + 2 * (30 + 12 * n_channels) * float(voxels.max())
    return Cost(seconds, memory, all_voxels * (6 + 5 * n_channels) + 2 * n_foreground * table)

"""Training a cascade: the plan, its layers in turn, and the clean-up."""

import logging
import math
from collections.abc import Sequence

from hqrf.core.parallel import each
from hqrf.forest.boosting import count_terms
from hqrf.imaging.graph.voxels import VoxelGraph
from hqrf.methods.cascade.features.context import plan_reads
from hqrf.methods.cascade.forest import CascadeForest
from hqrf.methods.cascade.guide import Guide
from hqrf.methods.cascade.judging import Judge
from hqrf.methods.cascade.layer import Layer
from hqrf.methods.cascade.plan import Plan, make_plan
from hqrf.methods.cascade.priors import Library, choose_donors
from hqrf.methods.cascade.settings import CascadeSettings
from hqrf.methods.cascade.step import Step
from hqrf.methods.cascade.survey import Survey
from hqrf.methods.cascade.views import CONSTANTS, History, Setting, View, make_views
from hqrf.methods.examples import TrainingSet
from hqrf.methods.method import Fitted

_log = logging.getLogger(__name__)

_FEW_ATLASES = 6  # below which mirror images are worth their registrations


def cache_atlases(data: TrainingSet, settings: CascadeSettings) -> None:
    survey = Survey.of(data)
    _collect_library(survey, make_plan(survey, settings))


def cache_priors(data: TrainingSet, settings: CascadeSettings, part: slice) -> None:
    """Register the scans. All else depends on a forest or on the seed."""
    survey = Survey.of(data)
    library = _collect_library(survey, make_plan(survey, settings))
    if library.serves_training:
        list(each(library.cache_prior, data.examples[part], "registration"))


def fit(
    data: TrainingSet, settings: CascadeSettings, seed: int, refine: bool | None = None
) -> Fitted:
    """Train a cascade. With `refine` left open, the out-of-bag Dice decides it."""
    survey = Survey.of(data)
    plan = make_plan(survey, settings)
    _log.info("cascade:\n%s", plan)
    guide, priors = _find_anatomy(survey, plan)
    with data.cache.scratch() as scratch:
        margin_mm, search_mm = (guide.margin_mm, guide.search_mm) if guide else (0, 0)
        views = make_views(
            data.examples, priors, Setting(plan, margin_mm, search_mm, scratch, seed)
        )
        for _ in each(View.build, views, "pyramid and copies"):
            pass
        layers, history = _grow_layers(views, len(data.channels))
        judge = Judge(views[: len(data.examples)], history)
        steps = judge.choose_clean_up() if settings.clean_up else judge.no_clean_up
        if refine is None:
            refine = judge.graph_helps(steps)
        if settings.clean_up and survey.n_subjects > 1:
            steps = judge.remove_bias(steps, refine)
        out_of_bag = judge.score(steps, refine) if survey.n_subjects > 1 else None
    terms = count_terms(plan.capacity.inputs, plan.capacity.squared)
    forest = CascadeForest(
        guide, layers, steps, terms, data.channels, data.classes, CONSTANTS, VoxelGraph()
    )
    return Fitted(forest, plan.as_settings(), refine, out_of_bag)


def _collect_library(survey: Survey, plan: Plan) -> Library:
    mirror = plan.poses.mirror if plan.atlases < _FEW_ATLASES else ()
    donors = choose_donors(survey.donors, plan.atlases)
    return Library.collect(donors, survey.scheme, mirror, len(plan.landmarks))


def _find_anatomy(survey: Survey, plan: Plan) -> tuple[Guide | None, Sequence[str | None]]:
    """The model's guide, and the name of each scan's prior in the cache."""
    library, none = _collect_library(survey, plan), [None] * len(survey.examples)
    if not library.atlases:
        return None, none
    is_read = library.serves_training
    # The more classes, the less room each has, and the more a wide search costs.
    search_mm = survey.margin_mm * min(math.sqrt(4 / len(plan.landmarks)), 1)
    guide = Guide(
        library.scheme, library.atlases, library.mirror, survey.margin_mm, search_mm, is_read
    )
    priors = list(each(library.cache_prior, survey.examples, "registration")) if is_read else none
    return guide, priors


def _grow_layers(views: Sequence[View], n_channels: int) -> tuple[tuple[Layer, ...], History]:
    setting, has_prior = views[0].setting, views[0].prior_name is not None
    plan, layers, history = setting.plan, [], None
    for number, scale in enumerate(plan.scales):
        inherits, far = number > 0 or has_prior, plan.is_wide(number)
        reads = plan_reads(
            n_channels, inherits=inherits, has_prior=has_prior and number > 0, far=far
        )
        layer, history, dice = Step(setting, number, reads, history, inherits).run(views)
        layers.append(layer)
        score = f", out-of-bag Dice {dice.mean():.3f} on its cells" * (views[0].fold is not None)
        _log.info(
            "layer %d of %d, %.3g mm: kept for %d of %d%s",
            *(number + 1, len(plan.scales), scale.cell_mm),
            *(sum(jury is not None for jury in layer.juries), len(layer.juries), score),
        )
        _log.debug("Dice %s, blends %s", dice.round(3), history.blends)
    assert history is not None
    return tuple(layers), history

"""Training a cascade: plan, register the atlases, train the layers in turn, tune the clean-up."""

import math
from collections.abc import Sequence
from dataclasses import replace

from hqrf.core.notices import inform, logger
from hqrf.core.parallel import each
from hqrf.core.words import counted
from hqrf.forest.boosting import count_terms
from hqrf.imaging.graph.voxels import VoxelGraph
from hqrf.methods.cascade.atlas_prior import AtlasPrior, PriorUse
from hqrf.methods.cascade.boosters import choose_boosters
from hqrf.methods.cascade.cleanup_tuner import CleanUpTuner
from hqrf.methods.cascade.constants import Constants
from hqrf.methods.cascade.features.context import plan_context_features
from hqrf.methods.cascade.forest import CascadeForest
from hqrf.methods.cascade.label_statistics import LabelStatistics
from hqrf.methods.cascade.layer import Layer
from hqrf.methods.cascade.layer_trainer import LayerTrainer
from hqrf.methods.cascade.limb_training import LimbSet
from hqrf.methods.cascade.plan import FOLDS, Plan, count_atlases, make_plan
from hqrf.methods.cascade.self_training import label_scans
from hqrf.methods.cascade.settings import CascadeSettings
from hqrf.methods.cascade.training_atlases import PriorNames, TrainingAtlases, choose_atlas_scans
from hqrf.methods.cascade.training_copies import (
    FinishedLayer,
    TrainingContext,
    TrainingCopy,
    plan_training_copies,
)
from hqrf.methods.examples import TrainingSet
from hqrf.methods.method import Fitted

_FEW_ATLASES = 6  # with fewer, their mirror images are registered too
_TRIAL_COPIES = 8
_TRIAL_GAIN = 0.002  # of the mean Dice: what a finer layer must add to be worth its time


def cache_atlases(data: TrainingSet, settings: CascadeSettings) -> None:
    """Make the atlases, ahead of a training."""
    statistics = LimbSet.of(data).statistics()
    _make_atlases(statistics, make_plan(statistics, settings))


def cache_priors(data: TrainingSet, settings: CascadeSettings, part: slice) -> None:
    """Register the atlases to some of the scans. No later step is cached."""
    statistics = LimbSet.of(data).statistics()
    atlases = _make_atlases(statistics, make_plan(statistics, settings))
    if atlases.has_several_subjects:
        list(each(atlases.cache_priors, statistics.examples[part], "registration"))


def fit(
    scans: TrainingSet, settings: CascadeSettings, seed: int, refine: bool | None = None
) -> Fitted:
    """Train a cascade, and train again if some unlabelled scans become atlases.

    If `refine` is not given, the out-of-bag Dice decides it. The reported Dice is the first
    model's, since every labelled scan has influenced the labels of the new atlases.
    """
    first = _fit_once(scans, settings, seed, refine)
    assert isinstance(first.forest, CascadeForest)
    prior = first.forest.atlas_prior
    has_room = prior and len(prior.atlases) < count_atlases(prior.registration, settings)
    if not (has_room and (added := label_scans(scans, first))):
        return first
    inform(f"training again, with the model's masks of {counted(len(added), 'unlabelled scan')}")
    second = _fit_once(replace(scans, examples=(*scans.examples, *added)), settings, seed, refine)
    scores = second.out_of_bag
    if scores and (unseen := first.out_of_bag):
        scores = replace(scores, dice=unseen.dice, volume_error=unseen.volume_error)
    used = replace(second.settings, unlabelled=len(scans.unlabelled))
    return replace(second, settings=used, out_of_bag=scores)


def _fit_once(
    scans: TrainingSet, settings: CascadeSettings, seed: int, refine: bool | None
) -> Fitted:
    limbs = LimbSet.of(scans)
    data = limbs.data
    statistics = limbs.statistics()
    plan, constants = make_plan(statistics, settings), Constants()
    inform(f"cascade:\n{plan}")
    atlases = _make_atlases(statistics, plan)
    atlas_prior, prior_names = _register_atlases(statistics, atlases)
    with data.cache.scratch() as scratch:
        prior_use = atlas_prior.use if atlas_prior else PriorUse()
        context = TrainingContext(plan, constants, prior_use, scratch, seed)
        copies = plan_training_copies(statistics.labelled, prior_names, context)
        list(each(TrainingCopy.build, copies, "pyramid and copies"))
        layers, last_layer = _train_layers(copies, len(data.channels))

        tuner = CleanUpTuner(copies[: len(statistics.labelled)], last_layer)
        clean_up = tuner.choose_clean_up() if settings.clean_up else tuner.no_clean_up
        if refine is None:
            refine = tuner.graph_helps(clean_up)
        if settings.clean_up and plan.n_subjects > 1:
            clean_up = tuner.remove_bias(clean_up, refine)
        out_of_bag = tuner.score(clean_up, refine) if plan.n_subjects > 1 else None
        forest = CascadeForest(
            atlas_prior,
            layers,
            clean_up,
            count_terms(plan.size.inputs, plan.size.product_inputs),
            scans.channels,
            scans.classes,
            constants,
            VoxelGraph(),
            limbs.model,
        )
        forest = choose_boosters(forest, tuner.scans, refine, out_of_bag)
    out_of_bag = limbs.by_scan(out_of_bag, len(scans.labelled)) if out_of_bag else None
    used = replace(plan, scales=plan.scales[: len(layers)])
    n_model_labelled = len({scan.subject for scan in atlases.scans if scan.is_model_labelled})
    return Fitted(forest, used.as_settings(), refine, out_of_bag, n_model_labelled)


def _make_atlases(statistics: LabelStatistics, plan: Plan) -> TrainingAtlases:
    mirror = plan.poses.mirror if plan.atlases < _FEW_ATLASES else ()
    scans = choose_atlas_scans(statistics.atlas_candidates, plan.atlases)
    return TrainingAtlases.of(scans, statistics.registration, mirror, plan.n_foreground)


def _register_atlases(
    statistics: LabelStatistics, found: TrainingAtlases
) -> tuple[AtlasPrior | None, Sequence[PriorNames | None]]:
    """The model's atlases, and the names in the cache of each training scan's priors."""
    no_priors = [None] * len(statistics.labelled)
    if not found.atlases:
        return None, no_priors
    # With more classes, each is smaller and a wide search costs more, so narrow it.
    search_mm = statistics.margin_mm * min(math.sqrt(4 / found.n_foreground), 1)
    use = PriorUse(margin_mm=statistics.margin_mm, search_mm=search_mm)
    atlas_prior = AtlasPrior(
        found.registration, found.atlases, found.mirror, found.has_several_subjects, use
    )
    if not atlas_prior.prior_is_feature:
        return atlas_prior, no_priors
    return atlas_prior, list(each(found.cache_priors, statistics.labelled, "registration"))


def _train_layers(
    copies: Sequence[TrainingCopy], n_channels: int
) -> tuple[tuple[Layer, ...], FinishedLayer]:
    """Train each layer on the out-of-bag probabilities of the layer before."""
    context, has_prior = copies[0].context, copies[0].prior_name is not None
    plan, layers, previous = context.plan, [], None
    for number, scale in enumerate(plan.scales):
        inherits = number > 0 or has_prior
        # The first layer inherits the prior, and so needs no second map of it.
        features = plan_context_features(
            n_channels,
            inherits=inherits,
            has_prior=has_prior and number > 0,
            far=plan.is_wide(number),
        )
        trainer = LayerTrainer(context, number, features, previous, inherits)
        if number >= plan.n_sure_layers and not _is_worth_training(trainer, copies):
            inform(f"stopping here: in a trial, cells of {scale.cell_mm:.3g} mm did not help")
            break
        layer, previous, dice = trainer.train(copies)
        layers.append(layer)
        kept = sum(ensemble is not None for ensemble in layer.ensembles)
        summary = f"{scale.cell_mm:.3g} mm: kept for {kept} of {plan.n_foreground} classes"
        if plan.n_subjects > 1:
            summary += f", out-of-bag Dice {dice[:, 1].mean():.3f} on its cells"
        inform(f"layer {number + 1} of {len(plan.scales)}, {summary}")
        logger.debug("Dice %s, blends %s", dice.mean(axis=0).round(4), previous.blends)
    assert previous is not None
    return tuple(layers), previous


def _is_worth_training(trainer: LayerTrainer, copies: Sequence[TrainingCopy]) -> bool:
    """Whether a small layer, on two original scans of each fold, raises the out-of-bag Dice."""
    originals = [copy for copy in copies if not copy.is_augmented]
    by_fold = ([one for one in originals if one.fold == fold] for fold in (None, *range(FOLDS)))
    few = [copy for own in by_fold for copy in own[:2]]
    mild = [one for one in copies if one.is_augmented and one.n_layers > trainer.number]
    few += mild[: max(_TRIAL_COPIES - len(few), 0)]
    context = replace(trainer.context, plan=trainer.context.plan.for_a_trial())
    before, after = replace(trainer, context=context).train(few)[2].mean(axis=0)
    logger.debug("trial: Dice %.4f to %.4f", before, after)
    return bool(after - before >= _TRIAL_GAIN)

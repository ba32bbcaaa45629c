"""Cross-validation by subject: out-of-fold masks, their scores, and intervals for the means."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields, replace
from functools import partial
from pathlib import Path

import numpy as np

from hqrf.core.case import Case, DataSet
from hqrf.core.classes import Classes
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.notices import Result, inform, with_notices
from hqrf.core.parallel import each, workers
from hqrf.core.words import some_of
from hqrf.io.cache import key_of
from hqrf.io.guards import protect_inputs
from hqrf.io.images.formats import is_folder
from hqrf.io.images.hashing import file_hash
from hqrf.io.result_files import write_table
from hqrf.measuring.agreement import Agreement
from hqrf.measuring.metrics import bootstrap_interval
from hqrf.measuring.scoring import SCORE_FILES, Evaluation, evaluate_masks
from hqrf.methods.model import from_record
from hqrf.predicting.batch import Batch, describe_folder
from hqrf.predicting.outputs import FailureList, folder_outputs
from hqrf.study.adopted import read_adoptions
from hqrf.study.cases import training_cases
from hqrf.study.class_map import ClassMap
from hqrf.study.cohort import Masks
from hqrf.study.cohorts.cases import inputs_of
from hqrf.study.config.config_file import Config, read_config
from hqrf.study.drawn import Drawing
from hqrf.study.folder import MaskFolder
from hqrf.study.mask import MaskReader
from hqrf.study.references import References
from hqrf.study.run import Run
from hqrf.training.fitting import fit_model
from hqrf.training.prepare import find_classes, preparing
from hqrf.training.unlabelled import choose_unlabelled, with_unlabelled

_DEFAULT_FOLDS = 5
_FOLDS_FILE, _INTERVALS_FILE = "folds.csv", "intervals.csv"
_LOCATION_KEYS = ("path", "data", "output", "jobs", "codes")  # config keys that no model depends on
_TRAINING_PACKAGES = ("forest", "imaging", "methods", "training")
_ESTIMATED = (
    *("dice", "iou", "precision", "recall", "hd95_mm", "mean_surface_distance_mm", "surface_dice"),
    *("volume_error_ml", "absolute_volume_error_ml"),
    *("fat_fraction_error", "absolute_fat_fraction_error"),
)


@dataclass(frozen=True)
class Estimate:
    """A mean over cases, and its 95% bootstrap interval over subjects."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class CrossValidation(Result):
    """The `mean` scores by class name and metric, and the cases that the `folds` held out."""

    folder: Path
    intervals_file: Path
    folds: tuple[tuple[str, ...], ...]
    mean: Mapping[str, Mapping[str, Estimate]]
    foreground_mean: Mapping[str, Estimate]
    evaluation: Evaluation

    @property
    def failures(self) -> Mapping[str, str]:
        return self.evaluation.failures

    @property
    def agreement(self) -> Mapping[str, Mapping[str, Agreement]]:
        return self.evaluation.agreement


@dataclass(frozen=True)
class _Fold:
    training: tuple[Case, ...]
    held_out: tuple[Case, ...]


@with_notices
def crossval(
    config: str | Path,
    *,
    folds: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> CrossValidation:
    """Predict each labelled case outside ``test`` with a model that never saw its subject.

    Without `folds`, a data set's ``splits_final.json`` applies, or else five folds. The results go
    to ``crossval`` in the config's output folder, where a rerun keeps the folds that are finished.
    """
    settings = read_config(config)
    dataset = settings.read_cases()
    cases = training_cases(dataset)
    if folds is None and dataset.folds:
        plan = _given_folds(dataset, cases)
    else:
        plan = _folds_by_subject(cases, folds, settings.seed)
    fold_of = {case.name: index for index, fold in enumerate(plan) for case in fold.held_out}
    scored = tuple(case for case in cases if case.name in fold_of)
    folder = settings.output / "crossval"
    tables = (folder / name for name in (_FOLDS_FILE, _INTERVALS_FILE, *SCORE_FILES))
    protect_inputs([*folder_outputs(folder, scored), *tables], (settings.path, *inputs_of(dataset)))
    with workers(settings.jobs if jobs is None else jobs, scheduler):
        classes = find_classes(settings, cases)
        _predict_folds(settings, classes, cases, plan, folder)
        masks = MaskFolder.at(folder, {case.name: [] for case in scored})
        reader = MaskReader(masks, ClassMap(classes))
        drawing = Drawing.of(cases, classes, settings.drawn_slices)
        references = References(reader, drawing, read_adoptions(cases))
        evaluation = evaluate_masks(Masks(scored, reader, references))
    rows = ((case.name, case.subject, fold_of[case.name]) for case in scored)
    write_table(folder / _FOLDS_FILE, ("case", "subject", "fold"), rows)
    subjects = [case.subject for case in scored if case.name in evaluation.per_case]
    estimate = partial(_estimates, evaluation, subjects, settings.seed)
    result = CrossValidation(
        folder=folder,
        intervals_file=folder / _INTERVALS_FILE,
        folds=tuple(tuple(case.name for case in fold.held_out) for fold in plan),
        mean={name: estimate([name], means) for name, means in evaluation.mean.items()},
        foreground_mean=estimate(list(evaluation.mean), evaluation.foreground_mean),
        evaluation=evaluation,
    )
    _write_intervals(result, classes)
    return result


def _folds_by_subject(cases: Sequence[Case], count: int | None, seed: int) -> list[_Fold]:
    subjects = sorted({case.subject for case in cases})
    if len(subjects) < 2:
        raise InputError("cross-validation needs labelled scans of at least two subjects.")
    if count is None:
        count = min(_DEFAULT_FOLDS, len(subjects))
    if not 2 <= count <= len(subjects):
        raise ConfigError(f"folds is {count}; it must be from 2 to the {len(subjects)} subjects.")
    draw = np.random.default_rng(seed).permutation(len(subjects)) % count
    fold_of = dict(zip(subjects, draw, strict=True))
    return [
        _Fold(
            training=tuple(case for case in cases if fold_of[case.subject] != index),
            held_out=tuple(case for case in cases if fold_of[case.subject] == index),
        )
        for index in range(count)
    ]


def _given_folds(dataset: DataSet, cases: Sequence[Case]) -> list[_Fold]:
    given, by_name = dataset.folds or (), {case.name: case for case in cases}
    named = {name for fold in given for name in (*fold.train, *fold.val)}
    times_held_out = Counter(name for fold in given for name in fold.val)
    faults = {
        "names cases that are not labelled training cases": named - by_name.keys(),
        "validates on cases more than once": {
            n for n, times in times_held_out.items() if times > 1
        },
        "trains and validates on the same cases": {
            name for fold in given for name in set(fold.train) & set(fold.val)
        },
        "has folds with an empty side": {
            str(index) for index, fold in enumerate(given) if not (fold.train and fold.val)
        },
    }
    for fault, names in faults.items():
        if names:
            raise InputError(
                f"the splits_final.json of {dataset.path} {fault}: {some_of(sorted(names))}. "
                "Correct it, or give --folds to draw new folds."
            )
    inform(f"Using the {len(given)} folds of splits_final.json.")
    return [
        _Fold(tuple(by_name[name] for name in fold.train), tuple(by_name[n] for n in fold.val))
        for fold in given
    ]


def _predict_folds(
    config: Config, classes: Classes, cases: Sequence[Case], plan: Sequence[_Fold], folder: Path
) -> None:
    """Train and predict the unfinished folds. A hash of its inputs marks a fold as finished."""
    unlabelled = [choose_unlabelled(config, fold.training) for fold in plan]
    used = [*cases, *{case for others in unlabelled for case in others}]
    contents = dict(zip(used, each(_content_key, used, "inputs"), strict=True))
    settings = [getattr(config, f.name) for f in fields(config) if f.name not in _LOCATION_KEYS]
    code = _training_code()
    keys = [
        key_of(code, settings, classes, [contents[case] for case in (*fold.training, *others)])
        for fold, others in zip(plan, unlabelled, strict=True)
    ]
    masks = MaskFolder.at(folder, None if is_folder(folder) else {})
    folds = {"folds": len(plan)}
    run = Run(cases[0].channels, classes.mapping, key_of(keys), folds, classes.ignore)
    describe_folder(masks, run, cases)
    failures = FailureList(folder, config.data)
    for number, (fold, key) in enumerate(zip(plan, keys, strict=True), start=1):
        batch = Batch(masks, failures, key)
        pending = [case for case in fold.held_out if not batch.is_up_to_date(case)]
        inform(f"Fold {number} of {len(plan)}{':' if pending else ' is up to date.'}")
        if pending:
            with preparing(config, fold.training, classes) as prepared:
                with_others = with_unlabelled(prepared, unlabelled[number - 1])
                model = from_record(fit_model(config, fold.training, with_others))
            # An edited mask would make the scores too good, so it is set aside.
            replace(batch, overwrite=True).run(model, pending)
    failures.publish({case.name for case in cases})


def _training_code() -> list[str]:
    """The hashes of the training code, so that folds made by other code are not reused."""
    root = Path(__file__).parents[1]
    files = (path for package in _TRAINING_PACKAGES for path in (root / package).rglob("*.py"))
    return sorted(map(file_hash, files))


def _content_key(case: Case) -> str:
    hashes = [file_hash(path) for path in (*case.images, case.labels) if path and path.exists()]
    return key_of(
        case.name, case.subject, case.channels, case.stored_channels, case.labelled, hashes
    )


def _estimates(
    evaluation: Evaluation,
    subjects: Sequence[str],
    seed: int,
    names: Sequence[str],
    means: Mapping[str, float],
) -> dict[str, Estimate]:
    """Add a bootstrap interval to each of the `means`, which are over the classes `names`."""

    def estimate(metric: str) -> Estimate:
        values = [
            [scores[name][metric] if case in evaluation.counted[name] else np.nan for name in names]
            for case, scores in evaluation.per_case.items()
        ]
        return Estimate(means[metric], *bootstrap_interval(np.array(values), subjects, seed))

    return {metric: estimate(metric) for metric in _ESTIMATED if metric in means}


def _write_intervals(result: CrossValidation, classes: Classes) -> None:
    groups = [
        *zip(classes.values[1:], result.mean, result.mean.values(), strict=True),
        (None, "foreground_mean", result.foreground_mean),
    ]
    rows = (
        (label, name, metric, *astuple(estimate))
        for label, name, estimates in groups
        for metric, estimate in estimates.items()
    )
    write_table(result.intervals_file, ("label", "name", "metric", "mean", "low", "high"), rows)

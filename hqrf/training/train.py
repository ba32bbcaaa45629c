"""Train a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from hqrf.core.case import Case
from hqrf.core.notices import Result, inform, warn, with_notices
from hqrf.core.records import Record
from hqrf.core.words import counted
from hqrf.io.model_folder import LOG_FILE, MODEL_FILE, replace_model
from hqrf.methods.forecast import (
    format_forecast,
    out_of_bag_table,
    scored_classes,
    scored_scans,
    with_change,
)
from hqrf.training.fitting import (
    fit_model,
    last_origin,
    outlier_warnings,
    training_job,
    warnings_about,
)
from hqrf.training.prepare import preparing
from hqrf.training.unlabelled import choose_unlabelled, with_unlabelled

_FEW_SUBJECTS = 3


@dataclass(frozen=True)
class Training(Result):
    """A new model, and its out-of-bag `scores` by class name, if there are any.

    If it replaced a model, the scores include the ``change`` of Dice on the scans that both had.
    `summary` gives them in words.
    """

    model_file: Path
    scores: Mapping[str, Mapping[str, float | None]]
    summary: str


def train(config: str | Path, *, jobs: int | None = None, scheduler: str | None = None) -> Path:
    """Train on the labelled cases outside the ``test`` split. Returns the model's file.

    The model that it replaces is kept, with its log, under ``previous`` in the output folder.
    """
    return train_and_score(config, jobs=jobs, scheduler=scheduler).model_file


@with_notices
def train_and_score(
    config: str | Path, *, jobs: int | None = None, scheduler: str | None = None
) -> Training:
    """Train as `train` does, and return the model's scores too."""
    with (
        training_job(config, jobs, scheduler, [MODEL_FILE, LOG_FILE]) as (settings, cases),
        preparing(settings, cases) as prepared,
    ):
        others = choose_unlabelled(settings, cases)
        record = fit_model(settings, cases, with_unlabelled(prepared, others))
        earlier = last_origin(settings)
        origin = record["origin"]
        outliers = outlier_warnings(origin, [case.name for case in cases]).values()
        scores = origin["forecast"]
        if earlier and origin["out_of_bag_dice"]:
            scores = with_change(origin, earlier)
        accuracy = _accuracy(origin, scores)
        log = _log_text(origin, cases, others, accuracy, [*warnings_about(prepared), *outliers])
        replace_model(settings.output, record, log)
        prepared.data.cache.prune()
    (inform if origin["n_subjects"] > 1 else warn)(accuracy)
    for warning in outliers:
        warn(warning)
    return Training(settings.output / MODEL_FILE, scores, accuracy)


def _accuracy(origin: Record, scores: Record) -> str:
    if dice := scored_classes(origin):
        caveat = ""
        if origin["n_subjects"] <= _FEW_SUBJECTS:
            caveat = "\nThose trees saw only one or two subjects, so the model may do far better."
        return (
            f"out-of-bag Dice, mean {sum(dice.values()) / len(dice):.3f}, over "
            f"{counted(scored_scans(origin), 'scan')}, each segmented by trees that never saw its "
            f"subject:\n{format_forecast(scores)}{caveat}"
        )
    if origin["n_subjects"] == 1:
        return (
            "there is no figure for the accuracy: only 1 labelled subject, and none to test the "
            "model on. Label a second."
        )
    if origin["adopted"]:
        return "there is no figure for the accuracy: that needs outlines which a person confirmed."
    return "this method gives no figure for the accuracy; 'hqrf crossval' does."


def _log_text(
    origin: Record,
    cases: Sequence[Case],
    others: Sequence[Case],
    accuracy: str,
    warnings: Sequence[str],
) -> str:
    """The text of ``train.log``. Unlike the model, it names the cases.

    It has no date, so that equal trainings give equal logs.
    """
    rows = (" ".join(f"{dice:.3f}" for dice in row) for row in out_of_bag_table(origin))
    scores = [row.replace("nan", "    -") for row in rows]
    names = (c.name if c.subject == c.name else f"{c.name} (subject {c.subject})" for c in cases)
    tried = []
    if count := origin["model_labelled"]:
        tried = [f"\nunlabelled cases, of which {count} became atlases:"]
        tried += (f"  {case.name}" for case in others)
    lines = [
        f"version: {origin['version']}",
        *(f"{key}: {value}" for key, value in origin["settings"].items()),
        "\ncases, with each class's out-of-bag Dice:" if scores else "\ncases:",
        *(f"  {name}  {dice}".rstrip() for name, dice in zip_longest(names, scores, fillvalue="")),
        *tried,
        f"\n{accuracy}",
        *(f"Warning: {warning}" for warning in warnings),
    ]
    return "\n".join(lines)

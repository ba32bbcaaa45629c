"""Train a model."""

import logging
from collections.abc import Sequence
from pathlib import Path

from hqrf.core.notices import logger, warn
from hqrf.core.records import Record
from hqrf.core.words import counted
from hqrf.io.model_folder import LOG_FILE, MODEL_FILE, replace_model
from hqrf.methods.forecast import format_forecast, out_of_bag_table, scored_scans, with_change
from hqrf.training.fitting import (
    fit_model,
    last_origin,
    outlier_warnings,
    training_job,
    warnings_about,
)
from hqrf.training.prepare import preparing

_FEW_SUBJECTS = 3


def train(config: str | Path, *, jobs: int | None = None, scheduler: str | None = None) -> Path:
    """Train on the labelled cases outside the ``test`` split. Returns the model's file.

    The model that it replaces is kept, with its log, under ``previous`` in the output folder.
    """
    with (
        training_job(config, jobs, scheduler, [MODEL_FILE, LOG_FILE]) as (settings, cases),
        preparing(settings, cases) as prepared,
    ):
        record = fit_model(settings, cases, prepared)
        origin, outliers = record["origin"], list(outlier_warnings(record["origin"]).values())
        accuracy = _accuracy(origin, last_origin(settings))
        log = _log_text(origin, accuracy, [*warnings_about(prepared), *outliers])
        replace_model(settings.output, record, log)
        prepared.data.cache.prune()
    logger.log(
        logging.INFO if len(set(origin["subjects"])) > 1 else logging.WARNING, "%s", accuracy
    )
    for warning in outliers:
        warn(warning)
    return settings.output / MODEL_FILE


def _accuracy(origin: Record, earlier: Record | None) -> str:
    if dice := origin["out_of_bag_dice"]:
        is_few = len(set(origin["subjects"])) <= _FEW_SUBJECTS
        return (
            f"out-of-bag Dice, mean {sum(dice.values()) / len(dice):.3f}, over "
            f"{counted(scored_scans(origin), 'scan')}, each segmented by trees that never saw its "
            "subject:\n"
            + format_forecast(with_change(origin, earlier) if earlier else origin["forecast"])
            + "\nThose trees saw only one or two subjects, so the model may do far better." * is_few
        )
    if len(set(origin["subjects"])) == 1:
        return (
            "there is no figure for the accuracy: only 1 labelled subject, and none to try the "
            "model on. Label a second."
        )
    return "this method gives no figure for the accuracy; 'hqrf crossval' does."


def _log_text(origin: Record, accuracy: str, warnings: Sequence[str]) -> str:
    """Without a date, so that equal trainings leave equal files."""
    rows = (" ".join(f"{dice:.3f}" for dice in row) for row in out_of_bag_table(origin))
    scores = [row.replace("nan", "    -") for row in rows]
    cases = zip(origin["cases"], scores or [""] * len(origin["cases"]), strict=True)
    lines = [
        f"version: {origin['version']}",
        *(f"{key}: {value}" for key, value in origin["settings"].items()),
        "\ncases, with each class's out-of-bag Dice:" if scores else "\ncases:",
        *(f"  {case}  {dice}".rstrip() for case, dice in cases),
        f"\n{accuracy}",
        *(f"Warning: {warning}" for warning in warnings),
    ]
    return "\n".join(lines)

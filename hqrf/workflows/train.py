"""Train a model."""

import logging
from pathlib import Path

from hqrf.io.store.model_file import write_model_file
from hqrf.pipeline.training import fit_model, training_job

_log = logging.getLogger(__name__)

MODEL_FILE = "model.pkl"


def train(config: str | Path, *, jobs: int | None = None, scheduler: str | None = None) -> Path:
    """Train on the labelled cases outside the ``test`` split. Returns the model's file."""
    with training_job(config, jobs, scheduler) as (settings, cases):
        record = fit_model(settings, cases)
    write_model_file(settings.output / MODEL_FILE, record)
    if dice := record["origin"]["out_of_bag_dice"]:
        width = max(map(len, dice))
        rows = [f"  {name:<{width}}  {score:.3f}" for name, score in dice.items()]
        _log.info(
            "out-of-bag Dice, mean %.3f:\n%s", sum(dice.values()) / len(dice), "\n".join(rows)
        )
    return settings.output / MODEL_FILE

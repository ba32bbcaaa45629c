"""Train a model."""

import logging
from pathlib import Path

from hqrf.io.results.guards import make_way
from hqrf.io.store.model_file import FORMAT, write_model_file
from hqrf.methods.forecast import format_forecast
from hqrf.pipeline.prepare import preparing
from hqrf.pipeline.training import fit_model, training_job

_log = logging.getLogger(__name__)

MODEL_FILE = "model.pkl"


def train(config: str | Path, *, jobs: int | None = None, scheduler: str | None = None) -> Path:
    """Train on the labelled cases outside the ``test`` split. Returns the model's file."""
    with (
        training_job(config, jobs, scheduler, [MODEL_FILE]) as (settings, cases),
        preparing(settings, cases) as prepared,
    ):
        record = fit_model(settings, prepared)
        make_way(settings.output / MODEL_FILE, FORMAT)
        write_model_file(settings.output / MODEL_FILE, record)
        prepared.data.cache.prune()
    if dice := record["origin"]["out_of_bag_dice"]:
        _log.info(
            "out-of-bag Dice, mean %.3f, over %d scans of subjects that the trees never saw:\n%s",
            *(sum(dice.values()) / len(dice), len(cases)),
            format_forecast(record["origin"]["forecast"]),
        )
    elif len({case.subject for case in cases}) == 1:
        _log.warning(
            "there is no figure for the accuracy: only 1 labelled subject, and none to try the "
            "model on. Label a second."
        )
    else:
        _log.info("this method gives no figure for the accuracy; 'hqrf crossval' does.")
    return settings.output / MODEL_FILE

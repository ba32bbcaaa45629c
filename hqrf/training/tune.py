"""Search for a method's best settings on validation subjects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hqrf.core.case import Case
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.notices import Result, inform, warn, with_notices
from hqrf.io.cache import key_of
from hqrf.methods.examples import TrainingSet
from hqrf.methods.registry import find_method
from hqrf.methods.search import Search
from hqrf.methods.trials import Trial, TrialTable
from hqrf.study.config.config_file import write_config
from hqrf.training.fitting import training_job
from hqrf.training.prepare import preparing

TUNED_FILE = "tuned.yaml"
TRIALS_FILE = "trials.csv"
_HELD_OUT_SHARE = 0.25


@dataclass(frozen=True)
class Tuning(Result):
    """The outcome of a search."""

    config_file: Path
    trials_file: Path
    winners: tuple[Trial, ...]
    """The best trial of each layer that was searched, or the cascade's one."""
    complete: bool
    """False if the time ran out; another run then resumes the search."""


@with_notices
def tune(
    config: str | Path,
    *,
    minutes: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Tuning:
    """Write every trial to a table, and the best values to a config that `train` accepts.

    No trial starts once the search has taken `minutes`. Trials in the table are not run again.
    """
    if minutes is not None and not minutes > 0:
        raise ConfigError(f"the time budget is {minutes} minutes; it must be more than 0.")
    seconds = None if minutes is None else 60 * minutes
    with training_job(config, jobs, scheduler, [TUNED_FILE, TRIALS_FILE]) as (start, cases):
        config_file, trials_file = start.output / TUNED_FILE, start.output / TRIALS_FILE
        method, held_out = find_method(start.method), validation_subjects(cases, start.seed)
        if (tuner := method.tuner) is None:
            raise ConfigError(f"the method '{start.method}' has nothing to tune. Run 'hqrf train'.")
        with preparing(start, cases) as prepared:
            data = prepared.data
            _check_foreground(data, held_out)
            unsearched = tuner.fixed(start.section, start.wants_graph)
            fixed = start.method, method.cache_version, unsearched
            table = TrialTable(trials_file, tuner.searched, _key(data, held_out, start.seed, fixed))
            search = Search(table, seconds)
            best, winners = tuner.run(
                data, held_out, start.section, start.seed, start.wants_graph, search
            )
    write_config(config_file, start.with_section(best))
    for winner in winners:
        inform(f"best {winner}")
    if search.cut_short:
        warn("the time ran out before the search ended; run it again to go on")
    return Tuning(config_file, trials_file, tuple(winners), not search.cut_short)


def validation_subjects(cases: Sequence[Case], seed: int) -> frozenset[str]:
    """The subjects with a ``val`` row, or else a random quarter of all."""
    subjects = sorted({case.subject for case in cases})
    held_out = frozenset(case.subject for case in cases if case.split == "val")
    if not held_out:
        count = math.ceil(_HELD_OUT_SHARE * len(subjects))
        chosen = np.random.default_rng(seed).permutation(len(subjects))[:count]
        held_out = frozenset(subjects[index] for index in chosen)
    if len(held_out) == len(subjects):
        raise InputError(
            "once the validation subjects are held out, none is left to fit. Label at least two "
            "subjects, and leave one of them in the 'train' split."
        )
    return held_out


def _check_foreground(data: TrainingSet, held_out: frozenset[str]) -> None:
    for role, is_held_out in (("validation", True), ("training", False)):
        examples = [e for e in data.examples if (e.subject in held_out) == is_held_out]
        if not any(np.isin(e.labels(), range(1, len(data.classes))).any() for e in examples):
            raise InputError(
                f"the search's {role} subjects hold nothing but background. Choose the "
                "validation subjects with 'val' in the column 'split'."
            )


def _key(data: TrainingSet, held_out: frozenset[str], seed: int, fixed: object) -> str:
    """A digest of the data and fixed settings that the trials' scores depend on."""
    examples = [(e.key, e.subject, e.subject in held_out) for e in data.examples]
    return "k" + key_of(examples, seed, fixed)[:12]  # "k" stops spreadsheets reading a number

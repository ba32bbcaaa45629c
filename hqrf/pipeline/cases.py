"""Choosing a command's cases, and working through them."""

import logging
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from hqrf.core.case import Case, DataSet
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.parallel import each

logger = logging.getLogger(__name__)

_Result = TypeVar("_Result")

NO_MEMORY = "there is not enough memory for it. Try fewer --jobs."


def select_cases(dataset: DataSet, split: str | None) -> tuple[Case, ...]:
    """The cases of one split, or all; at least one."""
    if selected := dataset.select(split):
        return selected
    raise DataError(f"{dataset.path} has no case in the split '{split}'.")


def training_cases(dataset: DataSet) -> tuple[Case, ...]:
    """The labelled cases that a model may learn from."""
    cases = tuple(case for case in dataset.cases if case.labels and case.split != "test")
    if not cases:
        raise DataError(f"{dataset.path} has no case with labels outside the 'test' split.")
    return cases


def each_case(
    task: Callable[[Case], _Result], cases: Sequence[Case], title: str
) -> tuple[dict[str, _Result], dict[str, str]]:
    """Carry on past bad cases. Returns the results and the causes of failure, by case name."""
    results, failures = {}, {}
    for case, outcome in zip(cases, each(partial(_attempt, task), cases, title), strict=True):
        if isinstance(outcome, DataError):
            logger.error("case %s: %s", case.name, outcome)
            failures[case.name] = str(outcome)
        else:
            results[case.name] = outcome
    return results, failures


def _attempt(task: Callable[[Case], _Result], case: Case) -> _Result | DataError:
    try:
        return task(case)
    except DataError as error:
        return DataError(str(error))  # the original's traceback holds the case's arrays
    except MemoryError:
        return DataError(NO_MEMORY)


def shard_slice(shard: str | None) -> slice:
    """0/N is N/N, so that a job array covers all cases whether it counts from 0 or from 1."""
    if shard is None:
        return slice(None)
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", str(shard))
    if not match or int(match[2]) < max(int(match[1]), 1):
        raise ConfigError(f"the shard is '{shard}'; expected I/N with I at most N, as in 2/8.")
    index, count = int(match[1]), int(match[2])
    return slice((index - 1) % count, None, count)

"""Choosing a command's cases, and working through them."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from difflib import get_close_matches
from functools import partial
from typing import Protocol, TypeVar

from hqrf.core.case import Case, DataSet
from hqrf.core.errors import ConfigError, DataError, MachineError
from hqrf.core.parallel import TASK_BYTES, each
from hqrf.core.words import comparable, some_of
from hqrf.io.images.volumes import read_geometry

logger = logging.getLogger(__name__)


class _Named(Protocol):
    @property
    def name(self) -> str: ...


_Case = TypeVar("_Case", bound=_Named)
_Result = TypeVar("_Result")

_BYTES_PER_VALUE = 20  # of a scan, while it is segmented
_MAX_MEMORY_ERRORS = 3  # in a row
_TOO_LARGE = "there is not enough memory for it. Try fewer --jobs."
_NO_MEMORY = "there is not enough memory for these scans. Try fewer --jobs, or more memory."


def select_cases(dataset: DataSet, split: str | None) -> tuple[Case, ...]:
    """The cases of one split, or all cases. An empty choice is refused."""
    if selected := dataset.select(split):
        return selected
    raise DataError(f"{dataset.path} has no case in the split '{split}'.")


def named_cases(cases: Sequence[Case], typed: Sequence[str], split: str | None = None) -> list[str]:
    """The names of the cases that were typed, however spelt."""
    names = {comparable(case.name): case.name for case in cases}
    for name in typed:
        if comparable(name) not in names:
            where = f" in the split '{split}'" if split else ""
            hint = f"The cases are {some_of(list(names.values()))}."
            if near := get_close_matches(comparable(name), names, n=1):
                hint = f"Did you mean '{names[near[0]]}'?"
            raise ConfigError(f"there is no case '{name}'{where}. {hint}")
    return [names[comparable(name)] for name in typed]


def training_cases(dataset: DataSet) -> tuple[Case, ...]:
    """The labelled cases that a model may learn from."""
    cases = tuple(case for case in dataset.cases if case.labels and case.split != "test")
    if not cases:
        where = " outside the 'test' split" if any(case.labels for case in dataset.cases) else ""
        raise DataError(
            f"{dataset.path} has no case with labels{where}. New label files are added to a "
            "manifest by 'hqrf init DATA --update'."
        )
    return cases


def memory_per_case(cases: Sequence[Case]) -> float:
    """The bytes that one case may need, estimated from the first."""
    with suppress(DataError, IndexError):
        voxels = math.prod(read_geometry(cases[0].images[0]).shape)
        return 3e8 + _BYTES_PER_VALUE * len(cases[0].channels) * voxels
    return TASK_BYTES


def each_case(
    task: Callable[[_Case], _Result],
    cases: Sequence[_Case],
    title: str,
    task_bytes: float = TASK_BYTES,
) -> tuple[dict[str, _Result], dict[str, str]]:
    """Run a task for each case. Returns the results and the causes of failure, by case name.

    A bad case does not end the loop, but a `MachineError` does. So does a lack of memory in every
    case, or in several in a row: a single scan may just be too large.
    """
    results, failures, memory_errors = {}, {}, 0
    with closing(each(partial(_attempt, task), cases, title, task_bytes)) as outcomes:
        for case, outcome in zip(cases, outcomes, strict=True):
            memory_errors = memory_errors + 1 if isinstance(outcome, MemoryError) else 0
            if memory_errors == min(len(cases), _MAX_MEMORY_ERRORS):
                raise MachineError(_NO_MEMORY)
            if isinstance(outcome, MemoryError | DataError):
                failures[case.name] = str(outcome)
            else:
                results[case.name] = outcome
            if isinstance(outcome, DataError):
                logger.error("case %s: %s", case.name, outcome)
    for name in (name for name, cause in failures.items() if cause == _TOO_LARGE):
        logger.error("case %s: %s", name, _TOO_LARGE)
    return results, failures


def _attempt(task: Callable[[_Case], _Result], case: _Case) -> _Result | DataError | MemoryError:
    """Return a new error in place of the task's, whose traceback would keep its arrays alive."""
    try:
        return task(case)
    except MachineError:
        raise
    except DataError as error:
        return DataError(str(error))
    except MemoryError:
        return MemoryError(_TOO_LARGE)


def shard_slice(shard: str | None) -> slice:
    """The cases of the shard I/N. 0/N equals N/N, so a job array may count from 0 or from 1."""
    if shard is None:
        return slice(None)
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", str(shard))
    if not match or int(match[2]) < max(int(match[1]), 1):
        raise ConfigError(f"the shard is '{shard}'; expected I/N with I at most N, as in 2/8.")
    index, count = int(match[1]), int(match[2])
    return slice((index - 1) % count, None, count)

"""Working through many cases, so that a bad one does not stop the others."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

from hqrf.core.errors import HqrfError, InputError, MachineError
from hqrf.core.notices import logger
from hqrf.core.parallel import TASK_BYTES, each


class _Named(Protocol):
    @property
    def name(self) -> str: ...


_Case = TypeVar("_Case", bound=_Named)
_Result = TypeVar("_Result")

_MAX_MEMORY_ERRORS = 3  # in a row
_TOO_LARGE = "there is not enough memory for it. Try fewer --jobs."
_NO_MEMORY = "there is not enough memory for these scans. Try fewer --jobs, or more memory."


@dataclass(frozen=True)
class Failure:
    """Why one case failed. Unlike an exception, it keeps none of the task's arrays alive."""

    cause: str


def attempt(work: Callable[[], _Result]) -> _Result | Failure:
    """Run one case's work, and return a `Failure` if the case is at fault.

    An error that would affect any case, such as a full disk, is raised.
    """
    try:
        return work()
    except InputError as error:
        return Failure(str(error))
    except (HqrfError, MemoryError):
        raise
    except Exception as error:  # one odd scan must not end a batch of thousands
        logger.debug("A case failed.", exc_info=True)
        return Failure(f"hqrf itself failed on it ({type(error).__name__}). Please report this.")


def each_case(
    task: Callable[[_Case], _Result | Failure],
    cases: Sequence[_Case],
    title: str,
    task_bytes: float = TASK_BYTES,
) -> tuple[dict[str, _Result], dict[str, str]]:
    """Run a task for each case. Returns the results and the causes of failure, by case name.

    A bad case does not end the loop, but a `MachineError` does. Running out of memory ends it only
    if that happens in every case, or in several in a row, since one scan may simply be too large.
    """
    results, failures, memory_errors = {}, {}, 0
    with closing(each(partial(_run, task), cases, title, task_bytes)) as outcomes:
        for case, outcome in zip(cases, outcomes, strict=True):
            if not isinstance(outcome, Failure):
                results[case.name], memory_errors = outcome, 0
                continue
            failures[case.name] = outcome.cause
            memory_errors = memory_errors + 1 if outcome.cause == _TOO_LARGE else 0
            if memory_errors == min(len(cases), _MAX_MEMORY_ERRORS):
                raise MachineError(_NO_MEMORY)
            if not memory_errors:
                logger.error("case %s: %s", case.name, outcome.cause)
    for name in (name for name, cause in failures.items() if cause == _TOO_LARGE):
        logger.error("case %s: %s", name, _TOO_LARGE)
    return results, failures


def _run(task: Callable[[_Case], _Result | Failure], case: _Case) -> _Result | Failure:
    try:
        return attempt(partial(task, case))
    except MemoryError:
        return Failure(_TOO_LARGE)

"""One budget of cores, spent on whole tasks.

Kernels, BLAS and SimpleITK each run on one thread and release the GIL, so the budget is the number
of joblib threads, and no result depends on it. On a Dask cluster the same tasks are pickled: they
take small arguments, and find large arrays on the shared file system.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TypeVar

import joblib
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from hqrf.core.errors import ConfigError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_CONNECT_SECONDS = 15


class _State(threading.local):
    jobs: int | None = None
    """The budget in force on this thread; −1 on a cluster."""
    in_task: bool = False


_thread = _State()


def granted_cores() -> int:
    """The cores that affinity, a container's quota and SLURM leave to this process."""
    cores: int = joblib.cpu_count()
    slurm = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(cores, int(slurm)) if slurm.isdecimal() and int(slurm) > 0 else cores


@contextmanager
def workers(jobs: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Let `each` use `jobs` threads, or the Dask cluster at `scheduler`.

    With neither, an enclosing budget stays in force; without one, all granted cores are used.
    """
    if jobs is not None and jobs < 1:
        raise ConfigError(f"jobs is {jobs}; it must be at least 1.")
    if _thread.in_task or (jobs is None and scheduler is None and _thread.jobs):
        yield
        return
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        stack.callback(setattr, _thread, "jobs", _thread.jobs)
        if scheduler is None:
            stack.enter_context(joblib.parallel_config("threading"))
            _thread.jobs = jobs or granted_cores()
        else:
            stack.enter_context(_cluster(scheduler))
            _thread.jobs = -1
        yield


def each(
    task: Callable[[_Item], _Result], items: Iterable[_Item], title: str | None = None
) -> Iterator[_Result]:
    """Run `task` on every item within the budget, and yield the results in order.

    A `title` shows progress on a terminal. Inside a task, `each` is a plain loop.
    """
    items = list(items)
    jobs = _thread.jobs or 1
    results: Iterable[_Result]
    if jobs == 1 or (jobs > 1 and len(items) < 2):
        results = map(task, items)
    elif jobs > 1:
        results = _on_threads(task, items, jobs)
    else:
        run = joblib.delayed(partial(_on_cluster, task))
        results = joblib.Parallel(-1, batch_size=1)(map(run, items))
    quiet = None if title and _thread.jobs else True
    yield from tqdm(results, desc=title, total=len(items), leave=False, disable=quiet)


def _on_threads(
    task: Callable[[_Item], _Result], items: list[_Item], jobs: int
) -> Iterator[_Result]:
    run = joblib.Parallel(jobs, return_as="generator", batch_size=1)
    yield from run(map(joblib.delayed(partial(_as_task, task)), items))


def _on_cluster(task: Callable[[_Item], _Result], item: _Item) -> _Result:
    threadpool_limits(1)  # not restored: other threads of this worker may be inside a fit
    return _as_task(task, item)


def _as_task(task: Callable[[_Item], _Result], item: _Item) -> _Result:
    _thread.in_task = True
    try:
        return task(item)
    finally:
        _thread.in_task = False


@contextmanager
def _cluster(address: str) -> Iterator[None]:
    try:
        from distributed import Client
    except ImportError:
        raise ConfigError("--scheduler needs Dask: install hqrf's extra 'cluster'.") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ConfigError(f"no Dask scheduler answers at {address}: {error}") from None
    with client, joblib.parallel_config("dask"):
        yield

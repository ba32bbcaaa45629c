"""Run tasks on a fixed budget of cores, and lend idle cores to the parts of a task.

Kernels, BLAS and SimpleITK each run on one thread and release the GIL, so the budget is the number
of joblib threads, and no result depends on it. On a Dask cluster the same tasks are pickled: they
take small arguments, and find large arrays on the shared file system.
"""

import logging
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, Generic, TypeVar

import joblib
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from hqrf.core import cluster
from hqrf.core.errors import ConfigError
from hqrf.core.grant import granted_bytes, granted_cores

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

progress_logger = logging.getLogger("hqrf.progress")

TASK_BYTES = 4e8  # the memory of a typical task
_BASE_BYTES = 5e8  # of the interpreter, its libraries and a model


class _State(threading.local):
    jobs: int | None = None
    """The budget in force on this thread; −1 on a cluster."""
    client: Any = None
    in_task: bool = False
    idle: threading.Semaphore | None = None
    """Counts the cores of this process's budget that no thread is using."""


_thread = _State()
# joblib warns when a loop is left early, which means nothing to users.
warnings.filterwarnings("ignore", r"\d+ tasks (which were still|have been succ)", module="joblib")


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
        stack.callback(setattr, _thread, "idle", _thread.idle)
        if scheduler is None:
            stack.enter_context(joblib.parallel_config("threading"))
            _thread.jobs = jobs or granted_cores()
            _thread.idle = threading.Semaphore(_thread.jobs - 1)
        else:
            stack.callback(setattr, _thread, "client", _thread.client)
            _thread.client = stack.enter_context(cluster.connection(scheduler))
            _thread.jobs = -1
        yield


def each(
    task: Callable[[_Item], _Result],
    items: Iterable[_Item],
    title: str | None = None,
    task_bytes: float = TASK_BYTES,
) -> Generator[_Result, None, None]:
    """Run `task` on every item within the budget, and yield the results in order.

    A `title` shows progress on a terminal. No more tasks run at once than the granted memory has
    room for, at `task_bytes` each. Inside a task, `each` is a plain loop.
    """
    items = list(items)
    jobs = _thread.jobs or 1
    results: Iterable[_Result]
    at_once = min(jobs, len(items), (granted_bytes() - _BASE_BYTES) / task_bytes) if jobs > 1 else 1
    if jobs > 0 and at_once < 2:
        results = map(task, items)
    elif jobs > 1:
        results = _on_threads(task, items, int(at_once), jobs)
    else:
        results = cluster.run_on(_thread.client, partial(_on_cluster, task), items)
    yield from progress(results, title, len(items))


def progress(
    items: Iterable[_Item], title: str | None, total: int | None = None
) -> Iterable[_Item]:
    """Report progress on a terminal and in a log, if there is a `title` and a budget."""
    is_shown = bool(title and _thread.jobs)
    report = progress_logger.debug if is_shown else lambda *_: None
    report("%s: %s of %s", title, 0, total)
    bar = tqdm(items, desc=title, total=total, leave=False, disable=None if is_shown else True)
    for done, item in enumerate(bar, start=1):
        report("%s: %s of %s", title, done, total)
        yield item


def share(task: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Run `task` on every item, on this thread and on whichever cores are or become idle.

    Use it inside a task. Nothing is pickled, so `task` may be a closure.
    """
    waiting, idle = deque(enumerate(items)), _thread.idle
    if idle is None or len(waiting) < 2:
        return [task(item) for _, item in waiting]
    with ThreadPoolExecutor(len(waiting)) as pool:  # it starts threads only when they are needed
        team = _Team(task, waiting, idle, pool)
        team.work()
        team.wait()
    return [team.results[index] for index in range(len(team.results))]


@dataclass
class _Team(Generic[_Item, _Result]):
    """Threads that take items in turn. Before each item, they start helpers on idle cores."""

    task: Callable[[_Item], _Result]
    waiting: deque[tuple[int, _Item]]
    idle: threading.Semaphore
    pool: ThreadPoolExecutor
    results: dict[int, _Result] = field(default_factory=dict)
    helpers: list[Future[None]] = field(default_factory=list)

    def work(self) -> None:
        try:
            while taken := self._take():
                for _ in range(len(self.waiting)):
                    if not self.idle.acquire(blocking=False):
                        break
                    work = partial(copy_context().run, self.work)
                    self.helpers.append(self.pool.submit(_on_core, self.idle, work))
                self.results[taken[0]] = self.task(taken[1])
        finally:
            self.waiting.clear()

    def wait(self) -> None:
        """Lend this thread's core until the helpers are done."""
        if self.helpers:
            self.idle.release()
            try:
                for helper in self.helpers:  # the list may still grow
                    helper.result()
            finally:
                self.idle.acquire()

    def _take(self) -> tuple[int, _Item] | None:
        with suppress(IndexError):
            return self.waiting.popleft()
        return None


def _on_threads(
    task: Callable[[_Item], _Result], items: list[_Item], at_once: int, jobs: int
) -> Iterator[_Result]:
    run = joblib.Parallel(at_once, return_as="generator", batch_size=1)
    context, idle = copy_context(), threading.Semaphore(jobs)  # the context collects the notices
    yield from run(joblib.delayed(context.copy().run)(_as_task, idle, task, one) for one in items)


def _on_cluster(task: Callable[[_Item], _Result], item: _Item) -> _Result:
    from distributed import get_worker

    threadpool_limits(1)  # not restored: other threads of this worker may be inside a fit
    return _as_task(_cores_of_worker(get_worker().state.nthreads), task, item)


@cache
def _cores_of_worker(count: int) -> threading.Semaphore:
    return threading.Semaphore(count)


def _as_task(idle: threading.Semaphore, task: Callable[[_Item], _Result], item: _Item) -> _Result:
    idle.acquire()
    return _on_core(idle, partial(task, item))


def _on_core(idle: threading.Semaphore, work: Callable[[], _Result]) -> _Result:
    """Work on a core that was taken from `idle`, and give it back."""
    before = _thread.in_task, _thread.idle
    _thread.in_task, _thread.idle = True, idle
    try:
        return work()
    finally:
        _thread.in_task, _thread.idle = before
        idle.release()

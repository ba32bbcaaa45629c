"""Running tasks on a Dask cluster.

joblib's Dask backend is not used, because it runs tasks locally while the cluster has fewer than
two workers.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from hqrf.core.errors import ConfigError, MachineError
from hqrf.core.notices import inform

_CONNECT_SECONDS = 15


@contextmanager
def connection(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`."""
    try:
        from distributed.client import Client, ClosedClientError  # noqa: F401 (new in 2025.4)
    except ImportError:
        raise ConfigError(
            '--scheduler needs Dask. Install it: pip install "dask[distributed]>=2025.4"'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConfigError(f"no Dask scheduler answers at {address}: {error}") from None
    own = logging.getLogger("distributed")  # it would print a traceback for a lost connection
    level = own.level
    own.setLevel(logging.CRITICAL + 1)
    try:
        with client:
            if not client.nthreads():
                inform(f"Waiting for a worker to join {address}.")
            yield client
    finally:
        own.setLevel(level)


def run_on(client: Any, task: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """Yield the results in order. Closing the generator cancels the remaining tasks."""
    from distributed import KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    futures = []
    try:
        futures = [client.submit(_Call(task, item), pure=False) for item in items]
        for future in futures:
            yield future.result().value
    except KilledWorker:
        raise MachineError(
            "one task has killed several of Dask's workers, most likely for lack of memory. "
            "Give each more, and run it again."
        ) from None
    except (CancelledError, ClosedClientError, CommClosedError):
        raise MachineError(
            "the Dask scheduler was lost. Run it again: what is finished is kept."
        ) from None
    finally:
        for future in futures:
            future.release()


class _Call:
    """A task with its argument, wrapped so that Dask pickles them as one object.

    Dask would search a plain argument or result for task keys, and would copy an object that
    several items of a list share.
    """

    def __init__(self, task: Callable[[Any], Any], item: Any) -> None:
        self._task, self._item, self.__name__ = task, item, "hqrf"

    def __call__(self) -> SimpleNamespace:
        return SimpleNamespace(value=self._task(self._item))

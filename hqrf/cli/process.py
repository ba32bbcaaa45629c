"""What concerns the whole process: messages, exit status, threads and Ctrl-C."""

import atexit
import contextlib
import ctypes
import gc
import io
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import click

from hqrf.core.errors import ConfigError, HqrfError
from hqrf.core.notices import logger
from hqrf.core.words import counted

FAILED = 1
WRONG_USAGE = 2
INTERRUPTED = 130

_CLEAN_UP_SECONDS = 2
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8
_THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)

_interrupted = threading.Event()


class Commands(click.Group):
    """Lists its commands in the order of their use, and turns errors into messages."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        with _logging_to_stderr():
            try:
                return super().invoke(ctx)
            except ConfigError as error:
                _fail(str(error), WRONG_USAGE)
            except BrokenPipeError:
                raise  # click ends quietly when a pager closes
            except (HqrfError, OSError) as error:
                _fail(str(error), FAILED)
            except MemoryError:
                _fail("there is not enough memory. Try fewer --jobs.", FAILED)
            except UnicodeEncodeError as error:
                _fail(f"this locale cannot encode {error.object!r}. Set PYTHONUTF8=1.", FAILED)
            finally:
                if _interrupted.is_set():  # compiled code may have turned it into another error
                    _exit_interrupted()


def prepare_process() -> None:
    """Call once, before NumPy loads: its libraries would start a thread for every core."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    _keep_freed_memory()
    warnings.filterwarnings("ignore", module="pydicom")  # about files that break the standard
    # Collecting garbage among numba's and SciPy's objects, as they load and at exit, wastes time.
    gc.set_threshold(2000, 10, 50)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, _on_interrupt)


def share_freed_memory() -> None:
    """Let a server's threads reuse each other's memory. Otherwise each keeps a scan's worth."""
    _tune_glibc({_M_ARENA_MAX: 2})


def exit_if_failed(failures: Mapping[str, str]) -> None:
    """End with status 1 if any case failed. Each cause has been logged."""
    if failures:
        _fail(f"{counted(len(failures), 'case')} failed.", FAILED)


def _keep_freed_memory() -> None:
    """Tell glibc to reuse the memory of small volumes: fresh pages cost more than a filter does."""
    _tune_glibc({_M_MMAP_THRESHOLD: 32 << 20, _M_TRIM_THRESHOLD: 96 << 20, _M_TOP_PAD: 32 << 20})


def _tune_glibc(settings: Mapping[int, int]) -> None:
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for parameter, value in settings.items():
            mallopt(parameter, value)


def _fail(message: str, status: int) -> NoReturn:
    logger.error("%s", message)
    sys.exit(status)


def _on_interrupt(*_: object) -> None:
    """Unwind, so that unfinished files are removed, but exit soon in any case."""
    if _interrupted.is_set():
        _exit_interrupted()
    _interrupted.set()
    # numba's compiler calls back into Python, where the exception would be printed and lost.
    sys.unraisablehook = lambda _: None
    threading.Timer(_CLEAN_UP_SECONDS, _exit_interrupted).start()
    raise KeyboardInterrupt


def _exit_interrupted() -> NoReturn:
    """Exit without waiting for worker threads, which a kernel may hold for seconds."""
    with contextlib.suppress(OSError):
        os.write(2, b"\nInterrupted.\n")
    os._exit(INTERRUPTED)


class _MessageHandler(logging.Handler):
    """Writes to standard error, above any progress bar, and each warning once."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[int] = set()

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        text = record.getMessage()
        if record.levelno == logging.WARNING:
            if hash(text) in self._warned:
                return
            self._warned.add(hash(text))
        prefix = f"{record.levelname.title()}: " if record.levelno >= logging.WARNING else ""
        with contextlib.suppress(OSError):  # a full disk or a closed pipe must not stop the work
            tqdm.write(prefix + text, file=sys.stderr)


@contextlib.contextmanager
def _logging_to_stderr() -> Iterator[None]:
    package, handler = logging.getLogger("hqrf"), _MessageHandler()
    level = package.level
    package.addHandler(handler)
    package.setLevel(logging.INFO)
    try:
        yield
    finally:
        package.removeHandler(handler)
        package.setLevel(level)

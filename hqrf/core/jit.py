"""The decorator of every compiled loop."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event

from hqrf.core.arrays import Array
from hqrf.core.notices import inform, warn
from hqrf.core.version import __version__

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {
    "nogil": True,
    "no_cfunc_wrapper": True,  # no kernel is passed as a value, and it takes time to compile
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    """Tells the user, once, that kernels are being compiled."""

    is_announced = False

    def on_start(self, started: event.Event) -> None:
        if not self.is_announced and started.data["dispatcher"].__module__.startswith("hqrf."):
            self.is_announced = True
            inform("Compiling for this processor, for up to a minute. Later runs skip this.")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _FirstCompilation())


class _CacheFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Names each cached file by its processor and argument types.

    numba numbers the files instead, so two jobs that save at once could load each other's code.
    """

    def save(self, key: object, data: object) -> None:
        digest = hashlib.sha256(ascii((self._version, key)).encode()).hexdigest()[:16]
        name = f"{self._index_name.removesuffix('.nbi')}.{digest}.nbc"
        self._save_data(name, data)
        index = {}
        with suppress(Exception):  # a damaged index is replaced
            index = self._load_index()
        self._save_index(index | {key: name})


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """A cache that compiles again when reading or writing fails."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CacheFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: object, context: object) -> object:
        with suppress(Exception):  # unpickling a damaged file raises nearly any kind
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            warn(
                f"The compiled code cannot be kept ({error.strerror}), so every run will compile "
                "again. Set NUMBA_CACHE_DIR to a folder with room."
            )


def kernel(function: _Function) -> _Function:
    """Compile a function that runs on one thread, without the GIL and without bounds checks."""
    # The cache uses this name, so code cached by an earlier release is never loaded.
    function.__qualname__ += "_v" + __version__.replace(".", "_")
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # neither the install nor the home folder is writable
        compiled._cache = _Cache(function)
    return cast(_Function, compiled)


def read_only(array: Array) -> Array:
    """A read-only view, so that a kernel compiles once for mapped and in-memory arrays."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view

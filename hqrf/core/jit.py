"""The decorator of every compiled loop."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from hqrf.core.arrays import Array
from hqrf.core.notices import inform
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
    """Explains the wait, once, when a kernel is not found in the cache."""

    is_announced = False

    def on_start(self, started: event.Event) -> None:
        if not self.is_announced and started.data["dispatcher"].__module__.startswith("hqrf."):
            self.is_announced = True
            inform("Compiling for this processor, for up to a minute. Later runs skip this.")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _FirstCompilation())


def kernel(function: _Function) -> _Function:
    """Compile a function that runs on one thread, without the GIL and without bounds checks."""
    # The name is that of the cached code, which an upgrade leaves behind and must not load.
    function.__qualname__ += "_v" + __version__.replace(".", "_")
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the install nor the home folder is writable
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def read_only(array: Array) -> Array:
    """One array type for mapped and fresh inputs alike, so that a kernel compiles once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view

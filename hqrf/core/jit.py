"""The decorator of every compiled loop."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.version import __version__

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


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

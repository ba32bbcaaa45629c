"""The methods by name. Each is a folder with a ``method.py`` and a ``settings.py``."""

import importlib
from typing import Any

from hqrf.methods.method import Method

NAMES = ("cascade", "paper")
"""The first is the default."""


def find_method(name: str) -> Method[Any]:
    """The `METHOD` of this name. It is imported on first use, which keeps a prediction quick."""
    method: Method[Any] = _module(name, "method").METHOD
    return method


def sections() -> dict[str, type]:
    """The dataclass of each method's section of a config."""
    return {name: _module(name, "settings").SECTION for name in NAMES}


def _module(method: str, name: str) -> Any:
    return importlib.import_module(f"hqrf.methods.{method}.{name}")

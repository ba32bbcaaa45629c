"""The methods by name. Each is a folder whose ``method.py`` holds its `METHOD`."""

import importlib
from typing import Any

from hqrf.methods.method import Method

NAMES = ("cascade", "paper")
"""The first is the default."""


def find_method(name: str) -> Method[Any]:
    """Imports it on first use, so that a prediction pays for its own method only."""
    method: Method[Any] = importlib.import_module(f"hqrf.methods.{name}.method").METHOD
    return method


def sections() -> dict[str, type]:
    """The dataclass of each method's section of a config, from its ``settings.py``."""
    modules = {name: importlib.import_module(f"hqrf.methods.{name}.settings") for name in NAMES}
    return {name: module.SECTION for name, module in modules.items()}

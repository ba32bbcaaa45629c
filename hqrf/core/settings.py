"""The keys of a config, and of a method's section in it."""

from dataclasses import field
from typing import Any


def setting(default: Any, meaning: str, low: float | None = None, high: float | None = None) -> Any:
    """A config key. The inclusive limits hold for a number, or for each number of a list."""
    return field(default=default, metadata={"meaning": meaning, "low": low, "high": high})

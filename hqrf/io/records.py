"""Checked access to the records of a model file.

A record is a dictionary of built-in values and arrays. It may come from a stranger and the kernels
check no bounds, so every value is taken through one of these functions.
"""

import math
from typing import Any, TypeVar

import numpy as np

from hqrf.arrays import Array

Record = dict[str, Any]
_Value = TypeVar("_Value")


class RecordError(ValueError):
    """A record does not hold what its format promises."""


def require(condition: object, claim: str) -> None:
    """Refuse the record unless `claim` holds."""
    if not condition:
        raise RecordError(f"expected {claim}")


def value(record: Record, key: str, kind: type[_Value]) -> _Value:
    """A value of exactly this type."""
    found = record.get(key)
    if type(found) is not kind:
        raise RecordError(f"expected '{key}' to be of type {kind.__name__}")
    return found


def values(record: Record, key: str, kind: type[_Value]) -> list[_Value]:
    """A list of values of exactly this type."""
    found = value(record, key, list)
    require(all(type(item) is kind for item in found), f"'{key}' to list {kind.__name__} values")
    return found


def integer(record: Record, key: str, low: int, high: int) -> int:
    """An integer within inclusive limits."""
    found = value(record, key, int)
    require(low <= found <= high, f"'{key}' between {low} and {high}")
    return found


def number(record: Record, key: str, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite float within inclusive limits."""
    found = value(record, key, float)
    require(math.isfinite(found) and low <= found <= high, f"'{key}' between {low} and {high}")
    return found


def array(record: Record, key: str, dtype: type, *shape: int | None) -> Array:
    """A finite array of this type and shape; `None` admits any length."""
    found = value(record, key, np.ndarray)
    fits = found.ndim == len(shape) and all(
        wanted in (None, length) for wanted, length in zip(shape, found.shape, strict=True)
    )
    require(found.dtype == dtype and fits, f"'{key}' to be {np.dtype(dtype)} of shape {shape}")
    require(np.isfinite(found).all(), f"'{key}' to be finite")
    return found

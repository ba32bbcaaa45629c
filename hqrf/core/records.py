"""Checked access to the records of a model file.

A record is a dictionary of built-in values and arrays. It may come from a stranger and the kernels
check no bounds, so every value is taken through one of these functions.
"""

import math
from dataclasses import field, fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from hqrf.core.arrays import Array

Record = dict[str, Any]
_Value = TypeVar("_Value")


class RecordError(ValueError):
    """A record does not match its format."""


class NewerRecordError(RecordError):
    """A record holds something that only a later release knows."""


def require(condition: object, claim: str) -> None:
    """Raise `RecordError` unless `condition` holds. `claim` says what was expected."""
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


def known(record: Record, key: str, choices: tuple[_Value, ...]) -> _Value:
    """One of the `choices`. Any other value is taken to come from a newer release."""
    found = value(record, key, type(choices[0]))
    if found not in choices:
        raise NewerRecordError(f"its '{key}' is {repr(found)[:40]}")
    return found


def record_of(item: Any) -> Any:
    """A value as it is stored: a dataclass or a named tuple as a record, any other tuple as a list.

    The keys are the names of the fields, so renaming one changes the model format.
    """
    if is_dataclass(item):
        return {own.name: record_of(getattr(item, own.name)) for own in fields(item)}
    if hasattr(item, "_asdict"):
        return item._asdict()
    return list(map(record_of, item)) if isinstance(item, tuple) else item


def refuse_unread(stored: object, read: object) -> None:
    """Refuse a record with a key that was not read, since it may affect predictions."""
    if isinstance(stored, dict) and isinstance(read, dict):
        for key, item in stored.items():
            if key not in read:
                raise NewerRecordError(f"it has the key {repr(key)[:40]}")
            refuse_unread(item, read[key])
    elif isinstance(stored, list) and isinstance(read, list):
        for pair in zip(stored, read, strict=False):
            refuse_unread(*pair)


def constant(default: _Value, low: float, high: float) -> _Value:
    """Declare a dataclass field for a number that affects predictions, which models store.

    It may also be a tuple of up to 16 such numbers.
    """
    return field(default=default, metadata={"low": low, "high": high})


def constants(record: Record, key: str, kind: type[_Value]) -> _Value:
    """Read a dataclass whose fields were all declared with `constant`."""
    stored = value(record, key, dict)

    def read(name: str, found: object, default: object, limits: Any) -> object:
        if not isinstance(default, tuple):
            return (integer if type(default) is int else number)({name: found}, name, **limits)
        if not isinstance(found, tuple) or not 1 <= len(found) <= 16:
            raise RecordError(f"expected '{name}' to hold 1 to 16 numbers")
        return tuple(read(name, item, default[0], limits) for item in found)

    own = fields(kind)  # type: ignore[arg-type]
    return kind(**{f.name: read(f.name, stored.get(f.name), f.default, f.metadata) for f in own})

"""From the values in label files to class indices, and back."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Labels
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.limits import MAX_CLASSES, MAX_LABEL_VALUE
from hqrf.core.words import comparable, some_of

BACKGROUND = "background"
_CHUNK = 2**20  # voxels looked up at once: NumPy widens each index to eight bytes


@dataclass(frozen=True)
class Classes:
    """The classes of a task. Index 0 is the background."""

    names: tuple[str, ...]
    values: tuple[int, ...]
    """The label value that is written for each class."""
    mapping: dict[int, str]
    """The name of every label value that may be read."""
    ignore: int | None = None

    @classmethod
    def from_names(cls, names: Mapping[int, str], ignore: int | None = None) -> Self:
        """Values that share a name form one class, which is written as the smallest of them."""
        mapping = {int(value): name for value, name in sorted(names.items()) if value != ignore}
        written = {BACKGROUND: 0}
        for value, name in mapping.items():
            if not 0 <= value <= MAX_LABEL_VALUE:
                raise ConfigError(
                    f"the label value {value} cannot be a class: classes run from 0 to "
                    f"{MAX_LABEL_VALUE}. If it marks unlabelled voxels, set 'ignore: {value}'."
                )
            if not _is_background(value, name):
                written.setdefault(name, value)
        if len(written) > MAX_CLASSES:
            raise ConfigError(
                f"there are {len(written) - 1} classes; the limit is {MAX_CLASSES - 1}. "
                "Is an image listed as labels?"
            )
        return cls(tuple(written), tuple(written.values()), mapping, ignore)

    @property
    def foreground(self) -> dict[int, str]:
        """The name of each value that is written, apart from the background's 0."""
        return dict(zip(self.values[1:], self.names[1:], strict=True))

    @property
    def foreground_indices(self) -> frozenset[int]:
        return frozenset(range(1, len(self.names)))

    def index_of(
        self, names: Mapping[int, str] | None = None, *, exact: bool = False
    ) -> dict[int, int]:
        """Map a label file's values to class indices. `names` are the file's own, by value.

        Names take precedence: if the file gives a class's name to another value, the class's usual
        value no longer maps to it. Set `exact` for a model's names, where a placeholder such as
        ``label_2`` also counts as a name.
        """
        index = {0: 0} | {
            value: 0 if _is_background(value, name) else self.names.index(name)
            for value, name in self.mapping.items()
        }
        named = {
            value: found
            for value, name in (names or {}).items()
            if (found := self.find(name, exact=exact)) is not None
        }
        moved = {i for value, i in named.items() if index.get(value) != i} - {0}
        index = {value: i for value, i in index.items() if i not in moved} | named | {0: 0}
        if self.ignore is not None and self.ignore not in named:
            index[self.ignore] = IGNORE
        return index

    def find(self, name: str, *, exact: bool = False) -> int | None:
        """The index of the class with this name, ignoring capitals and separators.

        A placeholder such as ``label_2`` matches only if `exact` is set.
        """
        if name in self.names and (exact or not is_placeholder(name)):
            return self.names.index(name)
        alike = (i for i, own in enumerate(self.names) if spelling(own) == spelling(name))
        return None if is_placeholder(name) else next(alike, None)

    def named(self, text: str) -> int | None:
        """The index of the foreground class that a person means by this name or label value."""
        found = self.find(text, exact=True)
        if found is None and re.fullmatch(r"(label_)?[0-9]{1,10}", text):
            found = self.index_of().get(int(text.removeprefix("label_")))
        return found if found and found != IGNORE else None

    def merges(self) -> Iterator[str]:
        """A warning for each class into which several label values are merged."""
        for name in self.names[1:]:
            if len(values := [value for value, own in self.mapping.items() if own == name]) > 1:
                yield f"the label values {some_of(values, 255)} are merged into the class '{name}'."

    def to_indices(
        self, values: Array, where: str, index: Mapping[int, int] | None = None
    ) -> Labels:
        """The class index of each voxel, and `IGNORE` for the ignored value.

        `index` is a result of `index_of`; by default, that for a file without names.
        """
        index, present = self.index_of() if index is None else index, values_in(values)
        if unnamed := [value for value in present if value not in index]:
            raise InputError(
                f"{where}: no class has the label value {some_of(unnamed)}. Name it under "
                f"'classes' (as '{BACKGROUND}' to leave it out), or set it as 'ignore'."
            )
        if all(index[value] == value for value in present):
            return values.astype(np.uint8, order="C")
        return translate(values, present, np.array([index[v] for v in present], np.uint8))

    def absent(self, present: Collection[int]) -> Iterator[str]:
        """Describe, for a message, each foreground class that has none of the `present` values."""
        for name in self.names[1:]:
            values = [value for value, own in self.mapping.items() if own == name]
            if not any(value in present for value in values):
                yield f"the class '{name}' (label value {some_of(values)})"

    def to_values(self, indices: Labels) -> Array:
        """The label value of each voxel, in the smallest type that holds every class."""
        table = np.array(self.values, smallest_type(0, max(self.values)))
        if self.values == tuple(range(len(table))):
            return indices.astype(table.dtype, order="C")
        return translate(indices, list(range(len(table))), table)


def default_name(value: int) -> str:
    """The name of a class that nobody named."""
    return f"label_{value}"


def is_placeholder(name: str) -> bool:
    """Whether a name is a default of hqrf or 3D Slicer, such as ``label_2`` or ``Segment_2``."""
    return bool(re.fullmatch(r"(label_|Segment_)?\d+", name))


def spelling(name: str) -> str:
    """A class name in lower case and with spaces as separators, for comparing names."""
    return " ".join(re.split(r"[\s_-]+", comparable(name)))


def _is_background(value: int, name: str) -> bool:
    return value == 0 or name.casefold() == BACKGROUND


def smallest_type(low: int, high: int) -> type[np.integer]:
    """The smallest integer type for this range among those that every viewer reads."""
    kinds = (np.uint8, np.int16, np.uint16, np.int32)
    fitting = (kind for kind in kinds if np.iinfo(kind).min <= low and high <= np.iinfo(kind).max)
    return next(fitting, np.int64)


def values_in(array: Array) -> list[int]:
    """The distinct values of an integer array, ascending."""
    flat = array.ravel(order="K")
    found: set[int] = set()
    for start in range(0, flat.size, _CHUNK):
        chunk = flat[start : start + _CHUNK]
        # Equal labels come in runs, so it is enough to sort the last value of each run.
        found.update(np.unique(chunk[:-1][chunk[:-1] != chunk[1:]]).tolist(), [chunk[-1].item()])
    return sorted(map(int, found))


def translate(array: Array, old: list[int], new: Array) -> Array:
    """Replace each of the ascending values `old` by its counterpart in `new`."""
    dense = old[0] >= 0 and old[-1] < 2**16
    if dense:
        table = np.zeros(old[-1] + 1, new.dtype)
        table[old] = new
    flat, out = array.ravel(), np.empty(array.size, new.dtype)
    for start in range(0, flat.size, _CHUNK):
        chunk = flat[start : start + _CHUNK]
        out[start : start + _CHUNK] = (
            table.take(chunk) if dense else new[np.searchsorted(old, chunk)]
        )
    return out.reshape(array.shape)

"""From label files to classes, for training labels, references and masks alike.

Slicer numbers segments in the order of drawing, so they are matched by name before value.
"""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hqrf.core.arrays import IGNORE, Labels
from hqrf.core.classes import Classes, default_name, is_placeholder, spelling, values_in
from hqrf.core.errors import InputError
from hqrf.core.flags import Flag
from hqrf.core.notices import warn
from hqrf.core.words import some_of
from hqrf.io.images.formats import dicom_label_files, structure_files
from hqrf.io.images.volumes import LabelMap, read_labels, read_segment_names


@dataclass(frozen=True)
class Legend:
    """The values that occur in a label file, and the names that it gives to any."""

    path: Path
    values: Sequence[int]
    names: Mapping[int, str]
    is_by_name: bool = False
    """Whether only its names identify the structures, as in DICOM or a folder of masks."""

    @classmethod
    def of(cls, labels: LabelMap) -> "Legend":
        """Two segments of one name are refused, as they would be read as one structure."""
        legend = cls(Path(labels.source), values_in(labels.values), labels.names, labels.is_by_name)
        drawn = [name for value, name in legend.real_names.items() if value in legend.values]
        counts = Counter(map(spelling, drawn))
        if twin := next((name for name in drawn if counts[spelling(name)] > 1), None):
            raise InputError(
                f"{labels.source} has several segments named '{twin}'. Rename or join them."
            )
        return legend

    @classmethod
    def read(cls, path: Path, *, with_values: bool = True) -> "Legend":
        """Read a label file's legend. Its voxels are decoded only `with_values`."""
        if dicom_label_files(path):
            names = read_segment_names(path)
            return cls(path, list(names), names, is_by_name=True)
        if with_values:
            return cls.of(read_labels(path))
        return cls(path, (), read_segment_names(path), bool(structure_files(path)))

    @property
    def real_names(self) -> dict[int, str]:
        """The names that a person gave, without placeholders such as ``Segment_1``."""
        return {value: name for value, name in self.names.items() if not is_placeholder(name)}

    def index_in(self, classes: Classes) -> dict[int, int]:
        """The class index of each value. If `is_by_name`, an unknown name is background."""
        if not self.is_by_name:
            return classes.index_of(self.names)
        index = {value: classes.find(name, exact=True) or 0 for value, name in self.names.items()}
        if not any(index.values()):
            raise InputError(
                f"{self.path}: no mask is named as a class. The masks are "
                f"{some_of(list(self.names.values()))}; the classes {some_of(classes.names[1:])}. "
                "Rename the masks or the classes."
            )
        return index | {0: 0}

    def classes_without_file(self, classes: Classes) -> frozenset[int]:
        """The indices of the classes for which a folder or a DICOM object has no mask."""
        if not self.is_by_name:
            return frozenset()
        return classes.foreground_indices.difference(self.index_in(classes).values())

    def values_as(self, classes: Classes) -> set[int]:
        """The file's values as `classes` number them. A value of no class is refused."""
        index = self.index_in(classes)
        _refuse_unknown_values(self, classes, index)
        return {classes.values[index[value]] for value in self.values if index[value] != IGNORE}


def names_in(legends: Sequence[Legend]) -> dict[int, str]:
    """Derive classes from label files. A name keeps its value in the first file, if it can."""
    names: dict[int, str] = {}
    first_files: dict[str, Path] = {}
    names_per_file = [set(map(spelling, legend.real_names.values())) for legend in legends]
    by_value = [legend for legend in legends if not legend.is_by_name]
    unnamed = {v for one in by_value for v in one.values if v and v not in one.real_names}
    for legend in by_value:
        for value, name in legend.real_names.items():
            if value not in legend.values or spelling(name) in first_files:
                continue
            first_files[spelling(name)] = legend.path
            if other := names.get(value):
                if not any({spelling(name), spelling(other)} <= one for one in names_per_file):
                    raise InputError(
                        f"the label value {value} is '{other}' in {first_files[spelling(other)]} "
                        f"but '{name}' in {legend.path}. If they are one structure, name it under "
                        "'classes'."
                    )
                value = next(v for v in itertools.count(1) if v not in names and v not in unnamed)
            names[value] = name
    in_folders = {one.names[v] for one in legends if one.is_by_name for v in one.values if v}
    for name in sorted(in_folders):
        if spelling(name) not in map(spelling, names.values()):
            names[next(v for v in itertools.count(1) if v not in names)] = name
    for value in unnamed - names.keys():
        given = (one.names[value] for one in legends if value in one.names.keys() - one.real_names)
        names[value] = next(given, default_name(value))
    return names


def check_names(classes: Classes, legends: Sequence[Legend]) -> None:
    """Refuse a segment whose name matches no class, if its value differs between two files."""
    seen: dict[str, tuple[int | None, Path]] = {}
    for legend in (legend for legend in legends if not legend.is_by_name):
        index = classes.index_of(legend.names)
        counts = Counter(map(spelling, legend.real_names.values()))
        for value, name in legend.real_names.items():
            if counts[spelling(name)] > 1:  # `Legend.of` refuses that file alone
                continue
            first, path = seen.setdefault(spelling(name), (index.get(value), legend.path))
            if first != index.get(value):
                raise InputError(
                    f"the segment '{name}' has other label values in {path} than in {legend.path}, "
                    "and no class has that name. Name the config's classes as the segments."
                )


def to_classes(
    labels: LabelMap, classes: Classes, index: Mapping[int, int] | None = None
) -> tuple[Labels, tuple[Flag, ...]]:
    """Class indices, and flags for what was assumed. `index` is used if the file has no names."""
    legend, flags = Legend(Path(labels.source), (), labels.names, labels.is_by_name), []
    if labels.is_by_name:
        index = Legend.of(labels).index_in(classes)
        if others := [name for value, name in labels.names.items() if not index[value]]:
            warn(f"No class is named as these masks, so they are left out: {some_of(others)}.")
    elif legend.real_names:
        legend, index = Legend.of(labels), classes.index_of(labels.names)
        _refuse_unknown_values(legend, classes, index)
        guessed = [
            f"'{name}' is read as '{classes.names[index[value]]}'"
            for value, name in legend.real_names.items()
            if value in legend.values and classes.find(name) is None and 0 < index[value] < IGNORE
            if not is_placeholder(classes.names[index[value]])
        ]
        if guessed:
            cause = f"{labels.source}: going by the label values, {', '.join(guessed)}."
            flags.append(Flag.of("segment_name", cause))
            warn(flags[0].message)
    return classes.to_indices(labels.values, labels.source, index), tuple(flags)


def _refuse_unknown_values(legend: Legend, classes: Classes, index: Mapping[int, int]) -> None:
    for value in legend.values:
        if value in legend.names and value not in index:
            raise InputError(
                f"{legend.path}: the segment '{legend.names[value]}' (label value {value}) is of "
                f"no class: those are {some_of(classes.names[1:])}. Rename it, or name it under "
                "'classes'."
            )
    classes.to_indices(np.array([0, *legend.values]), str(legend.path), index)  # refuses the rest

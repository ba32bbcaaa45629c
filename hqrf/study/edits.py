"""What a person has changed in a model's mask, by class and slice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from hqrf.core.arrays import Array, Labels
from hqrf.core.classes import Classes, is_placeholder, values_in
from hqrf.core.geometry import Geometry
from hqrf.imaging.regions import class_boxes
from hqrf.io.images.volumes import LabelMap, read_geometry, read_labels
from hqrf.study.finishes import PLANES

_SAME_STRUCTURE = 0.5  # the Dice above which two outlines are of one structure


@dataclass(frozen=True)
class Edit:
    """The `voxels` that a class has gained or lost, and their `slices` along R, A and S."""

    voxels: int
    slices: tuple[tuple[int, ...], ...]

    @property
    def axis(self) -> int:
        """The axis along which it was probably drawn: that with the fewest changed slices."""
        return min((2, 1, 0), key=lambda axis: len(self.slices[axis]))

    def __str__(self) -> str:
        count = len(self.slices[self.axis])
        return f"{count} {PLANES[self.axis]} {'slice' if count == 1 else 'slices'}"


def find_edits(labels: Labels, predicted: Labels, names: Sequence[str]) -> dict[str, Edit]:
    """The edit of each class that differs from the model's. `names` start with the background."""
    edits = {}
    for index, box in enumerate(class_boxes(len(names), labels, predicted), start=1):
        changed = np.nonzero((labels[box] == index) != (predicted[box] == index))
        if changed[0].size:
            slices = (np.unique(at) + side.start for at, side in zip(changed, box, strict=True))
            edits[names[index]] = Edit(changed[0].size, tuple(tuple(s.tolist()) for s in slices))
    return edits


def describe_edits(edits: Mapping[str, Edit]) -> str:
    return ", ".join(f"{name} in {edit}" for name, edit in edits.items())


@dataclass(frozen=True)
class SavedMask:
    """A mask as some program has `saved` it, and on its grid the one that the model `predicted`.

    `exchanged` gives, for a class that lies where the model had another, the name of that other.
    """

    saved: LabelMap
    predicted: LabelMap
    classes: Classes
    exchanged: Mapping[str, str]

    @classmethod
    def read(
        cls, path: Path, model_mask: Path, classes: Classes, like: Geometry | None = None
    ) -> Self:
        """Read both masks, with the model's `classes`. A plain renumbering is undone.

        Editors export segments as 1, 2, 3 and so on. That is certain if some value is no class's.
        Otherwise a person may have given a structure another name on purpose.
        """
        grid = like or read_geometry(model_mask)
        saved, predicted = read_labels(path, grid), read_labels(model_mask, grid)
        index, names = classes.index_of(saved.names), classes.names
        named = {value for value, name in saved.names.items() if classes.find(name) is not None}
        values = [value for value in values_in(saved.values) if value]
        found = _covered_classes(
            saved.values, classes.to_indices(predicted.values, str(model_mask))
        )
        if (
            values == list(range(1, len(values) + 1))
            and len(set(found.values())) == len(values)
            and not set(values) <= index.keys()
            and all(map(is_placeholder, saved.names.values()))
        ):
            table = np.array([0, *(classes.values[found[value]] for value in values)])
            return cls(replace(saved, values=table[saved.values], names={}), predicted, classes, {})
        exchanged = {
            names[index[value]]: names[other]
            for value, other in found.items()
            if value not in named and index.get(value, 0) not in (0, other)
        }
        return cls(saved, predicted, classes, exchanged)

    def count_changes(self) -> int:
        """How many voxels have another class than the model gave them."""
        index, values = self.classes.index_of(self.saved.names), self.saved.values
        strangers = dict.fromkeys(values_in(values), len(self.classes.names))
        now = self.classes.to_indices(values, self.saved.source, strangers | index)
        then = self.classes.to_indices(self.predicted.values, self.predicted.source)
        return int(np.count_nonzero(now != then))


def _covered_classes(values: Array, predicted: Labels) -> dict[int, int]:
    """For each label value that has nearly the outline of a predicted class, that class's index."""
    inside = values != 0
    own, places, sizes = np.unique(values[inside], return_inverse=True, return_counts=True)
    class_sizes = np.bincount(predicted[predicted != 0], minlength=256)
    pairs, shared = np.unique(256 * places + predicted[inside], return_counts=True)
    return {
        int(own[place]): int(index)
        for place, index, count in zip(*np.divmod(pairs, 256), shared, strict=True)
        if index and 2 * count / (sizes[place] + class_sizes[index]) > _SAME_STRUCTURE
    }

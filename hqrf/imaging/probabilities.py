"""Class probabilities, each stored only in the box where it is not zero."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Box, Floats, Labels, Shape
from hqrf.imaging import filters
from hqrf.imaging.boxes import bounding_box, box_shape, box_start, grow, overlap, shifted, whole
from hqrf.imaging.frame import Order

_NEGLIGIBLE = 0.1  # wide fringes of lower probabilities say nothing about a mask's quality


@dataclass(frozen=True)
class Field:
    """One class's probability on a grid: `values` from the cell `start` on, and zero elsewhere."""

    values: Floats
    start: Shape = (0, 0, 0)

    @property
    def box(self) -> Box:
        return tuple(slice(s, s + n) for s, n in zip(self.start, self.values.shape, strict=True))

    def within(self, box: Box) -> Floats:
        """A fresh array of the values in any box."""
        out = np.zeros(box_shape(box), np.float32)
        self.add_to(out, box)
        return out

    def add_to(self, out: Floats, box: Box) -> None:
        """Add the values in any box to an array of that box's shape."""
        common = overlap(box, self.box)
        if all(box_shape(common)):
            out[shifted(common, box_start(box))] += self.values[shifted(common, self.start)]

    def trimmed(self, floor: float = 0.0) -> "Field":
        """The field, cut to the box of its values above `floor`."""
        box = bounding_box(self.values > floor)
        if not all(box_shape(box)):
            return EMPTY_FIELD
        start = tuple(s + side.start for s, side in zip(self.start, box, strict=True))
        return Field(np.ascontiguousarray(self.values[box]), start)


EMPTY_FIELD = Field(np.zeros((0, 0, 0), np.float32))


@dataclass(frozen=True)
class Probabilities:
    """A method's result for a scan: one field per foreground class, on a grid of `shape`.

    The fields sum to at most 1, and the background has the rest.
    """

    fields: tuple[Field, ...]
    shape: Shape

    @classmethod
    def of(cls, fields: Sequence[Field], shape: Shape) -> "Probabilities":
        """Join fields that were estimated separately, and scale them down where they sum over 1."""
        if len(fields) == 1:
            return cls(tuple(fields), shape)
        total = cls(tuple(fields), shape).total(whole(shape))
        shares = (Field(f.values / total[f.box].clip(min=1), f.start) for f in fields)
        return cls(tuple(shares), shape)

    def cropped(self, box: Box) -> "Probabilities":
        """The probabilities within a box, on the grid of that box."""
        parts = [overlap(field.box, box) for field in self.fields]
        fields = [
            Field(field.within(part), box_start(shifted(part, box_start(box)))).trimmed()
            for field, part in zip(self.fields, parts, strict=True)
        ]
        return Probabilities(tuple(fields), box_shape(box))

    def uncropped(self, box: Box, shape: Shape) -> "Probabilities":
        """The probabilities on a larger grid of this `shape`, in which they fill the `box`."""
        moved = (
            Field(f.values, tuple(np.add(f.start, box_start(box)).tolist())) for f in self.fields
        )
        return Probabilities(tuple(moved), shape)

    def pooled(self, cell: Shape) -> "Probabilities":
        """The means in blocks of `cell`."""
        fields = []
        for field in self.fields:
            sides = zip(field.box, cell, self.shape, strict=True)
            box = tuple(slice(s.start // c * c, min(-(-s.stop // c) * c, n)) for s, c, n in sides)
            start = tuple(np.floor_divide(field.start, cell).tolist())
            some = field.values.size and max(cell) > 1
            fields.append(Field(filters.pool(field.within(box), cell), start) if some else field)
        return Probabilities(
            tuple(fields), tuple(-(-n // c) for n, c in zip(self.shape, cell, strict=True))
        )

    def total(self, box: Box) -> Floats:
        """The sum of all fields in a box."""
        out = np.zeros(box_shape(box), np.float32)
        for field in self.fields:
            field.add_to(out, box)
        return out

    def background(self) -> Floats:
        rest = np.ones(self.shape, np.float32)
        for field in self.fields:
            rest[field.box] -= field.values
        return np.maximum(rest, 0, out=rest)

    def labels(self) -> Labels:
        """The most probable class of each cell."""
        best = self.background()
        labels = np.zeros(self.shape, np.uint8)
        for index, field in enumerate(self.fields, 1):
            labels[field.box][field.values > best[field.box]] = index
            np.maximum(best[field.box], field.values, out=best[field.box])
        return labels

    def expected_dice(self, labels: Labels) -> list[float]:
        """The expected Dice of `labels` for each foreground class, under these probabilities."""
        scores = []
        for index, field in enumerate(self.fields, 1):
            inside = field.values[labels[field.box] == index]
            expected_size = field.values.sum(where=field.values > _NEGLIGIBLE)
            scores.append(min(float(2 * inside.sum() / max(inside.size + expected_size, 1)), 1.0))
        return scores

    def volumes(self) -> Iterator[Floats]:
        """The volumes of `to_array`, one at a time."""
        yield self.background()
        for field in self.fields:
            yield field.within(whole(self.shape))

    def uncertainty(self) -> Floats:
        """One minus the highest probability."""
        best = self.background()
        for field in self.fields:
            np.maximum(best[field.box], field.values, out=best[field.box])
        return np.subtract(1, best.clip(max=1, out=best), out=best)

    def to_array(self) -> Floats:
        """``[class, x, y, z]``, the background first."""
        out = np.zeros((len(self.fields) + 1, *self.shape), np.float32)
        out[0] = self.background()
        for plane, field in zip(out[1:], self.fields, strict=True):
            plane[field.box] = field.values
        return out


def pack_fields(fields: Sequence[Field]) -> Floats:
    """Fields as one vector, for a cache."""
    boxes = [[*field.start, *field.values.shape] for field in fields]
    parts = [np.append(len(fields), boxes), *(field.values.ravel() for field in fields)]
    return np.concatenate(parts, dtype=np.float32)


def unpack_fields(vector: Floats) -> tuple[Field, ...]:
    end = 1 + 6 * int(vector[0])
    fields = []
    for box in vector[1:end].astype(int).reshape(-1, 6).tolist():
        begin, end = end, end + math.prod(box[3:])
        fields.append(Field(vector[begin:end].reshape(box[3:]), tuple(box[:3])))
    return tuple(fields)


def resize_probabilities(probabilities: Probabilities, shape: Shape) -> Probabilities:
    """Probabilities on another grid of the same extent."""
    if shape == probabilities.shape:
        return probabilities
    steps = [old / new for old, new in zip(probabilities.shape, shape, strict=True)]
    return Probabilities(
        tuple(resample_field(f, probabilities.shape, shape, steps) for f in probabilities.fields),
        shape,
    )


def reorder_probabilities(probabilities: Probabilities, order: Order) -> Probabilities:
    """The same probabilities with their axes in another order."""
    if order == Order():
        return probabilities
    shape, fields = order.of(probabilities.shape), []
    for field in probabilities.fields:
        sides = zip(order.of(field.box), order.flips, shape, strict=True)
        start = tuple(size - side.stop if flip else side.start for side, flip, size in sides)
        fields.append(Field(np.ascontiguousarray(order.apply(field.values)), start))
    return Probabilities(tuple(fields), shape)


def resample_field(field: Field, old: Shape, new: Shape, steps: Sequence[float]) -> Field:
    """Move a field between grids that share a corner. A new cell is `steps` old ones wide."""
    if field.values.size == 0 or (old == new and all(step == 1 for step in steps)):
        return field
    source = grow(field.box, 1, old)
    start, positions = [], []
    for side, step, size in zip(source, steps, new, strict=True):
        first, last = int(side.start / step), min(math.ceil(side.stop / step), size)
        start.append(min(first, size - 1))
        positions.append((np.arange(start[-1], last) + 0.5) * step - 0.5 - side.start)
    return Field(filters.interpolate(field.within(source), positions), tuple(start))

"""Class probabilities, each stored only in the box where it is not zero."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.arrays import Array, Box, Floats, Labels, Shape

_FAINT = 0.1  # wide fringes of lower probabilities say nothing about a mask's quality


def bounding_box(mask: Array, margin: int | Shape = 0) -> Box:
    """The box around the true cells, grown within the array; empty if there are none."""
    columns = np.asarray(mask.any(axis=2))
    hits = [np.flatnonzero(columns.any(axis=1)), np.flatnonzero(columns.any(axis=0))]
    if hits[0].size == 0:
        return (slice(0, 0),) * 3
    inner = mask[hits[0][0] : hits[0][-1] + 1, hits[1][0] : hits[1][-1] + 1]
    hits.append(np.flatnonzero(inner.any(axis=0).any(axis=0)))
    return grow(tuple(slice(int(h[0]), int(h[-1]) + 1) for h in hits), margin, mask.shape)


def grow(box: Box, margin: int | Shape, shape: Shape) -> Box:
    """A box with a margin, cut to a grid of this shape."""
    margins = np.broadcast_to(margin, 3).tolist()
    return tuple(
        slice(max(side.start - extra, 0), min(side.stop + extra, size))
        for side, extra, size in zip(box, margins, shape, strict=True)
    )


def box_shape(box: Box) -> Shape:
    return tuple(side.stop - side.start for side in box)


def box_start(box: Box) -> Shape:
    return tuple(side.start for side in box)


def shifted(box: Box, origin: Shape) -> Box:
    """The same box, counted from `origin`."""
    return tuple(slice(s.start - o, s.stop - o) for s, o in zip(box, origin, strict=True))


def overlap(first: Box, second: Box) -> Box:
    starts = [max(a.start, b.start) for a, b in zip(first, second, strict=True)]
    return tuple(
        slice(start, max(start, min(a.stop, b.stop)))
        for start, a, b in zip(starts, first, second, strict=True)
    )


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
        start = tuple(s + side.start for s, side in zip(self.start, box, strict=True))
        return Field(np.ascontiguousarray(self.values[box]), start)


@dataclass(frozen=True)
class Belief:
    """What a method makes of a scan: one field per foreground class, on a grid of `shape`.

    The fields sum to at most 1, and the background has the rest.
    """

    fields: tuple[Field, ...]
    shape: Shape

    @classmethod
    def of(cls, fields: Sequence[Field], shape: Shape) -> "Belief":
        """Fields that were estimated apart, scaled down where together they pass 1."""
        if len(fields) == 1:
            return cls(tuple(fields), shape)
        total = np.zeros(shape, np.float32)
        for field in fields:
            total[field.box] += field.values
        shares = (Field(f.values / total[f.box].clip(min=1), f.start) for f in fields)
        return cls(tuple(shares), shape)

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
        """Each foreground class's Dice with `labels`, were the probabilities the truth."""
        scores = []
        for index, field in enumerate(self.fields, 1):
            inside = field.values[labels[field.box] == index]
            doubt = field.values.sum(where=field.values > _FAINT)
            scores.append(min(float(2 * inside.sum() / max(inside.size + doubt, 1)), 1.0))
        return scores

    def probabilities(self) -> Floats:
        """``[class, x, y, z]``, the background first."""
        out = np.zeros((len(self.fields) + 1, *self.shape), np.float32)
        out[0] = self.background()
        for plane, field in zip(out[1:], self.fields, strict=True):
            plane[field.box] = field.values
        return out

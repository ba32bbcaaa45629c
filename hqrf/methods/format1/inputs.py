"""One scan at one layer: what it inherits, which cells are in doubt, and their features."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hqrf.core.arrays import Box, Floats, Ints, Mask, Shape
from hqrf.imaging import filters
from hqrf.imaging.boxes import box_shape, box_start, grow
from hqrf.imaging.probabilities import Field, Probabilities, resample_field
from hqrf.methods.cascade.features.levels import Level, body_depth
from hqrf.methods.format1 import maps
from hqrf.methods.format1.context import ContextFeatures, Reader
from hqrf.methods.format1.position import (
    AxisProfile,
    axis_profiles,
    fill_positions,
    position_tables,
)

SURE = 0.95  # an inherited probability that is trusted, unless a neighbour's is lower
_MIN_PEAK = 0.05
_TISSUE = 0.25  # the intensity from which a cell is body
_WINDOW_CELLS = 3_000_000  # bounds the memory of a window's maps


@dataclass(frozen=True)
class Body:
    """The depth under the skin, at the coarsest level."""

    level: Level
    depth: Floats

    @classmethod
    def find(cls, level: Level) -> "Body":
        return cls(level, body_depth(level, _TISSUE))

    @cached_property
    def axis_profiles(self) -> list[AxisProfile]:
        return axis_profiles(self.level, Field((self.depth > 0).astype(np.float32)))

    def depth_in(self, level: Level, window: Box) -> Floats:
        sides = zip(window, level.cell, self.level.cell, strict=True)
        positions = [(np.arange(s.start, s.stop) + 0.5) * a / b - 0.5 for s, a, b in sides]
        return filters.interpolate(self.depth, positions)


@dataclass(frozen=True)
class Window:
    """Some of a class's cells, ``[axis, cell]`` on the level's grid, and their features."""

    cells: Ints
    origin: Shape
    reader: Reader
    positions: list[Floats]
    n_features: int

    def table(self, cells: Ints) -> Floats:
        """``[feature, cell]`` for any of the window's cells."""
        table = np.empty((self.n_features, cells.shape[1]), np.float32)
        self.reader.fill(
            np.ascontiguousarray(cells - np.array(self.origin, np.int32)[:, None]), table
        )
        fill_positions(self.positions, cells, table[-3 * len(self.positions[0]) :])
        return table


@dataclass(frozen=True)
class LayerInput:
    """A level with the probabilities that it inherits; `None` in the first layer.

    A class is given by its place among the foreground classes.
    """

    level: Level
    body: Body
    inherited: Probabilities | None

    def field(self, index: int) -> Field:
        if self.inherited is None:
            return Field(np.zeros(self.level.shape, np.float32))
        return self.inherited.fields[index]

    def band(self, index: int, floor: float) -> tuple[Field, Mask]:
        """A class's inherited field, and which of its cells this layer classifies again.

        In the first layer any `floor` above 0 stands for the body.
        """
        field = self.field(index)
        if field.values.size == 0 or floor == 0:
            return field, np.ones(field.values.shape, bool)
        if self.inherited is None:
            return field, filters.dilate(self.body.depth > 0)
        box = grow(field.box, 1, self.level.shape)
        values = field.within(box)
        band = filters.dilate(values > floor * peak(values)) & filters.dilate(values < SURE)
        return Field(values, box_start(box)), band

    def windows(
        self,
        index: int,
        cells: Ints,
        reads: ContextFeatures,
        cell_mm: float,
        landmarks: Sequence[int],
    ) -> Iterator[Window]:
        """The `cells` of a class, in as few windows as memory allows."""
        if cells.size == 0:
            return
        level, n_channels = self.level, len(self.level.channels)
        regions = [] if self.inherited is None else [self._masses[k] for k in (index, *landmarks)]
        positions = position_tables(level, self.body.axis_profiles, regions)
        n_features = len(reads) + 3 * len(positions[0])
        margin = tuple(np.ceil((reads.reach + 1) * cell_mm / level.spacing_mm).astype(int).tolist())
        for part, window in _tiles(cells, margin, level.shape):
            reader = Reader.bind(
                reads, self._maps(index, window), n_channels, cell_mm, level.spacing_mm
            )
            yield Window(part, box_start(window), reader, positions, n_features)

    def _maps(self, index: int, window: Box) -> Floats:
        depth = self.body.depth_in(self.level, window)
        stack = maps.image_maps(self.level, window, depth, self.inherited is not None)
        if self.inherited is not None:
            field = self.inherited.fields[index]
            others = np.zeros(box_shape(window), np.float32)
            for other in self.inherited.fields:
                if other is not field:
                    other.add_to(others, window)
            statistics = maps.class_statistics(self.level, field)
            maps.add_class_maps(stack, self.level, field.within(window), others, statistics)
        return stack

    @cached_property
    def _masses(self) -> list[list[AxisProfile]]:
        assert self.inherited is not None
        return [
            axis_profiles(self.level, Field(f.values**2, f.start)) for f in self.inherited.fields
        ]


def peak(values: Floats) -> float:
    """What thresholds are relative to: a structure thinner than a cell never comes near 1."""
    return max(float(values.max(initial=0)), _MIN_PEAK)


def cells_of(mask: Mask, start: Shape) -> Ints:
    """``[axis, cell]``: the true cells of a mask that begins at `start`."""
    cells = np.array(np.unravel_index(np.flatnonzero(mask), mask.shape), np.int32)
    return cells + np.array(start, np.int32)[:, None]


def to_finer_level(fields: Sequence[Field], source: Level, target: Level) -> Probabilities:
    """One layer's fields on a level with the same or smaller cells."""
    steps = [new / old for new, old in zip(target.cell, source.cell, strict=True)]
    shares = Probabilities.of(fields, source.shape).fields
    moved = [resample_field(share, source.shape, target.shape, steps) for share in shares]
    return Probabilities(tuple(moved), target.shape)


def _tiles(cells: Ints, margin: Shape, shape: Shape) -> Iterator[tuple[Ints, Box]]:
    """Halve a set of cells along its longest side until each part's window is small enough."""
    low, high = cells.min(axis=1), cells.max(axis=1)
    window = grow(tuple(map(slice, low.tolist(), (high + 1).tolist())), margin, shape)
    axis = np.argmax(high - low)
    if math.prod(box_shape(window)) <= _WINDOW_CELLS or high[axis] - low[axis] < 2 * margin[axis]:
        yield cells, window
        return
    near = cells[axis] <= (low[axis] + high[axis]) // 2
    yield from _tiles(cells[:, near], margin, shape)
    yield from _tiles(cells[:, ~near], margin, shape)

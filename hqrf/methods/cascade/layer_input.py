"""A layer's input for one scan: cells, inherited probabilities, bands and features."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hqrf.core.arrays import Box, Floats, Ints, Mask, Shape
from hqrf.core.jit import kernel
from hqrf.core.parallel import share
from hqrf.imaging import filters
from hqrf.imaging.boxes import box_shape, box_start, enclosing, grow, overlap, shifted, whole
from hqrf.imaging.probabilities import EMPTY_FIELD, Field, Probabilities, resample_field
from hqrf.methods.cascade.constants import Constants
from hqrf.methods.cascade.features import maps
from hqrf.methods.cascade.features.context import ContextFeatures
from hqrf.methods.cascade.features.levels import Level
from hqrf.methods.cascade.features.position import (
    AxisProfile,
    axis_profiles,
    fill_positions,
    position_tables,
)
from hqrf.methods.cascade.features.reader import Reader


@dataclass(frozen=True)
class Overview:
    """What all layers take from the coarsest level: the depth under the skin, and the prior."""

    level: Level
    depth: Floats
    prior: Probabilities | None

    @cached_property
    def axis_profiles(self) -> list[AxisProfile]:
        """The axis profiles of the prior, which ignores the field of view, or else the body."""
        if self.prior is None:
            return axis_profiles(self.level, Field((self.depth > 0).astype(np.float32)))
        return axis_profiles(self.level, Field(self.prior.total(whole(self.level.shape))))

    def depth_in(self, level: Level, box: Box) -> Floats:
        sides = zip(box, level.cell, self.level.cell, strict=True)
        positions = [(np.arange(s.start, s.stop) + 0.5) * a / b - 0.5 for s, a, b in sides]
        return filters.interpolate(self.depth, positions)


@dataclass(frozen=True)
class Band:
    """A class's inherited field, and a `mask` of those of its cells that are to be classified."""

    field: Field
    mask: Mask

    def cells(self, box: Box) -> Ints:
        """``[axis, cell]``: the band's cells within a box."""
        common = overlap(box, self.field.box)
        mask = self.mask[shifted(common, self.field.start)]
        cells = np.array(np.unravel_index(np.flatnonzero(mask), mask.shape), np.int32)
        return cells + np.array(box_start(common), np.int32)[:, None]

    def places(self, cells: Ints) -> tuple[Ints, ...]:
        """The index of some cells in the field's values."""
        return tuple(cells - np.array(self.field.start, np.int32)[:, None])


@dataclass(frozen=True)
class LayerInput:
    """A level, with its prior and its inherited probabilities if it has any.

    The first layer inherits the prior, and looks for each class within `search_mm` of it. A class
    is given by its place among the foreground classes.
    """

    level: Level
    overview: Overview
    prior: Probabilities | None
    inherited: Probabilities | None
    search_mm: float | None
    constants: Constants

    @property
    def is_first_layer(self) -> bool:
        return self.search_mm is not None

    def field(self, index: int) -> Field:
        return EMPTY_FIELD if self.inherited is None else self.inherited.fields[index]

    def band(self, index: int, floor: float) -> Band:
        """The cells in which a class is to be classified.

        These are the uncertain cells above `floor`, and their neighbours. The first layer takes all
        cells near the prior, and its `floor` is only a switch: above 0, it keeps to the body.
        """
        field, shape = self.field(index), self.level.shape
        if self.search_mm is not None:
            box = whole(shape)
            if field.values.size:
                box = grow(field.box, self._in_cells(self.search_mm), shape)
            inside = filters.dilate(self.overview.depth[box] > 0) | (floor == 0)
            return Band(Field(field.within(box), box_start(box)), inside)
        if field.values.size == 0:
            return Band(field, np.zeros(field.values.shape, bool))
        box = grow(field.box, 1, shape)
        values = field.within(box)
        possible = filters.dilate(values > floor * self.peak(values))
        mask = possible & filters.dilate(values < self.constants.certain)
        return Band(Field(values, box_start(box)), mask)

    def peak(self, values: Floats) -> float:
        """The highest probability. Floors are relative to it, as thin sheets stay far below 1."""
        return max(float(values.max(initial=0)), self.constants.min_peak)

    def tiles(
        self, bands: Sequence[Band], features: ContextFeatures, cell_mm: float
    ) -> Iterator["Tile"]:
        """Boxes that cover the bands, as few as memory allows."""
        margin = self._in_cells((features.reach + 1) * cell_mm)
        boxes, level = [band.field.box for band in bands], self.level
        stacks = [
            names(len(level.channels)) for names in (maps.image_map_names, maps.class_map_names)
        ]
        thick = self.constants.thick_slice_ratio
        reader = Reader.bind(features, stacks, cell_mm, level.spacing_mm, thick)
        for core in _split_into_tiles(boxes, margin, self.level.shape, self.constants.tile_cells):
            box = grow(core, margin, self.level.shape)
            inherited = self.inherited or Probabilities((), self.level.shape)
            depth, foreground = self.overview.depth_in(self.level, box), inherited.total(box)
            image = maps.image_maps(self.level, box, depth, foreground, self.constants)
            yield Tile(self, core, image, reader)

    @cached_property
    def class_profiles(self) -> list[list[AxisProfile]]:
        fields = self.inherited.fields if self.inherited else ()
        return [axis_profiles(self.level, Field(f.values**2, f.start)) for f in fields]

    def _in_cells(self, length_mm: float) -> Shape:
        return tuple(np.ceil(length_mm / self.level.spacing_mm).astype(int).tolist())


@dataclass(frozen=True)
class Tile:
    """A box of cells, the `core`, with the image's maps in and around it."""

    layer_input: LayerInput
    core: Box
    image: maps.Maps
    reader: Reader

    def features(self, index: int, band: Band, landmarks: Sequence[int]) -> "ClassFeatures":
        given, level, own, profiles = self.layer_input, self.layer_input.level, self.image, []
        if given.inherited is not None:
            margin = tuple(np.ceil(given.constants.map_margin * level.unit).astype(int).tolist())
            box = overlap(grow(band.field.box, margin, level.shape), self.image.box)
            prior = given.prior.fields[index] if given.prior else EMPTY_FIELD
            field = given.field(index)
            own = maps.class_maps(level, self.image, box, field, prior, given.constants)
            profiles = [given.class_profiles[other] for other in (index, *landmarks)]
        positions = position_tables(level, given.overview.axis_profiles, profiles)
        return ClassFeatures(self, own, positions)


@dataclass(frozen=True)
class ClassFeatures:
    """The features of one class in one tile, which are read on demand."""

    tile: Tile
    own: maps.Maps
    positions: tuple[Floats, ...]

    def table(self, cells: Ints) -> Floats:
        """``[feature, cell]`` for ``cells[axis, cell]``: context features, then positions."""
        cells, n_context = np.ascontiguousarray(cells), len(self.tile.reader.features)
        table = np.empty((n_context + 3 * len(self.positions[0]), cells.shape[1]), np.float32)
        self.tile.reader.fill(self.tile.image, self.own, cells, table)
        fill_positions(self.positions, cells, table[n_context:])
        return table


def to_finer_level(
    fields: Sequence[Field],
    source: Level,
    target: Level,
    priors: tuple[Probabilities, Probabilities] | None,
    constants: Constants,
) -> Probabilities:
    """One layer's fields on a level with the same or smaller cells.

    Where they agree with the prior, which is given on both levels, its finer detail is added.
    """
    steps = [new / old for new, old in zip(target.cell, source.cell, strict=True)]

    def moved(field: Field) -> Field:
        return resample_field(field, source.shape, target.shape, steps)

    finer = share(moved, Probabilities.of(fields, source.shape).fields)
    if priors is None or source.cell == target.cell:
        return Probabilities(tuple(finer), target.shape)
    for field, coarse, fine in zip(finer, priors[0].fields, priors[1].fields, strict=True):
        volumes = (field.values, moved(coarse).within(field.box), fine.within(field.box))
        values, blurred, sharp = (volume.reshape(-1) for volume in volumes)
        _restore_detail(values, blurred, sharp, constants.detail_falloff, constants.detail_offset)
    return Probabilities.of(finer, target.shape)


@kernel
def _restore_detail(
    values: Floats, blurred: Floats, fine: Floats, falloff: float, offset: float
) -> None:
    """Add ``fine − blurred`` to `values` in place, weighted by their similarity to `blurred`."""
    zero, one = np.float32(0), np.float32(1)
    for i in range(values.size):
        own, other = values[i], blurred[i]
        share = max(one - np.float32(falloff) * abs(own - other), zero)
        share *= min(min(own, one - own) / (min(other, one - other) + np.float32(offset)), one)
        values[i] = min(max(own + share * (fine[i] - other), zero), one)


def _split_into_tiles(
    boxes: Sequence[Box], margin: Shape, shape: Shape, limit: int
) -> Iterator[Box]:
    """Halve the box around some boxes until each part, with its margin, is small enough."""
    core = enclosing(boxes)
    sides = box_shape(core)
    if not all(sides):
        return
    axis = int(np.argmax(np.divide(sides, margin)))
    if math.prod(box_shape(grow(core, margin, shape))) <= limit or sides[axis] < 4 * margin[axis]:
        yield core
        return
    start, stop = core[axis].start, core[axis].stop
    for side in (slice(start, (start + stop) // 2), slice((start + stop) // 2, stop)):
        half = (*core[:axis], side, *core[axis + 1 :])
        yield from _split_into_tiles([overlap(box, half) for box in boxes], margin, shape, limit)

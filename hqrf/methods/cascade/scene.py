"""One scan at one layer: what it inherits, which cells are in doubt, and their features."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hqrf.core.arrays import Box, Floats, Ints, Mask, Shape
from hqrf.core.jit import kernel
from hqrf.core.parallel import share
from hqrf.imaging import filters
from hqrf.imaging.belief import Belief, Field, resample_field
from hqrf.imaging.boxes import box_shape, box_start, enclosing, grow, overlap, shifted, whole
from hqrf.methods.cascade.constants import Constants
from hqrf.methods.cascade.features import maps
from hqrf.methods.cascade.features.context import Reads
from hqrf.methods.cascade.features.levels import Level
from hqrf.methods.cascade.features.position import Mass, fill_positions, masses, position_tables
from hqrf.methods.cascade.features.reader import Reader


@dataclass(frozen=True)
class Body:
    """At the coarsest level: the depth under the skin, and the prior if the trees read one."""

    level: Level
    depth: Floats
    prior: Belief | None

    @cached_property
    def masses(self) -> list[Mass]:
        """Of the region that positions refer to. A prior's does not move with the field of view."""
        if self.prior is None:
            return masses(self.level, Field((self.depth > 0).astype(np.float32)))
        return masses(self.level, Field(self.prior.total(whole(self.level.shape))))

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
        """``[axis, cell]``: those in a box."""
        common = overlap(box, self.field.box)
        mask = self.mask[shifted(common, self.field.start)]
        cells = np.array(np.unravel_index(np.flatnonzero(mask), mask.shape), np.int32)
        return cells + np.array(box_start(common), np.int32)[:, None]

    def places(self, cells: Ints) -> tuple[Ints, ...]:
        """The index of some cells in the field's values."""
        return tuple(cells - np.array(self.field.start, np.int32)[:, None])


@dataclass(frozen=True)
class Scene:
    """A level with its prior and the probabilities that it inherits, where there are such.

    The first layer inherits the prior, and looks for each class within `search_mm` of it. A class
    is given by its place among the foreground classes.
    """

    level: Level
    body: Body
    prior: Belief | None
    inherited: Belief | None
    search_mm: float | None
    constants: Constants

    def field(self, index: int) -> Field:
        return _NOTHING if self.inherited is None else self.inherited.fields[index]

    def band(self, index: int, floor: float) -> Band:
        """In the first layer any `floor` above 0 stands for the body."""
        field, shape = self.field(index), self.level.shape
        if self.search_mm is not None:
            box = whole(shape)
            if field.values.size:
                box = grow(field.box, self._in_cells(self.search_mm), shape)
            inside = filters.dilate(self.body.depth[box] > 0) | (floor == 0)
            return Band(Field(field.within(box), box_start(box)), inside)
        if field.values.size == 0:
            return Band(field, np.zeros(field.values.shape, bool))
        box = grow(field.box, 1, shape)
        values = field.within(box)
        possible = filters.dilate(values > floor * self.peak(values))
        mask = possible & filters.dilate(values < self.constants.certain)
        return Band(Field(values, box_start(box)), mask)

    def peak(self, values: Floats) -> float:
        """What thresholds are relative to: a structure thinner than a cell never comes near 1."""
        return max(float(values.max(initial=0)), self.constants.faintest_peak)

    def tiles(self, bands: Sequence[Band], reads: Reads, cell_mm: float) -> Iterator["Tile"]:
        """Parts that cover the bands, as few as memory allows."""
        margin = self._in_cells((reads.reach + 1) * cell_mm)
        boxes, level = [band.field.box for band in bands], self.level
        stacks = [
            names(len(level.channels)) for names in (maps.image_map_names, maps.class_map_names)
        ]
        reader = Reader.bind(reads, stacks, cell_mm, level.spacing_mm, self.constants.thick)
        for core in _parts(boxes, margin, self.level.shape, self.constants.tile_cells):
            box = grow(core, margin, self.level.shape)
            inherited = self.inherited or Belief((), self.level.shape)
            depth, foreground = self.body.depth_in(self.level, box), inherited.total(box)
            image = maps.image_maps(self.level, box, depth, foreground, self.constants)
            yield Tile(self, core, image, reader)

    @cached_property
    def class_masses(self) -> list[list[Mass]]:
        fields = self.inherited.fields if self.inherited else ()
        return [masses(self.level, Field(f.values**2, f.start)) for f in fields]

    def _in_cells(self, length_mm: float) -> Shape:
        return tuple(np.ceil(length_mm / self.level.spacing_mm).astype(int).tolist())


@dataclass(frozen=True)
class Tile:
    """The `core` of a part of a scene, with the image's maps around it."""

    scene: Scene
    core: Box
    image: maps.Maps
    reader: Reader

    def features(self, index: int, band: Band, landmarks: Sequence[int]) -> "Features":
        scene, level, own, classes = self.scene, self.scene.level, self.image, []
        if scene.inherited is not None:
            rim = tuple(np.ceil(scene.constants.rim * level.unit).astype(int).tolist())
            box = overlap(grow(band.field.box, rim, level.shape), self.image.box)
            prior = scene.prior.fields[index] if scene.prior else _NOTHING
            field = scene.field(index)
            own = maps.class_maps(level, self.image, box, field, prior, scene.constants)
            classes = [scene.class_masses[other] for other in (index, *landmarks)]
        return Features(self, own, position_tables(level, scene.body.masses, classes))


@dataclass(frozen=True)
class Features:
    """Those of one class in one tile."""

    tile: Tile
    own: maps.Maps
    positions: tuple[Floats, ...]

    def table(self, cells: Ints) -> Floats:
        """``[feature, cell]``."""
        cells, n_reads = np.ascontiguousarray(cells), len(self.tile.reader.reads)
        table = np.empty((n_reads + 3 * len(self.positions[0]), cells.shape[1]), np.float32)
        self.tile.reader.fill(self.tile.image, self.own, cells, table)
        fill_positions(self.positions, cells, table[n_reads:])
        return table


_NOTHING = Field(np.zeros((0, 0, 0), np.float32))


def hand_down(
    fields: Sequence[Field], source: Level, target: Level, priors: tuple[Belief, Belief] | None
) -> Belief:
    """One layer's fields as a belief on a level with the same or smaller cells.

    Where they agree with the prior, which is given on both levels, they take on its finer detail.
    """
    steps = [new / old for new, old in zip(target.cell, source.cell, strict=True)]

    def moved(field: Field) -> Field:
        return resample_field(field, source.shape, target.shape, steps)

    finer = share(moved, Belief.of(fields, source.shape).fields)
    if priors is None or source.cell == target.cell:
        return Belief(tuple(finer), target.shape)
    for field, coarse, fine in zip(finer, priors[0].fields, priors[1].fields, strict=True):
        volumes = (field.values, moved(coarse).within(field.box), fine.within(field.box))
        _take_detail(*(volume.reshape(-1) for volume in volumes))
    return Belief.of(finer, target.shape)


@kernel
def _take_detail(values: Floats, blurred: Floats, fine: Floats) -> None:
    """Add what a prior lost to blurring, in place, as far as the values are like the blurred."""
    zero, one = np.float32(0), np.float32(1)
    for i in range(values.size):
        own, other = values[i], blurred[i]
        likeness = max(one - np.float32(2) * abs(own - other), zero)
        likeness *= min(min(own, one - own) / (min(other, one - other) + np.float32(1e-3)), one)
        values[i] = min(max(own + likeness * (fine[i] - other), zero), one)


def _parts(boxes: Sequence[Box], margin: Shape, shape: Shape, limit: int) -> Iterator[Box]:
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
        yield from _parts([overlap(box, half) for box in boxes], margin, shape, limit)

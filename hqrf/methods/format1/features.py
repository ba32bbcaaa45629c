"""The features of a class's cells: maps at fixed offsets and across its boundary, and positions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hqrf.core.arrays import Box, Floats, Ints, Shape
from hqrf.core.jit import kernel
from hqrf.imaging.boxes import box_shape, box_start, grow
from hqrf.methods.cascade.features.context import NOTHING, ContextFeatures
from hqrf.methods.cascade.features.maps import Maps
from hqrf.methods.cascade.features.position import fill_positions
from hqrf.methods.cascade.features.reader import Reader
from hqrf.methods.cascade.layer import Layer
from hqrf.methods.cascade.layer_input import LayerInput
from hqrf.methods.format1.maps import window_maps

_WINDOW_CELLS = 3_000_000  # bounds the memory of a window's maps
_THICK = 2.0  # times the finest spacing: no profile is read across such slices


@dataclass(frozen=True)
class Window:
    """Some of a class's cells, ``[axis, cell]`` on the level's grid, and their features."""

    cells: Ints
    maps: Maps
    context: ContextFeatures
    fixed_reader: Reader
    positions: tuple[Floats, ...]

    def table(self, cells: Ints) -> Floats:
        """``[feature, cell]`` for any of the window's cells."""
        cells, context, maps = np.ascontiguousarray(cells), self.context, self.maps
        table = np.empty((len(context) + 3 * len(self.positions[0]), cells.shape[1]), np.float32)
        self.fixed_reader.fill(maps, maps, cells, table)
        if context.profile.size:
            local = cells - np.array(box_start(maps.box), np.int32)[:, None]
            normals = _normals(maps["soft probability"], local, self.fixed_reader.per_cell)
            rows = table[len(context.fixed) :]
            _read_steered(maps.volumes, context.steered, context.profile, local, normals, rows)
        fill_positions(self.positions, cells, table[len(context) :])
        return table


def windows(
    layer: Layer, given: LayerInput, index: int, cells: Ints, landmarks: Sequence[int]
) -> Iterator[Window]:
    """The `cells` of a class, in as few windows as memory allows."""
    if cells.size == 0:
        return
    context, cell_mm, level = layer.features, layer.scale.cell_mm, given.level
    fixed = replace(context, profile=context.profile[:0])
    reader = Reader.bind(fixed, [context.maps, ()], cell_mm, level.spacing_mm, _THICK)
    positions = tuple(_positions(given, axis, index, landmarks) for axis in range(3))
    margin = tuple(np.ceil((context.reach + 1) * cell_mm / level.spacing_mm).astype(int).tolist())
    for part, box in _tiles(cells, margin, level.shape):
        yield Window(part, window_maps(given, index, box), context, reader, positions)


def _positions(given: LayerInput, axis: int, index: int, landmarks: Sequence[int]) -> Floats:
    """``[feature, coordinate]``. Later formats take the cube roots of the two volumes."""
    here = given.level.centres_mm(axis)
    rows = given.overview.axis_profiles[axis].places(here)
    if given.inherited is not None:
        own, *others = (given.class_profiles[one][axis] for one in (index, *landmarks))
        rows += [*own.places(here), own.before, own.volumes.sum() - own.before]
        rows += [own.volumes / own.volumes.max(), *(here - one.centroid_mm for one in others)]
    return np.array(rows, np.float32)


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


@kernel
def _normals(volume: Floats, cells: Ints, per_cell: Floats) -> Floats:
    """``[axis, cell]``: one nominal cell's step up the gradient, in this scan's cells."""
    nx, ny, nz = volume.shape
    out = np.empty(cells.shape, np.float32)
    for i in range(cells.shape[1]):
        x, y, z = cells[0, i], cells[1, i], cells[2, i]
        dx = (volume[min(x + 1, nx - 1), y, z] - volume[max(x - 1, 0), y, z]) * per_cell[0]
        dy = (volume[x, min(y + 1, ny - 1), z] - volume[x, max(y - 1, 0), z]) * per_cell[1]
        dz = (volume[x, y, min(z + 1, nz - 1)] - volume[x, y, max(z - 1, 0)]) * per_cell[2]
        length = math.sqrt(dx * dx + dy * dy + dz * dz) + 1e-6
        out[0, i] = dx / length * per_cell[0]
        out[1, i] = dy / length * per_cell[1]
        out[2, i] = dz / length * per_cell[2]
    return out


@kernel
def _read_steered(
    maps: Floats, reads: Ints, profile: Floats, cells: Ints, normals: Floats, table: Floats
) -> None:
    n_maps, nx, ny, nz = maps.shape
    n_cells = cells.shape[1]
    flat = maps.reshape(n_maps, -1)
    index = np.empty(n_cells, np.uint32)
    base = np.zeros((reads.shape[0], n_cells), np.float32)
    for read in range(reads.shape[0]):
        if reads[read, 1] != NOTHING:
            for i in range(n_cells):
                base[read, i] = maps[reads[read, 1], cells[0, i], cells[1, i], cells[2, i]]
    for step, across in enumerate(profile[:, 0]):
        for i in range(n_cells):
            x = min(max(int(cells[0, i] + across * normals[0, i] + 0.5), 0), nx - 1)
            y = min(max(int(cells[1, i] + across * normals[1, i] + 0.5), 0), ny - 1)
            z = min(max(int(cells[2, i] + across * normals[2, i] + 0.5), 0), nz - 1)
            index[i] = (x * ny + y) * nz + z
        for read in range(reads.shape[0]):
            source, row = flat[reads[read, 0]], table[step * reads.shape[0] + read]
            for i in range(n_cells):
                row[i] = source[index[i]] - base[read, i]

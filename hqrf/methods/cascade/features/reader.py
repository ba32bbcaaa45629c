"""Reading a layer's context features from the maps of one scan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints
from hqrf.core.jit import kernel
from hqrf.imaging.boxes import box_start
from hqrf.methods.cascade.features.context import Reads
from hqrf.methods.cascade.features.maps import Maps


@dataclass(frozen=True)
class _Stack:
    """Some maps, with the reads that go to them: each row begins with its place in the table."""

    maps: Maps
    at_cell: Ints
    fixed: Ints
    steered: Ints

    def local(self, cells: Ints) -> Ints:
        return np.ascontiguousarray(cells - np.array(box_start(self.maps.box), np.int32)[:, None])


@dataclass(frozen=True)
class Reader:
    """`Reads` bound to the maps of the image and, last, those of a class."""

    reads: Reads
    stacks: tuple[_Stack, ...]
    per_cell: Floats
    slice_axis: int

    @classmethod
    def bind(
        cls, reads: Reads, maps: Sequence[Maps], cell_mm: float, spacing_mm: Array, thick: float
    ) -> "Reader":
        """Turn nominal offsets into this scan's cells; a short step across slices is one slice."""
        per_cell, offsets = cell_mm / spacing_mm, reads.fixed[:, 2:]
        steps = np.sign(offsets) * np.maximum(np.rint(np.abs(offsets) * per_cell), 1)
        fixed = np.column_stack([reads.fixed[:, :2], steps.clip(-4096, 4096)])
        bases = np.concatenate([reads.fixed[:, 1], reads.steered[:, 1]])
        at_cell = np.zeros((len(reads.maps), 5))
        at_cell[:, 0], at_cell[:, 1] = np.arange(len(reads.maps)), -1

        def stack(own: Maps) -> _Stack:
            places = np.array([own.names.index(n) if n in own.names else -1 for n in reads.maps])

            def numbered(rows: Array) -> Ints:
                local = places[rows[:, 0].astype(int)]
                table = np.column_stack([np.arange(len(rows)), local, rows[:, 1:]])
                return np.asarray(table[local >= 0], np.int32)

            needed = numbered(at_cell)
            return _Stack(
                own, needed[np.isin(needed[:, 0], bases)], *map(numbered, (fixed, reads.steered))
            )

        in_plane = np.where(spacing_mm > thick * spacing_mm.min(), 0, per_cell).astype(np.float32)
        slice_axis = int(spacing_mm.argmax()) if spacing_mm.max() > 1.2 * spacing_mm.min() else 2
        return cls(reads, tuple(map(stack, maps)), in_plane, slice_axis)

    def fill(self, cells: Ints, table: Floats) -> None:
        """Write the features of ``cells[axis, cell]`` into the first rows of `table`."""
        bases = np.zeros((len(self.reads.maps) + 1, cells.shape[1]), np.float32)  # last: NOTHING
        places = [(stack, stack.local(cells)) for stack in self.stacks]
        for stack, local in places:
            _read_fixed(stack.maps.volumes, stack.at_cell, local, bases, bases)
        for stack, local in places:
            _read_fixed(stack.maps.volumes, stack.fixed, local, bases, table)
        if self.reads.profile.size:
            boundary, local = self.stacks[-1].maps["soft probability"], places[-1][1]
            steps = _steps(boundary, local, self.per_cell, self.slice_axis, self.reads.profile)
            rows = table[len(self.reads.fixed) : len(self.reads)]
            rows = rows.reshape(len(steps), len(self.reads.steered), cells.shape[1])
            for stack, local in places:
                _read_steered(stack.maps.volumes, stack.steered, local, steps, bases, rows)


@kernel
def _read_fixed(maps: Floats, reads: Ints, cells: Ints, bases: Floats, table: Floats) -> None:
    n_maps, nx, ny, nz = maps.shape
    flat, n_cells = maps.reshape(n_maps, -1), cells.shape[1]
    index = np.empty(n_cells, np.uint32)
    zero, ny, nz = np.int32(0), np.int32(ny), np.int32(nz)
    last_x, last_y, last_z = np.int32(nx - 1), np.int32(ny - 1), np.int32(nz - 1)
    for read in range(len(reads)):
        row, source, base = table[reads[read, 0]], flat[reads[read, 1]], bases[reads[read, 2]]
        dx, dy, dz = reads[read, 3], reads[read, 4], reads[read, 5]
        if read == 0 or (dx, dy, dz) != (
            reads[read - 1, 3],
            reads[read - 1, 4],
            reads[read - 1, 5],
        ):
            for i in range(n_cells):
                x = min(max(np.int32(cells[0, i] + dx), zero), last_x)
                y = min(max(np.int32(cells[1, i] + dy), zero), last_y)
                z = min(max(np.int32(cells[2, i] + dz), zero), last_z)
                index[i] = (x * ny + y) * nz + z
        for i in range(n_cells):
            row[i] = source[index[i]] - base[i]


@kernel
def _steps(volume: Floats, cells: Ints, per_cell: Floats, slice_axis: int, profile: Floats) -> Ints:
    """``[step, axis, cell]``: the offsets of a profile that runs up the gradient."""
    nx, ny, nz = volume.shape
    n_cells = cells.shape[1]
    normals, signs = np.empty((3, n_cells), np.float32), np.zeros((3, n_cells), np.float32)
    for i in range(n_cells):
        x, y, z = cells[0, i], cells[1, i], cells[2, i]
        slopes = (
            volume[min(x + 1, nx - 1), y, z] - volume[max(x - 1, 0), y, z],
            volume[x, min(y + 1, ny - 1), z] - volume[x, max(y - 1, 0), z],
            volume[x, y, min(z + 1, nz - 1)] - volume[x, y, max(z - 1, 0)],
        )
        dx, dy, dz = slopes[0] * per_cell[0], slopes[1] * per_cell[1], slopes[2] * per_cell[2]
        length = math.sqrt(dx * dx + dy * dy + dz * dz) + 1e-6
        normals[0, i] = dx / length * per_cell[0]
        normals[1, i] = dy / length * per_cell[1]
        normals[2, i] = dz / length * per_cell[2]
        signs[slice_axis, i] = 1 if slopes[slice_axis] >= 0 else -1
    out = np.empty((len(profile), 3, n_cells), np.int32)
    for step in range(len(profile)):
        across, slices = profile[step, 0], profile[step, 1]
        for axis in range(3):
            for i in range(n_cells):
                offset = np.rint(across * normals[axis, i] + slices * signs[axis, i])
                offset = offset if offset > -4096 else np.float32(-4096)  # NaN too
                out[step, axis, i] = offset if offset < 4096 else np.float32(4096)
    return out


@kernel
def _read_steered(
    maps: Floats, reads: Ints, cells: Ints, steps: Ints, bases: Floats, table: Floats
) -> None:
    n_maps, nx, ny, nz = maps.shape
    flat, n_cells = maps.reshape(n_maps, -1), cells.shape[1]
    index = np.empty(n_cells, np.uint32)
    zero, ny, nz = np.int32(0), np.int32(ny), np.int32(nz)
    last_x, last_y, last_z = np.int32(nx - 1), np.int32(ny - 1), np.int32(nz - 1)
    for step in range(len(steps)):
        for i in range(n_cells):
            x = min(max(np.int32(cells[0, i] + steps[step, 0, i]), zero), last_x)
            y = min(max(np.int32(cells[1, i] + steps[step, 1, i]), zero), last_y)
            z = min(max(np.int32(cells[2, i] + steps[step, 2, i]), zero), last_z)
            index[i] = (x * ny + y) * nz + z
        for read in range(len(reads)):
            row, source, base = (
                table[step, reads[read, 0]],
                flat[reads[read, 1]],
                bases[reads[read, 2]],
            )
            for i in range(n_cells):
                row[i] = source[index[i]] - base[i]

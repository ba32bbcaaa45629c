"""Reading a layer's context features from the maps of one scan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hqrf.core.arrays import Array, Floats, Ints
from hqrf.core.jit import kernel
from hqrf.imaging.boxes import box_start
from hqrf.methods.cascade.features.context import ContextFeatures
from hqrf.methods.cascade.features.maps import Maps


class _StackReads(NamedTuple):
    """The features that read one stack of maps. Each row starts with its row in the table."""

    at_cell: Ints
    fixed: Ints
    steered: Ints


@dataclass(frozen=True)
class Reader:
    """`ContextFeatures` for two stacks of maps, the image's and a class's, on one grid."""

    features: ContextFeatures
    stack_reads: tuple[_StackReads, ...]
    per_cell: Floats
    slice_axis: int

    @classmethod
    def bind(
        cls,
        features: ContextFeatures,
        stacks: Sequence[Sequence[str]],
        cell_mm: float,
        spacing_mm: Array,
        thick: float,
    ) -> "Reader":
        """Turn nominal offsets into this scan's cells; a short step across slices is one slice."""
        per_cell, offsets = cell_mm / spacing_mm, features.fixed[:, 2:]
        steps = np.sign(offsets) * np.maximum(np.rint(np.abs(offsets) * per_cell), 1)
        fixed = np.column_stack([features.fixed[:, :2], steps.clip(-4096, 4096)])
        bases = np.concatenate([features.fixed[:, 1], features.steered[:, 1]])
        at_cell = np.zeros((len(features.maps), 5))
        at_cell[:, 0], at_cell[:, 1] = np.arange(len(features.maps)), -1

        def stack_reads(names: Sequence[str]) -> _StackReads:
            places = np.array([names.index(n) if n in names else -1 for n in features.maps])

            def numbered(rows: Array) -> Ints:
                local = places[rows[:, 0].astype(int)]
                table = np.column_stack([np.arange(len(rows)), local, rows[:, 1:]])
                return np.ascontiguousarray(table[local >= 0], np.int32)

            needed = numbered(at_cell)
            needed = needed[np.isin(needed[:, 0], bases)]
            return _StackReads(needed, numbered(fixed), numbered(features.steered))

        in_plane = np.where(spacing_mm > thick * spacing_mm.min(), 0, per_cell).astype(np.float32)
        slice_axis = int(spacing_mm.argmax()) if spacing_mm.max() > 1.2 * spacing_mm.min() else 2
        return cls(features, tuple(map(stack_reads, stacks)), in_plane, slice_axis)

    def fill(self, image: Maps, own: Maps, cells: Ints, table: Floats) -> None:
        """Write the features of ``cells[axis, cell]`` into the first rows of `table`."""
        features = self.features
        boundary = own["soft probability"] if features.profile.size else image.volumes[0]
        _fill(
            (image.volumes, own.volumes),
            np.array([box_start(image.box), box_start(own.box)], np.int32),
            self.stack_reads,
            (boundary, self.per_cell, self.slice_axis, features.profile),
            (len(features.maps), len(features.fixed), len(features.steered)),
            cells,
            table,
        )


@kernel
def _fill(
    stacks: tuple[Floats, Floats],
    corners: Ints,
    stack_reads: tuple[_StackReads, ...],
    steering: tuple[Floats, Floats, int, Floats],
    counts: tuple[int, int, int],
    cells: Ints,
    table: Floats,
) -> None:
    (n_maps, n_fixed, n_steered), n_cells = counts, cells.shape[1]
    local = np.empty((2, 3, n_cells), np.int32)
    for stack, axis in np.ndindex(2, 3):
        for i in range(n_cells):
            local[stack, axis, i] = cells[axis, i] - corners[stack, axis]
    bases = np.zeros((n_maps + 1, n_cells), np.float32)  # the last stands for NOTHING
    for stack in range(2):
        _read_fixed(stacks[stack], stack_reads[stack].at_cell, local[stack], bases, bases)
    for stack in range(2):
        _read_fixed(stacks[stack], stack_reads[stack].fixed, local[stack], bases, table)
    boundary, per_cell, slice_axis, profile = steering
    if len(profile):
        steps = _steps(boundary, local[1], per_cell, slice_axis, profile)
        rows = table[n_fixed : n_fixed + len(steps) * n_steered]
        by_step = rows.reshape(len(steps), n_steered, n_cells)
        for stack in range(2):
            _read_steered(
                stacks[stack], stack_reads[stack].steered, local[stack], steps, bases, by_step
            )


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
    """``[step, axis, cell]``: the offsets of a profile along the gradient."""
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
            row = table[step, reads[read, 0]]
            source, base = flat[reads[read, 1]], bases[reads[read, 2]]
            for i in range(n_cells):
                row[i] = source[index[i]] - base[i]

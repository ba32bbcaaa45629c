"""Context features: one read of a map near a cell, less one read at the cell."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core import records
from hqrf.core.arrays import Array, Floats, Ints
from hqrf.core.jit import kernel
from hqrf.core.records import Record, require
from hqrf.methods.format1.maps import Layout, map_names

NOTHING = -1
_THICK = 2.0  # times the finest spacing: no profile is read across such slices


@dataclass(frozen=True)
class ContextFeatures:
    """The definitions of a layer's context features.

    A row of `fixed` is (map, map at the cell, x, y, z), with the offset in cells of the layer's
    nominal size. Then each row of `steered`, (map, map at the cell), is read at each of the
    distances `across` the inherited boundary, positive inwards. Such a profile looks the same all
    round a structure, so one node can serve its whole surface.
    """

    fixed: Ints
    steered: Ints
    across: Floats

    def __len__(self) -> int:
        return len(self.fixed) + len(self.steered) * len(self.across)

    @property
    def reach(self) -> float:
        """The farthest read, in cells."""
        return float(np.abs(np.append(self.fixed[:, 2:], self.across)).max(initial=1))

    def names(self, channels: Sequence[str], cell_mm: float) -> list[str]:
        maps = map_names(channels)

        def name(read: int, where: str, base: int) -> str:
            return maps[read] + where + ("" if base == NOTHING else f" − {maps[base]}")

        def place(offset: Array) -> str:
            steps = [
                f"{abs(step) * cell_mm:.3g} mm {sides[step > 0]}"
                for step, sides in zip(offset.tolist(), ("LR", "PA", "IS"), strict=True)
                if step
            ]
            return f" ({', '.join(steps)})" if steps else ""

        return [name(row[0], place(row[2:]), row[1]) for row in self.fixed] + [
            name(read, f" ({abs(step) * cell_mm:.3g} mm {'in' if step > 0 else 'out'}wards)", base)
            for step in self.across.tolist()
            for read, base in self.steered
        ]

    @classmethod
    def from_record(cls, record: Record, n_channels: int, inherits: bool) -> "ContextFeatures":
        fixed = records.array(record, "fixed", np.int32, None, 5)
        steered = records.array(record, "steered", np.int32, None, 2)
        across = records.array(record, "across", np.float32, None)
        n_maps = Layout.of(n_channels).size(inherits)
        for rows in (fixed, steered):
            require(((rows[:, :2] >= (0, NOTHING)) & (rows[:, :2] < n_maps)).all(), "known maps")
        near = ((fixed[:, 2:] >= -64) & (fixed[:, 2:] <= 64)).all() and (abs(across) <= 64).all()
        require(near and (inherits or across.size == 0), "reads near their cell")
        reads = cls(fixed, steered, across)
        require(len(reads) <= 10_000, "at most 10,000 features")
        return reads


@dataclass(frozen=True)
class Reader:
    """`ContextFeatures` bound to one window of one scan."""

    maps: Floats
    fixed: Ints
    steered: Ints
    across: Floats
    boundary: int
    per_cell: Floats

    @classmethod
    def bind(
        cls,
        reads: ContextFeatures,
        maps: Floats,
        n_channels: int,
        cell_mm: float,
        spacing_mm: Array,
    ) -> "Reader":
        """Turn nominal offsets into this scan's cells; a short step across slices is one slice."""
        per_cell = cell_mm / spacing_mm
        offsets = reads.fixed[:, 2:]
        steps = np.sign(offsets) * np.maximum(np.rint(np.abs(offsets) * per_cell), 1)
        fixed = np.column_stack([reads.fixed[:, :2], steps.clip(-4096, 4096)]).astype(np.int32)
        in_plane = np.where(spacing_mm > _THICK * spacing_mm.min(), 0, per_cell).astype(np.float32)
        boundary = Layout.of(n_channels).probability + 1
        return cls(maps, fixed, reads.steered, reads.across, boundary, in_plane)

    def fill(self, cells: Ints, table: Floats) -> None:
        """Write the features of ``cells[axis, cell]`` into the first rows of `table`."""
        _read_fixed(self.maps, self.fixed, cells, table)
        if self.across.size:
            normals = _normals(self.maps[self.boundary], cells, self.per_cell)
            rows = table[len(self.fixed) :]
            _read_steered(self.maps, self.steered, self.across, cells, normals, rows)


@kernel
def _read_fixed(maps: Floats, reads: Ints, cells: Ints, table: Floats) -> None:
    n_maps, nx, ny, nz = maps.shape
    n_cells = cells.shape[1]
    flat = maps.reshape(n_maps, -1)
    at_cell = np.zeros((n_maps + 1, n_cells), np.float32)  # the last row is NOTHING
    index = np.empty(n_cells, np.uint32)
    for i in range(n_cells):
        index[i] = (cells[0, i] * ny + cells[1, i]) * nz + cells[2, i]
    for read in range(n_maps):
        for i in range(n_cells):
            at_cell[read, i] = flat[read, index[i]]
    zero, ny, nz = np.int32(0), np.int32(ny), np.int32(nz)
    last_x, last_y, last_z = np.int32(nx - 1), np.int32(ny - 1), np.int32(nz - 1)
    for row in range(reads.shape[0]):
        source, base = flat[reads[row, 0]], at_cell[reads[row, 1]]
        dx, dy, dz = reads[row, 2], reads[row, 3], reads[row, 4]
        for i in range(n_cells):
            x = min(max(np.int32(cells[0, i] + dx), zero), last_x)
            y = min(max(np.int32(cells[1, i] + dy), zero), last_y)
            z = min(max(np.int32(cells[2, i] + dz), zero), last_z)
            index[i] = (x * ny + y) * nz + z
        for i in range(n_cells):
            table[row, i] = source[index[i]] - base[i]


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
    maps: Floats, reads: Ints, across: Floats, cells: Ints, normals: Floats, table: Floats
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
    for step in range(across.size):
        for i in range(n_cells):
            x = min(max(int(cells[0, i] + across[step] * normals[0, i] + 0.5), 0), nx - 1)
            y = min(max(int(cells[1, i] + across[step] * normals[1, i] + 0.5), 0), ny - 1)
            z = min(max(int(cells[2, i] + across[step] * normals[2, i] + 0.5), 0), nz - 1)
            index[i] = (x * ny + y) * nz + z
        for read in range(reads.shape[0]):
            source, row = flat[reads[read, 0]], table[step * reads.shape[0] + read]
            for i in range(n_cells):
                row[i] = source[index[i]] - base[read, i]

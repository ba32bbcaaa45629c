"""A smooth map from an atlas to a scan."""

from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.jit import kernel
from hqrf.core.records import require
from hqrf.imaging.filters import interpolate_plain
from hqrf.imaging.registration.grid import Grid, affine_field, transform

_HEADER = 19  # the cost, the nodes' shape and cell, and the matrix


@dataclass(frozen=True)
class Warp:
    """An affine `matrix`, plus ``offsets[axis]`` in mm that are interpolated between `nodes`.

    `cost` is the mismatch that remains: 0 for a copy, and about 1 for unrelated anatomy.
    """

    matrix: Floats
    offsets: Floats
    nodes: Grid
    cost: float = 1.0

    @classmethod
    def affine(cls, matrix: Array) -> "Warp":
        nodes = Grid.over(np.ones(3), (1, 1, 1))
        return cls(matrix.astype(np.float32), np.zeros((3, 1, 1, 1), np.float32), nodes)

    def through(self, nodes: Grid, targets: Floats) -> "Warp":
        """The warp that maps `nodes` to `targets`: a fitted affine, and offsets for the rest."""
        points = nodes.points()
        centre = nodes.corner_mm + nodes.extent_mm / 2
        rest = (targets - transform(self.matrix, points)).reshape(3, -1).astype(np.float64)
        arms = points.reshape(3, -1) - centre[:, None]
        # A grid's axes are uncorrelated, so each has its own regression. One node keeps its slope.
        slopes = np.einsum("in,jn->ij", rest, arms) / ((arms**2).sum(axis=1) + nodes.cell_mm**2)
        change = np.column_stack([slopes, rest.mean(axis=1) - slopes @ centre])
        matrix = (self.matrix + change).astype(np.float32)
        return Warp(matrix, targets - transform(matrix, points), nodes)

    def at(self, points: Floats) -> Floats:
        return transform(self.matrix, points) + self.nodes.read(self.offsets, points)

    def on(self, grid: Grid) -> Floats:
        """Like ``at(grid.points())``, and faster."""
        x, y, z = grid.axes()
        offsets = np.require(self.offsets, np.float32, ["C", "W"])
        return _on_grid(self.matrix, offsets, self.nodes.indexing(), (x, y, z))

    def inverse(self, nodes: Grid, n_steps: int) -> "Warp":
        """The inverse map, solved by fixed-point iteration at these nodes of the scan."""
        linear = np.linalg.pinv(self.matrix[:, :3].astype(np.float64))
        matrix = np.column_stack([linear, -linear @ self.matrix[:, 3]]).astype(np.float32)
        pulls = -np.einsum("ij,j...->i...", linear.astype(np.float32), self.offsets)
        start = transform(matrix, nodes.points())
        offsets = self.nodes.read(pulls, start)
        for _ in range(n_steps):  # half steps also converge where the warp more than doubles sizes
            offsets += 0.5 * (self.nodes.read(pulls, start + offsets) - offsets)
        return Warp(matrix, offsets, nodes, self.cost)

    def to_array(self) -> Floats:
        parts = [[self.cost], self.nodes.shape, self.nodes.cell_mm, self.matrix, self.offsets]
        return np.concatenate([np.asarray(part, np.float32).ravel() for part in parts])

    @classmethod
    def from_array(cls, array: Array) -> "Warp":
        require(array.dtype == np.float32 and array.ndim == 1, "a warp to be a float32 vector")
        require(array.size > _HEADER and np.isfinite(array).all(), "a whole, finite warp")
        cost, sizes, cell_mm, matrix, offsets = np.split(np.array(array), [1, 4, 7, _HEADER])
        nx, ny, nz = shape = tuple(int(size) for size in sizes)
        require(min(shape) > 0 and offsets.size == 3 * nx * ny * nz, "three offsets at each node")
        require(cell_mm.min() > 0, "a warp's nodes to lie apart")
        nodes = Grid(shape, cell_mm.astype(np.float64), np.zeros(3))
        return cls(matrix.reshape(3, 4), offsets.reshape(3, *shape), nodes, float(cost[0]))


@kernel
def _on_grid(
    matrix: Floats, offsets: Floats, indexing: Floats, axes: tuple[Array, Array, Array]
) -> Floats:
    out, (x, y, z) = affine_field(matrix, axes), axes
    scales, shifts = indexing[0], indexing[1]
    indices = (x * scales[0] + shifts[0], y * scales[1] + shifts[1], z * scales[2] + shifts[2])
    for axis in range(3):
        plane, moves = out[axis].reshape(-1), interpolate_plain(offsets[axis], indices).reshape(-1)
        for i in range(plane.size):
            plane[i] += moves[i]
    return out

"""The paper's pyramid: cubic patches of 3, 6, 12, … voxels on a lattice of stride 3.

Overlapping patches have no single parent, so the lattice is read as octrees: one grid of disjoint
patches per layer, all shifted alike. Octree 0 starts at the scan's corner.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, product

import numpy as np

from hqrf.core.arrays import Array, Floats, Labels, Shape
from hqrf.core.jit import kernel, read_only

MAX_LAYERS = 5
STRIDE = 3
"""Voxels between lattice points; also the cells along a patch's edge."""
MEDIAN_BINS = 64
"""Above layer 1, a patch's median is exact to one such bin of the scan's intensity range."""

_CORNERS = np.array(list(product((0, 1), repeat=3)))
# Multiples of these steps fill a cube evenly, however few of them are taken.
_SHIFT_STEPS = (0.8191725134, 0.6710436067, 0.5497004779)


def patch_edge(layer: int) -> int:
    """The voxels along a patch of a layer; layer 0 is the voxels themselves."""
    return STRIDE << (layer - 1) if layer else 1


@dataclass(frozen=True)
class Grid:
    """The disjoint patches of one layer, from `shift` lattice steps before the scan's corner.

    A patch is known by its *slot*: its flat index in the grid with a margin of one patch. Thanks
    to the margin every neighbour and child has a slot, at a fixed distance.
    """

    scan: Shape
    layer: int
    shift: Shape = (0, 0, 0)

    @cached_property
    def shape(self) -> Shape:
        edge = patch_edge(self.layer)
        return tuple(
            -(-(n + STRIDE * s) // edge) for n, s in zip(self.scan, self.shift, strict=True)
        )

    @property
    def padded(self) -> Shape:
        return tuple(n + 2 for n in self.shape)

    @property
    def strides(self) -> Array:
        """The slots between neighbours along each axis."""
        _, ny, nz = self.padded
        return np.array([ny * nz, nz, 1])

    @cached_property
    def finer(self) -> "Grid":
        """The grid of these patches' children."""
        return Grid(self.scan, self.layer - 1, tuple(s % 2 ** (self.layer - 2) for s in self.shift))

    @property
    def lead(self) -> Array:
        """On each axis, 1 if the first patch's first child lies before the finer grid."""
        return np.array([shift >> (self.layer - 2) for shift in self.shift])

    def slots(self) -> Array:
        """The slot of every patch, as an array of the grid's shape."""
        return self.inside(np.arange(math.prod(self.padded)))

    def inside(self, by_slot: Array) -> Array:
        """A view without the margin, ``[x, y, z, …]``, of an array ``[slot, …]``."""
        return by_slot.reshape(*self.padded, *by_slot.shape[1:])[1:-1, 1:-1, 1:-1]

    def children(self, slots: Array) -> Array:
        """``[patch, 8]``: the children's slots in the finer grid."""
        positions = np.stack(np.unravel_index(slots, self.padded), axis=1)
        strides = self.finer.strides
        children: Array = ((2 * positions - 1 - self.lead) @ strides)[:, None] + _CORNERS @ strides
        return children


@dataclass(frozen=True)
class Pyramid:
    """The grids of several octrees over one scan. Their slots lie end to end in one array."""

    scan: Shape
    n_layers: int
    n_octrees: int = 1

    def octree(self, number: int = 0) -> list[Grid]:
        """One octree's grids, the coarsest first."""
        shift = [int(number * step % 1 * 2 ** (MAX_LAYERS - 1)) for step in _SHIFT_STEPS]
        return [
            Grid(self.scan, layer, tuple(s % 2 ** (layer - 1) for s in shift))
            for layer in range(self.n_layers, 0, -1)
        ]

    @cached_property
    def spans(self) -> dict[Grid, slice]:
        """Where the slots of each distinct grid lie."""
        grids = dict.fromkeys(grid for n in range(self.n_octrees) for grid in self.octree(n))
        ends = list(accumulate((math.prod(grid.padded) for grid in grids), initial=0))
        return dict(zip(grids, map(slice, ends, ends[1:]), strict=False))

    @property
    def n_slots(self) -> int:
        return max(int(span.stop) for span in self.spans.values())

    def climb(
        self, base: Array, coarsen: Callable[[Array, Grid], Array]
    ) -> Iterator[tuple[Grid, Array]]:
        """Yield each grid with a value: `base` in layer 1, and above it `coarsen` of the finer's.

        The walk is depth first, so that one value per layer is alive at a time.
        """

        def visit(grid: Grid, value: Array) -> Iterator[tuple[Grid, Array]]:
            yield grid, value
            for above in self.spans:
                if above.layer == grid.layer + 1 and above.finer == grid:
                    yield from visit(above, coarsen(value, above))

        return visit(Grid(self.scan, 1), base)


def enlarged(values: Array, factor: int, shape: Shape) -> Array:
    """``values[…, x, y, z]`` of an unshifted grid, repeated onto a finer one of this shape."""
    for axis in (-1, -2, -3):
        values = values.take(np.arange(shape[axis]) // factor, axis=axis)
    return values


def label_shares(labels: Labels, n_classes: int, pyramid: Pyramid) -> Array:
    """The label histograms ``[slot, class]``, as shares of a whole patch.

    Voxels outside the scan and those that nobody labelled count for no class.
    """
    shares = np.zeros((pyramid.n_slots, n_classes), np.float16)
    base = _histograms(labels, n_classes, Grid(pyramid.scan, 1))
    for grid, counts in pyramid.climb(base, _merged):
        volume = np.float32(patch_edge(grid.layer) ** 3)
        grid.inside(shares[pyramid.spans[grid]])[:] = counts.astype(np.float32) / volume
    return shares


def heterogeneity(shares: Array) -> Array:
    """Each histogram's width at half maximum (h): the number of classes that reach it, minus 1."""
    widths: Array = (2 * shares >= shares.max(axis=1, keepdims=True)).sum(axis=1) - 1
    return widths


def patch_medians(channels: Floats, pyramid: Pyramid) -> Floats:
    """The intensity of every patch, ``[channel, slot]``."""

    def coarsen(finer: Array, grid: Grid) -> Array:
        return _histograms(finer, MEDIAN_BINS, grid) if grid.layer == 2 else _merged(finer, grid)

    medians = np.zeros((len(channels), pyramid.n_slots), np.float32)
    for channel, out in zip(channels, medians, strict=True):
        bins, low, width = _binned(channel)
        for grid, counts in pyramid.climb(bins, coarsen):
            inside = grid.inside(out[pyramid.spans[grid]])
            if grid.layer == 1:
                _exact_medians(channel, inside)
            else:
                middles = _histogram_medians(counts.reshape(-1, MEDIAN_BINS))
                inside[:] = low + width * middles.reshape(grid.shape)
    return medians


def patch_cells(channels: Floats, pyramid: Pyramid) -> Iterator[tuple[Grid, Floats]]:
    """Every grid with the mean intensities of its cells, ``[channel, x, y, z]``.

    Patch p owns the cells 3p to 3p + 2 of each axis. Beyond the array, the last cell repeats.
    """

    def coarsen(finer: Floats, grid: Grid) -> Floats:
        cells = np.empty((len(finer), *(STRIDE * n for n in grid.shape)), np.float32)
        _halve(finer, STRIDE * grid.lead, cells)
        return read_only(cells)

    return pyramid.climb(read_only(channels), coarsen)


def _binned(channel: Floats) -> tuple[Labels, float, float]:
    """Each voxel's bin, where the bins start, and their width. The end bins take the outliers."""
    flat = channel.reshape(-1)
    low, high = np.quantile(flat[:: flat.size // 100_000 | 1], [0.001, 0.999]).tolist()
    width = max(high - low, 1e-6) / MEDIAN_BINS
    bins = np.empty(channel.shape, np.uint8)
    for plane, out in zip(channel, bins, strict=True):
        out[:] = np.clip((plane - low) / width, 0, MEDIAN_BINS - 1)
    return bins, low, width


def _exact_medians(channel: Floats, out: Floats) -> None:
    """Fill in the medians of layer 1, a slab at a time."""
    _, ny, nz = out.shape
    for x, plane in enumerate(out):
        slab = channel[STRIDE * x : STRIDE * (x + 1)]
        missing = np.multiply(STRIDE, (1, ny, nz)) - slab.shape
        slab = np.pad(slab, [(0, n) for n in missing], mode="edge")
        voxels = slab.reshape(3, ny, 3, nz, 3).transpose(1, 3, 0, 2, 4).reshape(ny, nz, 27)
        plane[:] = np.sort(voxels)[..., 13]


def _histograms(values: Labels, n_values: int, grid: Grid) -> Array:
    counts = np.zeros((*grid.shape, n_values), np.int32)
    owners = [
        (np.arange(n) + STRIDE * shift) // patch_edge(grid.layer)
        for n, shift in zip(grid.scan, grid.shift, strict=True)
    ]
    _count(read_only(values), owners[0], owners[1], owners[2], counts)
    return counts


def _merged(finer: Array, grid: Grid) -> Array:
    counts = np.zeros((*grid.shape, finer.shape[-1]), np.int32)
    _add_children(finer, grid.lead, counts)
    return counts


@kernel
def _count(values: Labels, px: Array, py: Array, pz: Array, counts: Array) -> None:
    """Count each voxel in the histogram of its patch, which `px`, `py` and `pz` give by axis."""
    for x in range(values.shape[0]):
        for y in range(values.shape[1]):
            row = counts[px[x], py[y]]
            for z in range(values.shape[2]):
                if values[x, y, z] < row.shape[1]:
                    row[np.uint64(pz[z]), values[x, y, z]] += 1


@kernel
def _add_children(finer: Array, lead: Array, counts: Array) -> None:
    for x in range(finer.shape[0]):
        for y in range(finer.shape[1]):
            row = counts[(x + lead[0]) // 2, (y + lead[1]) // 2]
            for z in range(finer.shape[2]):
                parent = np.uint64((z + lead[2]) // 2)
                for value in range(finer.shape[3]):
                    row[parent, value] += finer[x, y, z, value]


@kernel
def _histogram_medians(counts: Array) -> Floats:
    """Where each row reaches half of its total, in bins."""
    medians = np.zeros(counts.shape[0], np.float32)
    for patch in range(counts.shape[0]):
        total = 0
        for index in range(counts.shape[1]):
            total += counts[patch, index]
        missing = total / 2
        for index in range(counts.shape[1]):
            if counts[patch, index] >= missing:
                medians[patch] = index + missing / counts[patch, index]
                break
            missing -= counts[patch, index]
    return medians


@kernel
def _halve(finer: Floats, lead: Array, cells: Floats) -> None:
    """Average 2×2×2 cells of `finer`, starting `lead` cells before it."""
    _, nx, ny, nz = finer.shape
    row = np.empty(nz, np.float32)
    for channel in range(cells.shape[0]):
        for x in range(cells.shape[1]):
            for y in range(cells.shape[2]):
                for z in range(nz):
                    row[z] = 0
                for corner in range(4):
                    i = min(max(2 * x + corner // 2 - lead[0], 0), nx - 1)
                    j = min(max(2 * y + corner % 2 - lead[1], 0), ny - 1)
                    for z in range(nz):
                        row[z] += finer[channel, i, j, z]
                for z in range(cells.shape[3]):
                    first = min(max(2 * z - lead[2], 0), nz - 1)
                    second = min(max(2 * z + 1 - lead[2], 0), nz - 1)
                    cells[channel, x, y, z] = (row[first] + row[second]) / 8

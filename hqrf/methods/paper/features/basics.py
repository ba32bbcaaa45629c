"""The basic features of a patch, from its 3×3×3 cells. All other features are read from these."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.jit import kernel, read_only
from hqrf.methods.paper.features.pyramid import STRIDE, Pyramid, patch_cells

UNIT = 2048
"""Basic features are 16-bit integers, in which this stands for 1. Their range is ±16."""

OF_CHANNEL = (
    *("mean", "centre", "laplacian"),
    *("gradient_x", "gradient_y", "gradient_z", "curvature_x", "curvature_y", "curvature_z"),
    *("median", "spread", "skew", "minimum", "maximum", "gradient"),
    *("orientation_x", "orientation_y", "orientation_z"),
)
OF_PAIR = ("fraction", "correlation", "alignment")

_N_OF_CHANNEL, _N_OF_PAIR = len(OF_CHANNEL), len(OF_PAIR)
_MEAN, _GRADIENT_X, _MEDIAN, _SPREAD, _SKEW, _MINIMUM, _MAXIMUM, _GRADIENT, _ORIENTATION_X = map(
    OF_CHANNEL.index,
    ("mean", "gradient_x", "median", "spread", "skew", "minimum", "maximum", "gradient",
     "orientation_x"),
)  # fmt: skip
_NOISE = 0.02  # added to every denominator, so that ratios fade to zero in air


def _linear_filters() -> Floats:
    """``[feature, cell]``: the first entries of `OF_CHANNEL`. Gradients are Sobel's."""

    def along(axis: int, taps: Sequence[float]) -> Array:
        factors = [taps if other == axis else (0.25, 0.5, 0.25) for other in range(3)]
        return np.ravel(np.einsum("i,j,k->ijk", *factors))

    gradients = [along(axis, (-0.5, 0, 0.5)) for axis in range(3)]
    curvatures = [along(axis, (1, -2, 1)) for axis in range(3)]
    mean, centre = np.full(27, 1 / 27), np.eye(27)[13]
    return np.array([mean, centre, sum(curvatures), *gradients, *curvatures], np.float32)


def basic_names(channels: Sequence[str]) -> list[str]:
    """The name of each row of `basic_features`."""
    return [f"{channel} {name}" for channel in channels for name in OF_CHANNEL] + [
        f"{first}/{second} {name}"
        for first, second in combinations(channels, 2)
        for name in OF_PAIR
    ]


def basic_features(channels: Floats, medians: Floats, pyramid: Pyramid) -> Array:
    """``[basic feature, slot]`` in `UNIT`s; zero in the margins, as if air surrounded the scan."""
    n_basics = len(channels) * _N_OF_CHANNEL + math.comb(len(channels), 2) * _N_OF_PAIR
    basics = np.zeros((n_basics, pyramid.n_slots), np.int16)
    filters, medians = _linear_filters(), read_only(medians)
    for grid, cells in patch_cells(channels, pyramid):
        _describe_grid(cells, medians, grid.slots() + pyramid.spans[grid].start, filters, basics)
    return basics


@kernel
def _describe_grid(
    cells: Floats, medians: Floats, slots: Array, filters: Floats, basics: Array
) -> None:
    """Describe the patches a row at a time, so that the loops along the row vectorise."""
    n_channels, length = cells.shape[0], slots.shape[2]
    row = np.empty((n_channels, 27, length), np.float32)
    out = np.empty((basics.shape[0], length), np.float32)
    for x in range(slots.shape[0]):
        for y in range(slots.shape[1]):
            start = slots[x, y, 0]
            for channel in range(n_channels):
                own = out[channel * _N_OF_CHANNEL :]
                for z in range(length):
                    own[_MEDIAN, z] = medians[channel, start + z]
                _gather(cells[channel], x, y, row[channel])
                _describe_channel(row[channel], filters, own)
            pair = n_channels * _N_OF_CHANNEL
            for a in range(n_channels):
                for b in range(a + 1, n_channels):
                    first, second = out[a * _N_OF_CHANNEL :], out[b * _N_OF_CHANNEL :]
                    _describe_pair(row[a], row[b], first, second, out[pair:])
                    pair += _N_OF_PAIR
            for basic in range(out.shape[0]):
                stored = basics[basic, start:]
                for z in range(length):
                    stored[z] = np.rint(min(max(out[basic, z] * UNIT, -32767), 32767))


@kernel
def _gather(cells: Floats, x: int, y: int, row: Floats) -> None:
    """Copy the cells of the patches at (x, y) to ``row[cell, z]``."""
    nx, ny, nz = cells.shape
    for cell in range(27):
        line = cells[min(STRIDE * x + cell // 9, nx - 1), min(STRIDE * y + cell // 3 % 3, ny - 1)]
        for z in range(row.shape[1]):
            row[cell, z] = line[np.uint64(min(STRIDE * z + cell % 3, nz - 1))]


@kernel
def _describe_channel(row: Floats, filters: Floats, out: Floats) -> None:
    """Fill the rows of `OF_CHANNEL`, except the median."""
    length = row.shape[1]
    for basic in range(filters.shape[0]):
        for z in range(length):
            out[basic, z] = 0
        for cell in range(27):
            tap = filters[basic, cell]
            for z in range(length):
                out[basic, z] += tap * row[cell, z]
    for z in range(length):
        squares, cubes = 0.0, 0.0
        low = high = row[0, z]
        for cell in range(27):
            deviation = row[cell, z] - out[_MEAN, z]
            squares += deviation * deviation
            cubes += deviation * deviation * deviation
            low, high = min(low, row[cell, z]), max(high, row[cell, z])
        spread = math.sqrt(squares / 27)
        out[_SPREAD, z], out[_SKEW, z] = spread, cubes / 27 / (spread + _NOISE) ** 3
        out[_MINIMUM, z], out[_MAXIMUM, z] = low, high
        energy = 0.0
        for axis in range(3):
            energy += out[_GRADIENT_X + axis, z] ** 2
        out[_GRADIENT, z] = math.sqrt(energy)
        for axis in range(3):
            cosine = out[_GRADIENT_X + axis, z] / (out[_GRADIENT, z] + _NOISE)
            out[_ORIENTATION_X + axis, z] = cosine


@kernel
def _describe_pair(row_a: Floats, row_b: Floats, a: Floats, b: Floats, out: Floats) -> None:
    """Fill the rows of `OF_PAIR` from two channels' cells and their own basic features."""
    for z in range(row_a.shape[1]):
        out[0, z] = a[_MEDIAN, z] / (abs(a[_MEDIAN, z]) + abs(b[_MEDIAN, z]) + _NOISE)
        covariance = 0.0
        for cell in range(27):
            covariance += (row_a[cell, z] - a[_MEAN, z]) * (row_b[cell, z] - b[_MEAN, z])
        out[1, z] = covariance / 27 / ((a[_SPREAD, z] + _NOISE) * (b[_SPREAD, z] + _NOISE))
        cosine = 0.0
        for axis in range(_ORIENTATION_X, _ORIENTATION_X + 3):
            cosine += a[axis, z] * b[axis, z]
        out[2, z] = cosine

"""Separable filters on float32 volumes. Beyond its edge, a volume repeats its last value."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from hqrf.core import lanes
from hqrf.core.arrays import Array, Floats, Mask, Shape, Spacing
from hqrf.core.jit import kernel
from hqrf.core.lanes import LANES


def smooth(volume: Array, sigmas: Sequence[float] | Array, reach: float = 2.5) -> Floats:
    """A Gaussian blur, with one σ in cells per axis. It is cut off at `reach` times σ."""
    x, y, z = map(_gaussian, map(float, sigmas), volume.shape, [reach] * 3)
    return _smooth(_plain(volume), (x, y, z))


def blur(slices: Array, sigma: float) -> Floats:
    """A Gaussian blur within one slice, or within each of a stack of slices."""
    return smooth(slices.reshape(-1, *slices.shape[-2:]), (0, sigma, sigma)).reshape(slices.shape)


def pool(volume: Array, cell: Shape) -> Floats:
    """The mean of each block of `cell` voxels; blocks at the far edges may be smaller."""
    x, y, z = map(int, cell)
    return _pool(_plain(volume), (x, y, z))


def interpolate(volume: Array, positions: Sequence[Array]) -> Floats:
    """Linear interpolation at the grid of these fractional indices, one list per axis."""
    x, y, z = (np.array(along, np.float64) for along in positions)
    return interpolate_plain(_plain(volume), (x, y, z))


def resize(volume: Array, shape: Shape) -> Floats:
    """The same extent on another grid, blurred first along axes that shrink."""
    steps = [old / new for old, new in zip(volume.shape, shape, strict=True)]
    blurred = smooth(volume, [math.sqrt(max(step**2 - 1, 0) / 12) for step in steps])
    positions = [(np.arange(n) + 0.5) * step - 0.5 for n, step in zip(shape, steps, strict=True)]
    return interpolate(blurred, positions)


def gradient_magnitude(volume: Array, spacing: Spacing) -> Floats:
    """The length of the central-difference gradient, per unit of `spacing`."""
    return _gradient_magnitude(_plain(volume), (0.5 / np.array(spacing)).astype(np.float32))


def dilate(mask: Mask) -> Mask:
    """The true cells and their 26 neighbours."""
    return _dilate(np.require(mask, bool, ["C", "W"]))


def spread(volume: Floats, guide: Floats, reaches: Array, contrast: float) -> Floats:
    """A blur that stops at the edges of ``guide[channel]``: Gastal and Oliveira's domain transform.

    A value fades by 1/e over `reaches` cells along each axis, or across a step of `contrast`.
    """
    out = np.array(volume, np.float32)
    decays = []
    for axis in range(3):
        lines = _lines(out, axis).shape
        steps = _steps(guide.reshape(len(guide), *lines), np.float32(-1 / contrast))
        steps -= np.float32(1 / reaches[axis])
        decays.append(np.exp(steps, out=steps))
    for axis in (0, 1, 2, 0, 1):  # a second round lets values spread around corners
        _sweep(_lines(out, axis), decays[axis])
    return out


def _plain(volume: Array) -> Floats:
    """The one array type that the kernels are compiled for."""
    is_plain = volume.dtype == np.float32 and volume.flags.carray
    return volume if is_plain else np.array(volume, np.float32, order="C")


@lru_cache(maxsize=1024)
def _gaussian(sigma: float, length: int, reach: float) -> Floats:
    radius = min(int(reach * sigma + 0.2), 4 * length)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2) if radius else np.ones(1)
    return np.array(taps / taps.sum(), np.float32)


# Each kernel covers all three axes. With a call per axis, threads would lose more time waiting for
# the GIL than they gain.


@kernel
def _lines(volume: Array, axis: int) -> Array:
    """A view as ``[before, along the axis, after]``."""
    nx, ny, nz = volume.shape
    return volume.reshape(((1, nx, ny * nz), (nx, ny, nz), (nx * ny, nz, 1))[axis])


@kernel
def _unlined(lines: Floats, like: Floats, axis: int) -> Floats:
    (nx, ny, nz), length = like.shape, lines.shape[1]
    return lines.reshape(((length, ny, nz), (nx, length, nz), (nx, ny, length))[axis])


@kernel
def _smooth(volume: Floats, taps: tuple[Floats, Floats, Floats]) -> Floats:
    for axis in range(3):
        if taps[axis].size > 1:
            volume = _convolve(_lines(volume, axis), taps[axis]).reshape(volume.shape)
    return volume


@kernel
def _pool(volume: Floats, cell: tuple[int, int, int]) -> Floats:
    for axis in range(3):
        if cell[axis] > 1:
            volume = _unlined(_average(_lines(volume, axis), cell[axis]), volume, axis)
    return volume


@kernel
def interpolate_plain(volume: Floats, positions: tuple[Array, Array, Array]) -> Floats:
    """`interpolate`, for other kernels."""
    for axis in range(2, -1, -1):  # the slow last axis first, while an enlarged volume is small
        size, wanted = volume.shape[axis], positions[axis]
        moves = wanted.size != size
        for i in range(wanted.size):
            moves |= wanted[i] != i
        if moves:
            volume = _unlined(_blend(_lines(volume, axis), wanted), volume, axis)
    return volume


@kernel
def _dilate(mask: Mask) -> Mask:
    for axis in range(3):
        n_outer, length, inner = _lines(mask, axis).shape
        source, size = mask.reshape(n_outer, length * inner), length * inner
        grown = np.empty_like(source)
        for outer in range(n_outer):
            here, out = source[outer], grown[outer]
            ahead, out_ahead = here[inner:], out[inner:]
            for i in range(size):
                out[i] = here[i]
            for i in range(size - inner):
                out[i] |= ahead[i]
            for i in range(size - inner):
                out_ahead[i] |= here[i]
        mask = grown.reshape(mask.shape)
    return mask


@kernel
def _convolve(lines: Floats, taps: Floats) -> Floats:
    n_outer, length, inner = lines.shape
    size, rim = length * inner, taps.size // 2 * inner
    source = lines.reshape(n_outer, size)
    out = np.empty(n_outer * size + LANES, np.float32)  # a row's last vector runs into the next
    padded = np.empty(size + 2 * rim + LANES, np.float32)
    padded[size + 2 * rim :] = 0
    for outer in range(n_outer):
        middle = padded[rim:]
        for i in range(size):
            middle[i] = source[outer, i]
        for tap in range(taps.size // 2):
            for i in range(inner):
                padded[tap * inner + i] = source[outer, i]
                middle[size + tap * inner + i] = source[outer, size - inner + i]
        for first in range(0, size, LANES):
            total = lanes.spread(0)
            for tap in range(taps.size):
                shifted = lanes.load(padded, first + tap * inner)
                total = lanes.add(total, lanes.times(lanes.spread(taps[tap]), shifted))
            lanes.store(out, outer * size + first, total)
    return out[: n_outer * size]


@kernel
def _average(lines: Floats, size: int) -> Floats:
    n_outer, length, inner = lines.shape
    out = np.zeros((n_outer, -(-length // size), inner), np.float32)
    for outer in range(n_outer):
        for block in range(out.shape[1]):
            first, last = block * size, min((block + 1) * size, length)
            weight = np.float32(1 / (last - first))
            for along in range(first, last):
                for i in range(inner):
                    out[outer, block, i] += weight * lines[outer, np.uint64(along), i]
    return out


@kernel
def _blend(lines: Floats, positions: Array) -> Floats:
    n_outer, length, inner = lines.shape
    out = np.empty((n_outer, positions.size, inner), np.float32)
    lows, highs = np.empty((2, positions.size), np.uint32)
    shares = np.empty(positions.size, np.float32)
    for along in range(positions.size):
        position = min(max(positions[along], 0.0), length - 1.0)
        below = int(position)
        lows[along], highs[along] = below, min(below + 1, length - 1)
        shares[along] = position - below
    for outer in range(n_outer):
        if inner == 1:
            for along in range(positions.size):
                base, other = lines[outer, lows[along], 0], lines[outer, highs[along], 0]
                out[outer, along, 0] = base + shares[along] * (other - base)
            continue
        for along in range(positions.size):
            low, high, share = lows[along], highs[along], shares[along]
            for i in range(inner):
                base = lines[outer, low, i]
                out[outer, along, i] = base + share * (lines[outer, high, i] - base)
    return out


@kernel
def _gradient_magnitude(volume: Floats, scales: Floats) -> Floats:
    nx, ny, nz = volume.shape
    out = np.empty_like(volume)
    sx, sy, sz = scales[0], scales[1], scales[2]
    padded = np.empty(nz + 2, np.float32)
    for x in range(nx):
        for y in range(ny):
            left, right = volume[max(x - 1, 0), y], volume[min(x + 1, nx - 1), y]
            back, front = volume[x, max(y - 1, 0)], volume[x, min(y + 1, ny - 1)]
            padded[0], padded[nz + 1] = volume[x, y, 0], volume[x, y, nz - 1]
            for z in range(nz):
                padded[z + 1] = volume[x, y, z]
            for z in range(nz):
                dx, dy = sx * (right[z] - left[z]), sy * (front[z] - back[z])
                dz = sz * (padded[z + 2] - padded[z])
                out[x, y, z] = np.sqrt(dx * dx + dy * dy + dz * dz)
    return out


@kernel
def _steps(guide: Floats, scale: np.float32) -> Floats:
    """The scaled absolute change from each cell to the next along the line, over all channels."""
    n_channels, n_outer, length, inner = guide.shape
    flat = guide.reshape(n_channels, -1)
    out = np.zeros(flat.shape[1], np.float32)
    for channel in range(n_channels):
        here, ahead = flat[channel], flat[channel, inner:]
        for i in range(ahead.size):  # the last cell of a line gets a value that nobody reads
            out[i] += scale * abs(ahead[i] - here[i])
    return out.reshape(n_outer, length, inner)


@kernel
def _sweep(lines: Floats, decays: Floats) -> None:
    """Pull each cell towards its predecessor, and then towards its successor, in place."""
    n_outer, length, inner = lines.shape
    for outer in range(n_outer):
        for along in range(length - 1):
            for i in range(inner):
                gap = lines[outer, along, i] - lines[outer, along + 1, i]
                lines[outer, along + 1, i] += decays[outer, along, i] * gap
        for step in range(length - 1):
            here, ahead = np.uint64(length - 2 - step), np.uint64(length - 1 - step)
            for i in range(inner):
                gap = lines[outer, ahead, i] - lines[outer, here, i]
                lines[outer, here, i] += decays[outer, here, i] * gap

"""Separable filters on float32 volumes. Beyond its edge, a volume repeats its last value."""

import math
from collections.abc import Sequence

import numpy as np

from hqrf.core.arrays import Array, Floats, Mask, Shape, Spacing
from hqrf.core.jit import kernel

_STRIP = 2048  # output values that stay in the first-level cache while all taps pass over them


def smooth(volume: Array, sigmas: Sequence[float] | Array) -> Floats:
    """A Gaussian blur, with one σ in cells per axis."""
    out = _plain(volume)
    for axis, sigma in enumerate(sigmas):
        radius = min(int(2.5 * sigma + 0.2), 4 * out.shape[axis])
        if radius > 0:
            taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
            out = _convolve(_lines(out, axis), (taps / taps.sum()).astype(np.float32))
            out = out.reshape(volume.shape)
    return out


def pool(volume: Array, cell: Shape) -> Floats:
    """The mean of each block of `cell` voxels; blocks at the far edges may be smaller."""
    out = _plain(volume)
    for axis, size in enumerate(cell):
        if size > 1:
            shape = (*out.shape[:axis], -1, *out.shape[axis + 1 :])
            out = _average(_lines(out, axis), size).reshape(shape)
    return out


def interpolate(volume: Array, positions: Sequence[Array]) -> Floats:
    """Linear interpolation at the grid of these fractional indices, one list per axis."""
    out = _plain(volume)
    for axis in (2, 1, 0):  # the slow last axis first, while an enlarged volume is still small
        size, wanted = out.shape[axis], np.asarray(positions[axis], np.float64)
        if wanted.size != size or (wanted != np.arange(size)).any():
            shape = (*out.shape[:axis], wanted.size, *out.shape[axis + 1 :])
            out = _blend(_lines(out, axis), wanted.clip(0, size - 1)).reshape(shape)
    return out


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
    for axis in range(3):
        source, mask = np.moveaxis(mask, axis, 0), mask.copy()
        target = np.moveaxis(mask, axis, 0)
        target[1:] |= source[:-1]
        target[:-1] |= source[1:]
    return mask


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
    for axis in (0, 1, 2, 0, 1):  # a second round turns corners
        _sweep(_lines(out, axis), decays[axis])
    return out


def _plain(volume: Array) -> Floats:
    """The one array type that the kernels are compiled for."""
    return np.require(volume, np.float32, ["C", "W"])


def _lines(volume: Floats, axis: int) -> Floats:
    """A view as ``[before, along the axis, after]``."""
    shape = volume.shape
    return volume.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))


@kernel
def _convolve(lines: Floats, taps: Floats) -> Floats:
    n_outer, length, inner = lines.shape
    size, rim = length * inner, taps.size // 2 * inner
    source = lines.reshape(n_outer, size)
    out = np.zeros((n_outer, size), np.float32)
    padded = np.empty(size + 2 * rim, np.float32)
    for outer in range(n_outer):
        middle = padded[rim:]
        for i in range(size):
            middle[i] = source[outer, i]
        for tap in range(taps.size // 2):
            for i in range(inner):
                padded[tap * inner + i] = source[outer, i]
                middle[size + tap * inner + i] = source[outer, size - inner + i]
        for first in range(0, size, _STRIP):
            strip = out[outer, first : first + _STRIP]
            for tap in range(taps.size):
                weight, shifted = taps[tap], padded[first + tap * inner :]
                for i in range(strip.size):
                    strip[i] += weight * shifted[i]
    return out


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
    for outer in range(n_outer):
        for along in range(positions.size):
            below = int(positions[along])
            share = np.float32(positions[along] - below)
            low, high = np.uint64(below), np.uint64(min(below + 1, length - 1))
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

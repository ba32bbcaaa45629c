"""A cell's surroundings as a 64-bit descriptor. Similar cells differ in few bits.

Most bits hold the self-similarity context (Heinrich et al., 2013): the differences between twelve
pairs of patches around the cell's six neighbours. The others hold the gradient and the intensity.
All are thermometer codes, so the count of differing bits is a sum of absolute differences.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from hqrf.core.arrays import Array, Floats, Mask
from hqrf.core.jit import kernel
from hqrf.imaging.registration.settings import RegistrationSettings

Descriptors = NDArray[np.uint64]

OUTSIDE = np.uint64(1 << 63)
"""The descriptor of a cell beyond the scan. No other has this bit."""

UNITS_PER_BIT = 16
"""Kernels sum mismatches as integers, in which one differing bit counts this much."""

_RIM = 2  # one cell to the neighbour, and one across its patch
_STRIP = 512  # cells whose twelve distances stay in the first-level cache


def encode(
    channels: Floats, seen: Mask, cell_mm: Array, settings: RegistrationSettings
) -> Descriptors:
    """The descriptor of each cell of ``channels[channel]``."""
    padded = _padded(channels)
    _, _, ny, nz = padded.shape
    strides, flat = np.array([ny * nz, nz, 1]), padded.reshape(len(padded), -1)
    # Across thick slices, differences are scaled down, as if the neighbour were nearer.
    nearness = ((cell_mm.min() / cell_mm) ** settings.thick).astype(np.float32)
    distances = _distances(flat, strides, nearness)
    blur_rows(distances, strides, settings.patch * nearness**2)
    steps = (
        np.array(s, np.float32)
        for s in (
            settings.similarity_thresholds,
            settings.gradient_thresholds,
            settings.intensity_thresholds,
        )
    )
    descriptors = _pack(flat, distances, strides, nearness, np.float32(settings.noise**2), *steps)
    inner = descriptors.reshape(padded.shape[1:])[_RIM:-_RIM, _RIM:-_RIM, _RIM:-_RIM]
    return np.where(seen, inner, OUTSIDE)


def mismatch(first: Descriptors, second: Descriptors, outside_cost: float) -> Floats:
    """The number of bits that differ, or `outside_cost` where a cell is `OUTSIDE`."""
    counts: Floats = np.bitwise_count(first ^ second).astype(np.float32)
    counts[(first | second) >= OUTSIDE] = outside_cost
    return counts


def chance_mismatch(descriptors: Descriptors) -> float:
    """The mean mismatch between two of these descriptors, drawn at random."""
    some = np.ascontiguousarray(descriptors[:: descriptors.size // 2000 + 1])
    ones = np.unpackbits(some.view(np.uint8)).reshape(-1, 64).sum(axis=0) / max(some.size, 1)
    return max(float((2 * ones * (1 - ones)).sum()), 1.0)


@intrinsic  # type: ignore[untyped-decorator]
def _count_bits(_context: Any, _word: Any) -> Any:
    return numba.uint64(numba.uint64), lambda _c, builder, _s, args: builder.ctpop(args[0])


@kernel
def count_differing(first: np.uint64, second: np.uint64, outside_cost: np.uint64) -> np.uint64:
    """`mismatch` of two descriptors, in units of `UNITS_PER_BIT`, for other kernels."""
    count: np.uint64 = _count_bits(first ^ second) * np.uint64(UNITS_PER_BIT)
    return count if (first | second) < OUTSIDE else outside_cost


@kernel
def _padded(channels: Floats) -> Floats:
    """The channels with a margin that repeats their edge."""
    n_channels, nx, ny, nz = channels.shape
    out = np.empty((n_channels, nx + 2 * _RIM, ny + 2 * _RIM, nz + 2 * _RIM), np.float32)
    for c, x, y in np.ndindex(out.shape[:3]):
        own_x, own_y = min(max(x - _RIM, 0), nx - 1), min(max(y - _RIM, 0), ny - 1)
        line, target = channels[c, own_x, own_y], out[c, x, y]
        for z in range(nz):
            target[_RIM + z] = line[z]
        for z in range(_RIM):
            target[z], target[_RIM + nz + z] = line[0], line[nz - 1]
    return out


@kernel
def blur_rows(rows: Floats, strides: Array, sides: Floats) -> None:
    """Blur flattened volumes in place, with taps (side, 1 − 2 side, side) along each axis."""
    first, second = np.empty(rows.shape[1], np.float32), np.empty(rows.shape[1], np.float32)
    for index in range(len(rows)):
        _blur(rows[index], first, strides[0], sides[0])
        _blur(first, second, strides[1], sides[1])
        _blur(second, rows[index], strides[2], sides[2])


@kernel
def _blur(source: Floats, out: Floats, stride: int, side: np.float32) -> None:
    here, ahead, inner = source[stride:], source[2 * stride :], out[stride:]
    middle = np.float32(1) - side - side
    for i in range(ahead.size):
        inner[i] = middle * here[i] + side * (source[i] + ahead[i])
    tail, out_tail = source[-stride:], out[-stride:]
    for i in range(stride):
        out[i], out_tail[i] = source[i], tail[i]


@kernel
def _distances(channels: Floats, strides: Array, nearness: Floats) -> Floats:
    """``[pair, cell]``: the squared difference between two neighbours on different axes."""
    rim = strides[0]
    out = np.zeros((12, channels.shape[1]), np.float32)
    for pair in range(12):
        a, b = pair // 4, (pair // 4 + 1) % 3
        to_a, to_b = strides[a] * (pair % 2 * 2 - 1), strides[b] * (pair // 2 % 2 * 2 - 1)
        near_a, near_b, total = nearness[a], nearness[b], out[pair, rim:-rim]
        for channel in range(len(channels)):
            values = channels[channel]
            here, first, second = values[rim:], values[rim + to_a :], values[rim + to_b :]
            for i in range(total.size):
                gap = near_a * (first[i] - here[i]) - near_b * (second[i] - here[i])
                total[i] += gap * gap
    return out


@kernel
def _pack(
    channels: Floats,
    distances: Floats,
    strides: Array,
    nearness: Floats,
    noise: np.float32,
    similarity_thresholds: Floats,
    gradient_thresholds: Floats,
    intensity_thresholds: Floats,
) -> Descriptors:
    n_channels, size = channels.shape
    out = np.zeros(size, np.uint64)
    least, spread, contrast = np.empty((3, _STRIP), np.float32)
    parts = np.empty((3, _STRIP), np.uint32)  # narrow words, of which a vector holds twice as many
    rest, n_rest = parts[2], np.uint64(6 * gradient_thresholds.size + intensity_thresholds.size)
    for first in range(strides[0], size - strides[0], _STRIP):
        descriptors = out[first : min(first + _STRIP, size - strides[0])]
        least[:], spread[:], parts[:] = np.inf, noise, 0
        for pair in range(12):
            row = distances[pair, first:]
            for i in range(descriptors.size):
                least[i] = row[i] if row[i] < least[i] else least[i]
                spread[i] += row[i] * np.float32(1 / 12)
        for i in range(descriptors.size):
            contrast[i] = np.float32(1) / np.sqrt(spread[i])
            spread[i] = np.float32(1) / (spread[i] - least[i])
        low, mid, high = similarity_thresholds
        for pair in range(12):
            row, part = distances[pair, first:], parts[pair // 6]
            for i in range(descriptors.size):
                ratio = (row[i] - least[i]) * spread[i]
                code = (ratio > low) + 2 * (ratio > mid) + 4 * (ratio > high)
                part[i] = part[i] << 3 | code
        for index, step in enumerate(gradient_thresholds):  # the channels take turns
            row = channels[index % n_channels]
            for axis in range(3):
                ahead, behind = row[first + strides[axis] :], row[first - strides[axis] :]
                near = nearness[axis]
                for i in range(descriptors.size):
                    slope = (ahead[i] - behind[i]) * near * contrast[i]
                    code = (slope > step) + 2 * (slope > -step)
                    rest[i] = rest[i] << 2 | code
        for index, step in enumerate(intensity_thresholds):
            row = channels[index % n_channels, first:]
            for i in range(descriptors.size):
                rest[i] = rest[i] << 1 | (row[i] > step)
        for i in range(descriptors.size):
            similarity = np.uint64(parts[0, i]) << np.uint64(18) | np.uint64(parts[1, i])
            descriptors[i] = similarity << n_rest | np.uint64(rest[i])
    return out

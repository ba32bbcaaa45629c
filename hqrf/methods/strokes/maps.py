"""Distances and likelihoods within one slice, from which the trees' features are made.

An image is indexed ``[channel, row, column]``. `Steps` holds, for each pixel, the cost of coming
from its neighbour to the left, upper left, top and upper right.
"""

from functools import lru_cache

import numpy as np

from hqrf.core.arrays import Array, Floats, Mask, Shape
from hqrf.core.jit import kernel
from hqrf.imaging.filters import blur

Steps = Floats

FAR = np.float32(1000)
"""The longest distance, and that to an empty region."""
DEEPEST = 24
"""Signed distances are clipped at this many pixels."""

_LENGTHS = np.sqrt([1, 2, 1, 2], dtype=np.float32)[:, None, None]
_BINS, _BIN_RANGE = 32, 3.2  # along each of two axes, which reach this many SDs from the mean


def norm(image: Floats) -> Floats:
    """Each pixel's Euclidean length over the channels."""
    return np.asarray(np.sqrt(np.square(image).sum(axis=0)))


def signed_log(values: Array) -> Floats:
    """``sign(x) · log(1 + |x|)``. On this scale, a node's sums are ratios of distances."""
    return np.asarray(np.copysign(np.log1p(np.abs(values)), values), np.float32)


def channel_scales(channels: Array) -> Floats:
    """``[channel, 1, 1]``: the inverse of each channel's range without its brightest pixels."""
    sample = np.sort(channels[..., ::3, ::3].reshape(len(channels), -1).astype(np.float32))
    n_bright = (sample > sample.mean(axis=1, keepdims=True)).sum(axis=1)  # independent of the air
    spans = sample[np.arange(len(sample)), -1 - n_bright // 25] - sample[:, 0]
    return np.asarray(1 / np.where(spans > 0, spans, np.inf), np.float32)[:, None, None]


def edge_steps(image: Floats, weight: float) -> Steps:
    """Steps that cost their length, and `weight` times the change in the image."""
    return _edge_steps(np.ascontiguousarray(image, np.float32), np.float32(weight))


def pixel_steps(costs: Floats) -> Steps:
    """Steps that cost their length times a pixel's own cost."""
    return np.asarray(_LENGTHS * costs, np.float32)


def geodesic(seeds: Mask, steps: Steps, rounds: int = 2) -> Floats:
    """The cost of the cheapest path from the seeds. Each round lets a path turn back once more."""
    return _propagate(np.where(seeds, np.float32(0), FAR), steps, rounds)


def distance(region: Mask) -> Floats:
    """The chamfer distance to a region, in pixels."""
    return geodesic(region, _even_steps(region.shape), 1)


def signed_distance(region: Mask) -> Floats:
    """The distance to a region's outline: positive inside, and at most `DEEPEST`."""
    inside, outside = distance(~region) - 0.5, 0.5 - distance(region)
    return np.where(region, inside, outside).clip(-DEEPEST, DEEPEST)


def beyond_discs(centres: Mask, radii: Floats) -> Floats:
    """The distance to the union of discs around the `centres`; negative inside it."""
    return _propagate(np.where(centres, -radii, FAR), _even_steps(centres.shape), 1)


def local_mean(maps: Floats, weights: Array, sigma: float) -> Floats:
    """The weighted mean of each map near each pixel; far from any weight, that of the slice."""
    weights = np.asarray(weights, np.float32)
    overall = (maps * weights).sum(axis=(1, 2), keepdims=True) / (weights.sum() + 1e-6)
    return np.asarray(
        (blur(maps * weights, sigma) + 1e-3 * overall) / (blur(weights, sigma) + 1e-3)
    )


class Shades:
    """Bins pixels by intensity, along two principal components of a sample ``[channel, pixel]``."""

    def __init__(self, sample: Floats) -> None:
        self._mean = sample.mean(axis=1)[:, None]
        centred = sample - self._mean
        variances, axes = np.linalg.eigh(centred @ centred.T / sample.shape[1])
        bin_width = 2 * _BIN_RANGE * np.sqrt(variances[-1] + 1e-6) / _BINS
        self._axes = (axes.T[::-1][:2] / bin_width).astype(np.float32)
        self._shape = (1, _BINS if len(sample) > 1 else 1, _BINS)

    def of(self, image: Floats) -> Array:
        """The bin of each pixel."""
        places = self._axes @ (image.reshape(len(image), -1) - self._mean) + _BINS / 2
        bins = places.clip(0, _BINS - 1).astype(np.intp)
        return np.asarray(bins[0] + _BINS * bins[1:].sum(axis=0)).reshape(image.shape[1:])

    def density(self, bins: Array, weights: Array | None = None) -> Floats:
        """The smoothed share of these pixels in each bin, which is never quite zero."""
        counts = np.bincount(bins, weights, self._shape[1] * _BINS).reshape(self._shape)
        return np.asarray(blur(counts / (counts.sum() + 1e-6), 0.9).ravel() + np.float32(3e-4))


@lru_cache(maxsize=2)
def _even_steps(shape: Shape) -> Steps:
    return pixel_steps(np.ones(shape, np.float32))


@kernel
def _edge_steps(image: Floats, weight: np.float32) -> Steps:
    _, rows, columns = image.shape
    out = np.zeros((4, rows, columns), np.float32)
    for way, (up, left) in enumerate(((0, 1), (1, 1), (1, 0), (1, -1))):
        first, last = max(left, 0), columns + min(left, 0)
        length = np.float32(up * up + left * left)
        for y in range(up, rows):
            costs = out[way, y, first:last]
            for channel in image:
                here, there = channel[y, first:last], channel[y - up, first - left : last - left]
                for x in range(costs.size):
                    costs[x] += (here[x] - there[x]) * (here[x] - there[x])
            for x in range(costs.size):
                costs[x] = np.sqrt(length + weight * weight * costs[x])
    return out


@kernel
def _lower(costs: Floats, sources: Floats, steps: Floats) -> None:
    for x in range(costs.size):
        costs[x] = min(costs[x], sources[x] + steps[x])


@kernel
def _propagate(costs: Floats, steps: Steps, rounds: int) -> Floats:
    """Lower the `costs` in place along the steps, by sweeps down and up the slice."""
    rows, columns = costs.shape
    for _ in range(rounds):
        for y in range(rows):
            row = costs[y]
            if y > 0:
                _lower(row[1:], costs[y - 1], steps[1, y, 1:])
                _lower(row, costs[y - 1], steps[2, y])
                _lower(row[:-1], costs[y - 1, 1:], steps[3, y])
            cost = row[0]
            for x in range(1, columns):
                row[np.uint64(x)] = cost = min(row[np.uint64(x)], cost + steps[0, y, np.uint64(x)])
        for y in range(rows - 1, -1, -1):
            row = costs[y]
            if y < rows - 1:
                _lower(row[:-1], costs[y + 1, 1:], steps[1, y + 1, 1:])
                _lower(row, costs[y + 1], steps[2, y + 1])
                _lower(row[1:], costs[y + 1], steps[3, y + 1])
            cost = row[-1]
            for x in range(columns - 1, 0, -1):
                here = np.uint64(x - 1)
                row[here] = cost = min(row[here], cost + steps[0, y, np.uint64(x)])
    return costs

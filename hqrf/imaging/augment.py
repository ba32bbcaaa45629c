"""Plausible other patients and scanners, made from one labelled scan."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Floats, Labels, Mask, Shape
from hqrf.core.jit import kernel, read_only
from hqrf.imaging import filters
from hqrf.imaging.boxes import bounding_box
from hqrf.imaging.image import Image, thick_axes

_ROTATION = math.radians(14)
_TILT = math.radians(4)  # out of the plane of thick slices, where a warp leaves seams
_ZOOM = 0.14
_KNOTS = 8  # control points of the elastic warp along each axis
_BEND = 0.028  # SD of a control point's shift, as a share of the field of view
_CROP = 0.25
_CLASS_GAIN = 0.75  # as a logarithm: contrast agent can double an organ's signal
_PARTIAL_VOLUME = 0.8  # σ in voxels of a changed tissue's outline
_BIAS = 0.15
_CURVE = 0.1
_NOISE = 0.07
_MILD = 0.25  # the strength up to which no tissue changes


def augment(
    image: Image, labels: Labels, mirror: Sequence[int], strength: float, rng: np.random.Generator
) -> tuple[Image, Labels]:
    """A copy with another pose, field of view and scanner, at times flipped along `mirror` axes.

    As `strength` rises from 0 to 1, the anatomy and the tissues change too. That teaches where
    structures can lie, but it draws the labels' outline into the image, which no real scan does.
    """
    channels, warped = _deform(image, labels, mirror, strength, rng)
    sigmas = _PARTIAL_VOLUME * min(image.spacing_mm) / np.array(image.spacing_mm)
    if strength > _MILD and 0 < warped.max() < IGNORE:  # gaps in the labels would show in the image
        if rng.random() < 0.7:
            _change_tissues(channels, warped, sigmas, strength * _CLASS_GAIN, rng)
        if rng.random() < 0.8 * strength:
            _change_surroundings(channels, warped, sigmas, rng)
    _change_scanner(channels, rng)
    return Image(channels, image.spacing_mm), warped


def _deform(
    image: Image, labels: Labels, mirror: Sequence[int], strength: float, rng: np.random.Generator
) -> tuple[Floats, Labels]:
    shape, spacing = np.array(image.shape), np.array(image.spacing_mm)
    thick = thick_axes(spacing) | (shape == 1)
    extent = shape * spacing

    start, size = np.zeros(3), shape.copy()
    if rng.random() < 0.5:
        axis = rng.integers(3)
        size[axis] -= int(rng.uniform(0.05, _CROP) * shape[axis])
        start[axis] = rng.integers(2) * (shape[axis] - size[axis])

    matrix = np.diag(np.exp(rng.uniform(-_ZOOM, _ZOOM) + rng.uniform(-_ZOOM, _ZOOM, 3) / 2))
    for first, second in ((0, 1), (0, 2), (1, 2)):
        angle = rng.uniform(-1, 1) * (
            strength * _TILT if thick[first] or thick[second] else _ROTATION
        )
        turn = np.eye(3)
        turn[first, first] = turn[second, second] = math.cos(angle)
        turn[first, second], turn[second, first] = math.sin(angle), -math.sin(angle)
        matrix = turn @ matrix
    for flipped in mirror:
        matrix[flipped] *= rng.choice([-1, 1])

    # Where each of a few control points of the copy lies in the source, in voxels.
    centre = ((shape - 1) / 2)[:, None, None, None]
    lines = [np.linspace(s, s + n - 1, _KNOTS) for s, n in zip(start, size, strict=True)]
    points = np.array(np.meshgrid(*lines, indexing="ij")) - centre
    points = np.tensordot(matrix * spacing / spacing[:, None], points, 1) + centre
    bend = (
        math.sqrt(strength)
        * _BEND
        * np.minimum(extent, np.median(extent))
        / spacing
        * np.where(thick, 0.4, 1)
    )
    points += bend[:, None, None, None] * rng.normal(size=points.shape)
    positions = [np.linspace(0, _KNOTS - 1, n) for n in size]
    x, y, z = (filters.interpolate(axis, positions) for axis in points)

    channels = np.empty((len(image.channels), *size), np.float32)
    warped = np.empty(size, np.uint8)
    _warp(read_only(image.channels), read_only(labels), x, y, z, thick, channels, warped)
    return channels, warped


def _change_tissues(
    channels: Floats, labels: Labels, sigmas: Array, reach: float, rng: np.random.Generator
) -> None:
    """Brighten or darken each class, in place, as contrast agent or fat would."""
    shared = rng.uniform(-reach, reach, 256) * (rng.random(256) < 0.7)
    box = bounding_box(labels > 0, 4)
    for channel in channels:
        own = rng.uniform(-reach, reach / 2, 256) * (rng.random(256) < 0.25)
        gains = np.exp(shared + own * (len(channels) > 1), dtype=np.float32)
        gains[0] = 1
        channel[box] *= filters.smooth(gains[labels[box]], sigmas)


def _change_surroundings(
    channels: Floats, labels: Labels, sigmas: Array, rng: np.random.Generator
) -> None:
    """Fill some of the background near the classes with one of the scan's tissues, in place."""
    box = bounding_box(labels > 0, tuple(max(n // 12, 1) for n in labels.shape))
    part = channels[:, *box]
    body = filters.smooth(part.mean(axis=0), (1, 1, 1)) > 0.25
    if not body.any():
        return
    tissue = part.reshape(len(part), -1)[:, rng.choice(np.flatnonzero(body), 4)]
    tissue = tissue[:, tissue.sum(axis=0).argmax() if rng.random() < 0.5 else 0]
    blobs = _smooth_field(rng.normal(size=(6, 6, 6)), body.shape) > 0.3
    share = 0.85 * filters.smooth(blobs & body & ~filters.dilate(labels[box] > 0), sigmas)
    part += share * (tissue[:, None, None, None] - part)


def _change_scanner(channels: Floats, rng: np.random.Generator) -> None:
    """Apply a bias field, a contrast curve and noise, in place."""
    shape = channels.shape[1:]
    channels *= _smooth_field(np.exp(rng.normal(0, _BIAS * rng.random(), (3, 3, 3))), shape)
    noise = np.float32(_NOISE * rng.random() * math.sqrt(12)) if rng.random() < 0.4 else 0
    gains = rng.normal(0, _CURVE, 7)
    for channel in channels:
        _apply_curve(channel.reshape(-1), np.exp(gains + rng.normal(0, _CURVE / 3, 7)))
        if noise:
            channel += noise * (rng.random(shape, np.float32) - np.float32(0.5))


def _smooth_field(values: Array, shape: Shape) -> Floats:
    return filters.interpolate(values, [np.linspace(0, len(values) - 1, n) for n in shape])


@kernel
def _apply_curve(values: Floats, gains: Array) -> None:
    """Multiply by a gain that is linear between the intensities 0, 0.5, 1 and so on."""
    for i in range(values.size):
        position = min(max(2.0 * values[i], 0.0), gains.size - 1.001)
        below = int(position)
        values[i] *= gains[below] + (position - below) * (gains[below + 1] - gains[below])


@kernel
def _between(position: Any, size: int, nearest: bool) -> tuple[np.uint64, np.uint64, np.float32]:
    """The two voxels around a position, and the share of the second."""
    position = min(max(position, 0.0), size - 1.0)
    below = int(position + 0.5) if nearest else int(position)
    share = 0.0 if nearest else position - below
    return np.uint64(below), np.uint64(min(below + 1, size - 1)), np.float32(share)


@kernel
def _warp(
    channels: Floats,
    labels: Labels,
    source_x: Array,
    source_y: Array,
    source_z: Array,
    nearest: Mask,
    out: Floats,
    out_labels: Labels,
) -> None:
    """Read each output voxel at its source position: linearly, or by `nearest` along an axis."""
    one = np.float32(1)
    for x, y, z in np.ndindex(out_labels.shape):
        x0, x1, u = _between(source_x[x, y, z], labels.shape[0], nearest[0])
        y0, y1, v = _between(source_y[x, y, z], labels.shape[1], nearest[1])
        z0, z1, w = _between(source_z[x, y, z], labels.shape[2], nearest[2])
        for c in range(channels.shape[0]):
            near = (one - v) * ((one - w) * channels[c, x0, y0, z0] + w * channels[c, x0, y0, z1])
            near += v * ((one - w) * channels[c, x0, y1, z0] + w * channels[c, x0, y1, z1])
            far = (one - v) * ((one - w) * channels[c, x1, y0, z0] + w * channels[c, x1, y0, z1])
            far += v * ((one - w) * channels[c, x1, y1, z0] + w * channels[c, x1, y1, z1])
            out[c, x, y, z] = (one - u) * near + u * far
        out_labels[x, y, z] = labels[
            x1 if u > 0.5 else x0, y1 if v > 0.5 else y0, z1 if w > 0.5 else z0
        ]

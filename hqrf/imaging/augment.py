"""Data augmentation: copies of a labelled scan with another shape, contrast and noise."""

import math

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Floats, Labels, Shape
from hqrf.core.jit import kernel
from hqrf.imaging import filters
from hqrf.imaging.boxes import bounding_box
from hqrf.imaging.distortion import Distortion
from hqrf.imaging.image import Image
from hqrf.imaging.probabilities import Probabilities

_CLASS_GAIN = 0.75  # the logarithm of the largest gain: contrast agent can double a signal
_PARTIAL_VOLUME = 0.8  # σ in voxels of a changed tissue's outline
_BIAS = 0.15
_CURVE = 0.1
_NOISE = 0.07
_MILD = 0.25  # the strength up to which no tissue changes


def augment(
    image: Image,
    labels: Labels,
    prior: Probabilities,
    distortion: Distortion,
    strength: float,
    rng: np.random.Generator,
) -> tuple[Image, Labels, Probabilities]:
    """A distorted copy with another contrast. In half of the copies the prior is misplaced.

    As `strength` rises from 0 to 1, the anatomy and the tissues change too. That teaches where
    structures can lie, but it draws the labels' outline into the image, which no real scan does.
    """
    channels, warped = distortion.warp_scan(image.channels, labels)
    if rng.random() < 0.5:
        distortion = distortion.misplaced(strength, rng)
    sigmas = _PARTIAL_VOLUME * min(image.spacing_mm) / np.array(image.spacing_mm)
    if strength > _MILD and 0 < warped.max() < IGNORE:  # gaps in the labels would show in the image
        if rng.random() < 0.7:
            _change_tissues(channels, warped, sigmas, strength * _CLASS_GAIN, rng)
        if rng.random() < 0.8 * strength:
            _change_surroundings(channels, warped, sigmas, rng)
    _change_scanner(channels, rng)
    return Image(channels, image.spacing_mm), warped, distortion.warp_probabilities(prior)


def _change_tissues(
    channels: Floats, labels: Labels, sigmas: Array, reach: float, rng: np.random.Generator
) -> None:
    """Brighten or darken each class, in place, as contrast agent or fat would."""
    shared = rng.uniform(-reach, reach, 256) * (rng.random(256) < 0.7)
    box = bounding_box(labels > 0, 4)
    for channel in channels:
        own = rng.uniform(-reach, reach / 2, 256) * (rng.random(256) < 0.25)
        gains = np.exp(shared + own if len(channels) > 1 else shared, dtype=np.float32)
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

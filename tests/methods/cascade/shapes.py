"""Small subjects for the cascade."""

import numpy as np

from hqrf.imaging.image import Image
from hqrf.io.cache import Cache
from hqrf.methods.cascade.settings import CascadeSettings
from hqrf.methods.cascade.training import fit
from hqrf.methods.examples import Example, TrainingSet

SPACING = (2.0, 2.0, 2.0)


def subject(seed, n_channels=1):
    """A ball, a twin of it that is background, and a sheet one voxel thick."""
    rng = np.random.default_rng(seed)
    x, y, z = np.indices((36, 28, 20)) - rng.integers(-2, 3, (3, 1, 1, 1))
    ball, twin = ((x - at) ** 2 + (y - 10) ** 2 + (z - 10) ** 2 < 30 for at in (9, 26))
    sheet = (y == 22) & (abs(x - 18) < 10) & (abs(z - 10) < 6)
    volume = 1 + 0.8 * (ball | twin) - 0.7 * sheet
    channels = np.float32(volume + rng.normal(0, 0.08, (n_channels, *volume.shape)))
    return Image(channels, SPACING), np.uint8(ball + 2 * sheet)


def training_set(folder, subjects, n_classes=3):
    cache, examples = Cache(folder), []
    for name, (image, labels) in zip("abcdefghi", subjects, strict=False):
        cache.save(f"{name}-image", image.channels)
        cache.save(f"{name}-labels", labels)
        examples.append(Example(name, name, image.shape, image.spacing_mm, cache, name))
    channels = tuple("uvwxyz"[: len(image.channels)])
    return TrainingSet(tuple(examples), channels, tuple(map(str, range(n_classes))), cache)


def train(folder, subjects, n_classes=3, **settings):
    data = training_set(folder, subjects, n_classes)
    quick = {"trees": 6, "depth": 3, "samples": 6000, "copies": 0, "cells_mm": (8, 4, 2)}
    return fit(data, CascadeSettings(**quick | settings), 0, refine=False)

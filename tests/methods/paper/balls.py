"""Scans with a bright ball and a dark one, at random places."""

import numpy as np

from hqrf.imaging.image import Image
from hqrf.io.cache import Cache
from hqrf.methods.examples import Example, TrainingSet

SPACING_MM = (1.0, 1.0, 1.0)


def make_scan(seed, shape=(40, 36, 30), n_channels=1):
    rng = np.random.default_rng(seed)
    positions = np.moveaxis(np.indices(shape), 0, -1)
    labels = np.zeros(shape, np.uint8)
    for label, x in ((1, 0.27), (2, 0.73)):
        centre = np.multiply(shape, [x, *rng.uniform(0.3, 0.7, 2)])
        labels[np.linalg.norm(positions - centre, axis=-1) < shape[0] / 5] = label
    channels = np.float32([1, 1.6, 0.4])[labels] + rng.normal(0, 0.05, (n_channels, *shape))
    return Image(channels.astype(np.float32), SPACING_MM), labels


def training_set(folder, scans):
    cache, examples = Cache(folder), []
    for number, (image, labels) in enumerate(scans):
        name = f"scan{number}"
        cache.save(f"{name}-image", image.channels)
        cache.save(f"{name}-labels", labels)
        examples.append(Example(name, name, image.shape, SPACING_MM, cache, name))
    channels = tuple("abcdef"[: len(image.channels)])
    return TrainingSet(tuple(examples), channels, ("background", "bright", "dark"), cache)


def dice(found, truth):
    sizes = [((found == c).sum() + (truth == c).sum()) / 2 for c in (1, 2)]
    return np.mean([((found == c) & (truth == c)).sum() for c in (1, 2)] / np.array(sizes))

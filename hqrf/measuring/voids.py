"""Finding signal voids, as near metal, in which the fat fraction is noise around 0.5."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import Floats, Mask, Spacing
from hqrf.imaging.body import bright_end
from hqrf.imaging.regions import label_pieces

_DIM = 0.35  # of the signal of bright tissue of the same fat fraction
# Two magnitudes of white noise reach 0.19 and 0.35. Tissue far from the coil is dim, but smooth.
_SCATTER = 0.14  # the SD of the fat fraction
_ROUGHNESS = 0.12  # the median step of F + W between neighbours, over its mean
# Real thighs without metal have such patches too, in a few percent of a muscle.
_LEAST_SHARE = 0.05
_SAMPLE = 2e5


def bright_signals(fat: Floats, water: Floats) -> tuple[float, float]:
    """The signal of pure fat and that of pure water. A scan without fat gets water's for both."""
    steps = (slice(None, None, 1 + int((fat.size / _SAMPLE) ** (1 / 3))),) * 3
    of_fat, of_water = (bright_end(np.nan_to_num(channel[steps])) for channel in (fat, water))
    return max(of_fat, of_water) or 1.0, of_water or 1.0


def find_voids(
    mask: Mask, fat_and_water: Sequence[Floats], brights: Sequence[float], spacing_mm: Spacing
) -> Mask:
    """The patches of a structure that are dim, noisy, and at least three voxels wide.

    A dark line, such as a fascia, is too thin to count. Nothing is returned if the patches together
    are only a small share of the structure.
    """
    fat, water = fat_and_water
    is_dim = np.abs(fat) / brights[0] + np.abs(water) / brights[1] < _DIM
    voids = np.zeros(mask.shape, bool)
    least = _LEAST_SHARE * np.count_nonzero(mask)
    if np.count_nonzero(is_dim & mask) <= least:
        return voids
    coarsest = 2 - int(np.argmax(spacing_mm[::-1]))
    square = np.ones([1 if axis == coarsest else 3 for axis in range(3)], bool)
    patches, _ = label_pieces(ndimage.binary_opening(is_dim, square) & mask)
    for number, box in enumerate(ndimage.find_objects(patches), start=1):
        patch = patches[box] == number
        if _is_noise(fat[box][patch], water[box][patch]):
            voids[box] |= patch
    # Noise has a few bright voxels, which the opening leaves as holes.
    closed: Mask = voids | (ndimage.binary_closing(voids, square) & mask)
    return closed if np.count_nonzero(closed) > least else np.zeros_like(closed)


def _is_noise(fat: Floats, water: Floats) -> bool:
    """Whether voxels look like noise. Most consecutive ones must be neighbours in the scan."""
    total = np.abs(fat) + np.abs(water)
    fat, total = np.abs(fat[total > 0]), total[total > 0]
    if total.size < 9:
        return False
    is_rough = np.median(np.abs(np.diff(total))) > _ROUGHNESS * total.mean()
    return bool(is_rough and (fat / total).std() > _SCATTER)

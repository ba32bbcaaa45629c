"""A scanner's own map of the fat fraction."""

import math
from functools import reduce
from pathlib import Path

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import IGNORE, Array, Floats, Labels
from hqrf.core.errors import InputError
from hqrf.imaging.regions import class_boxes
from hqrf.io.images.volumes import read_map
from hqrf.measuring.structures import without_noise
from hqrf.study.mask import Mask

# Noise takes a scanner's map a little past its full scale, and some fat is always in view.
_FATTEST_LOW, _FATTEST_HIGH = 0.15, 1.5
_FEW_BLOCKS = 4
_LOWEST_STEP = 0.015  # a map in whole percent has nothing between 0 and 0.01
_ZEROS_PER_LOW = 5  # noise about a fraction of 0, cut off there, gives 4 zeros for each low value
_MANY_ZEROS = 0.1  # for each other value


def read_fractions(path: Path, mask: Mask, scale: float) -> Floats:
    """Read a map in which pure fat is `scale`, as fractions. Unmeasured voxels are NaN."""
    fractions = read_map(path, mask.grid)
    fractions[~np.isfinite(fractions)] = np.nan
    fattest = _fattest_tissue(fractions, mask.labels)
    if fattest / scale < _FATTEST_LOW or fattest / scale > _FATTEST_HIGH:
        raise InputError(
            f"{path} reaches about {fattest:.3g} in tissue, where pure fat should be {scale:g}. "
            "Set --fat-fraction-scale: 1 for fractions, 100 for percent, 1000 for per mille."
        )
    fractions /= scale
    for index, box in enumerate(class_boxes(len(mask.classes.names), mask.labels), start=1):
        own = fractions[box]
        own[_unmeasured(own, mask.labels[box] == index)] = np.nan
    return without_noise(fractions)


def _unmeasured(fractions: Floats, structure: Array) -> Array:
    """The zeros in a structure that stand for no value, as where the scanner's fit failed.

    In lean tissue, noise is clipped to zero too, and leaving those voxels out would raise the mean.
    Such zeros are recognised by lying scattered among many low values.
    """
    is_zero = fractions == 0
    zeros, others = is_zero & structure, fractions[structure & (fractions > 0)]
    if not (zeros.any() and others.size):
        return np.asarray(zeros)
    patches = _squares(is_zero, 3)
    if np.count_nonzero(zeros & ~patches) > _MANY_ZEROS * others.size:
        patches = _squares(is_zero, 7)  # the noise may fill smaller ones
    n_low = np.count_nonzero(others <= max(float(np.median(others)) / 2, _LOWEST_STEP))
    is_noise = np.count_nonzero(zeros & ~patches) <= _ZEROS_PER_LOW * n_low
    return np.asarray(zeros & patches if is_noise else zeros)


def _squares(mask: Array, side: int) -> Array:
    """The voxels that lie in a filled square of this size, in any of the three planes."""
    sizes = (np.roll((1, side, side), axis) for axis in range(3))
    return np.asarray(np.any([ndimage.grey_opening(mask, size) for size in sizes], axis=0))


def _fattest_tissue(values: Floats, labels: Labels) -> float:
    """A map's value in the fattest tissue: a structure, or a region that is smoother than air."""
    boxes = enumerate(class_boxes(int(labels[labels != IGNORE].max(initial=0)) + 1, labels), 1)
    members = (values[box][labels[box] == index] for index, box in boxes)
    levels = [np.nanmedian(own) for own in members if np.isfinite(own).any()]
    # Blocks of eight neighbours, which noise seldom makes alike.
    steps = [slice(start, size - 1 + start, 2) for size in values.shape for start in (0, 1)]
    corners = [values[x, y, z] for x in steps[:2] for y in steps[2:4] for z in steps[4:]]
    low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
    even = low[(low > 0) & (low > 0.8 * high)]
    if even.size > _FEW_BLOCKS:
        levels.append(np.quantile(even, 0.99, method="lower"))
    return float(max(levels, default=math.nan))

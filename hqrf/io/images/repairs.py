"""Filling in invalid voxels: NaN, infinity, and a few that are far brighter than all others."""

import numpy as np

from hqrf.core.arrays import NEIGHBOURS, Floats, Mask
from hqrf.core.errors import InputError
from hqrf.core.notices import warn

_OUTLIER_FACTOR = 10  # times the brightest of the other voxels
_MAX_OUTLIER_SHARE = 1e-5  # of a volume's voxels, but two are always allowed


def repair(values: Floats, source: str) -> Mask | None:
    """Fill in the invalid voxels in place, and refuse a constant image.

    Returns the mask of the valid voxels, or `None` if all are valid.
    """
    valid = None
    low, high = values.min(), values.max()
    if not (np.isfinite(low) and np.isfinite(high)):
        valid = np.isfinite(values)
        gaps = valid.size - np.count_nonzero(valid)
        if gaps == valid.size:
            raise InputError(f"{source} holds no image: every voxel is NaN or infinite.")
        warn(f"{source} has {gaps} NaN or infinite voxels; they are read as 0.")
        values[~valid] = 0
        low, high = values.min(), values.max()
    if low == high:
        raise InputError(
            f"{source} holds no image: all voxels are {f'{low:g}' if low else 'zero'}."
        )
    if (outliers := _find_outliers(values, max(-float(low), float(high)))) is None:
        return valid
    warn(
        f"{source} has {np.count_nonzero(outliers)} voxel(s) over {_OUTLIER_FACTOR} times as "
        "bright as all others; they are read as their neighbours."
    )
    around = (np.argwhere(outliers)[:, None] + NEIGHBOURS).clip(0, np.subtract(values.shape, 1))
    values[outliers] = 0
    values[outliers] = np.median(values[*around.T], axis=0)
    return ~outliers if valid is None else valid & ~outliers


def _find_outliers(values: Floats, peak: float) -> Mask | None:
    flat, count = values.reshape(-1), max(int(_MAX_OUTLIER_SHARE * values.size), 2)
    for step in (101, 1):  # a sample is usually enough to rule out outliers
        sizes = np.abs(flat[::step])
        usual = float(np.partition(sizes, -count - 1)[-count - 1]) if sizes.size > count else 0
        if peak <= _OUTLIER_FACTOR * usual:
            return None
    return np.abs(values) > _OUTLIER_FACTOR * usual if usual else None

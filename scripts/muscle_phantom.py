"""One muscle in fat, imaged from a far finer grid: a phantom for partial volume."""

from collections.abc import Sequence

import numpy as np

from hqrf.core.arrays import Array
from hqrf.phantom.scan import Phantom

_FIELD_OF_VIEW_MM, _FINE_MM = (70, 70, 120), 0.6
_HALF_WIDTH_MM, _HALF_LENGTH_MM = 20, 52
_MUSCLE, _FAT = (0.058, 0.522), (0.855, 0.095)  # fat and water signals
_NOISE = 0.015


def make_muscle(
    seed: int, thickness_mm: float, spacing_mm: Sequence[float], streaks: float = 0.0
) -> Phantom:
    """A flat, leaning muscle, of which sheets of fat 6 to 9 mm apart take the share `streaks`.

    Its true fat fraction is the mean over its voxels, without noise or any tissue from outside.
    """
    rng = np.random.default_rng(seed)
    shape = np.ceil(np.divide(_FIELD_OF_VIEW_MM, spacing_mm)).astype(int)
    cuts = np.ceil(np.divide(spacing_mm, _FINE_MM)).astype(int)
    axes = zip(shape, cuts, spacing_mm, strict=True)
    x, y, z = np.ix_(*(((np.arange(n * k) + 0.5) / k - n / 2) * mm for n, k, mm in axes))
    x, y = (mm - rng.uniform(-0.2, 0.2) * z - rng.uniform(0, 3) for mm in (x, y))
    turn = rng.uniform(0, np.pi)
    across, along = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
    radius = (2 * across / thickness_mm) ** 2 + (along / _HALF_WIDTH_MM) ** 2
    inside = radius + (z / _HALF_LENGTH_MM) ** 4 < 1
    wave = np.sin(2 * np.pi * along / rng.uniform(6, 9) + 0.3 * across + 0.05 * z)

    def shares(fine: Array) -> Array:
        voxels: Array = fine.reshape(np.column_stack([shape, cuts]).ravel()).mean(axis=(1, 3, 5))
        return voxels

    own, lean = shares(inside), shares(inside & (wave <= np.cos(np.pi * streaks)))
    labels = own >= 0.5
    signals = list(zip(_MUSCLE, _FAT, strict=True))
    own_fat, own_water = ((lean * muscle + (own - lean) * fat)[labels] for muscle, fat in signals)
    fat, water = (
        np.hypot(rng.normal(lean * muscle + (1 - lean) * fat, _NOISE), rng.normal(0, _NOISE, shape))
        for muscle, fat in signals
    )
    return Phantom(
        *(fat.astype(np.float32), water.astype(np.float32), labels.astype(np.uint8)),
        spacing_mm=tuple(map(float, spacing_mm)),
        fat_fractions={1: float(np.mean(own_fat / (own_fat + own_water)))},
    )

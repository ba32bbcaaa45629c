"""The size and composition of each structure in a mask. An undefined figure is NaN."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hqrf.analysis.metrics import known_mean
from hqrf.analysis.regions import class_boxes
from hqrf.core.arrays import Array, Box, Floats, Labels, Mask, Spacing

_ROUNDING = 1 + 1e-5  # a header's float32 spacing must not decide whether a layer is eroded


@dataclass(frozen=True)
class FatFraction:
    """Statistics of a structure's voxels that have a fat fraction and survive the erosion."""

    voxels: int = 0
    mean: float = math.nan
    median: float = math.nan
    sd: float = math.nan


@dataclass(frozen=True)
class Section:
    """A structure in one axial slice. `centre` is its centroid, in voxel indices."""

    index: int
    centre: tuple[float, float, float]
    voxels: int
    fat_fraction_mean: float


@dataclass(frozen=True)
class Structure:
    """One class of one mask. `fat_share` is the mean fat fraction before any erosion."""

    voxels: int
    components: int
    touches_border: bool
    fat_fraction: FatFraction
    fat_share: float
    channel_means: tuple[float, ...]
    sections: tuple[Section, ...]


def fat_fraction_map(fat: Array, water: Array) -> Floats:
    """F/(F+W), and NaN where there is no finite signal."""
    with np.errstate(invalid="ignore", over="ignore"):
        total = np.add(fat, water, dtype=np.float32)
    fraction = np.full(total.shape, np.nan, np.float32)
    np.divide(fat, total, out=fraction, where=np.isfinite(total) & (total > 0))
    return fraction


def measure_structures(
    labels: Labels,
    n_classes: int,
    spacing_mm: Spacing,
    *,
    fat_fraction: Floats | None = None,
    channels: Sequence[Floats] = (),
    erode_mm: float = 0.0,
) -> list[Structure]:
    """Measure each foreground class. NaN voxels are left out of the means."""
    structures = []
    for index, box in enumerate(class_boxes(n_classes, labels), start=1):
        mask = labels[box] == index
        fractions = np.full(mask.shape, np.nan) if fat_fraction is None else fat_fraction[box]
        core = _eroded(mask, erode_mm, spacing_mm) & ~np.isnan(fractions)
        structures.append(
            Structure(
                voxels=int(mask.sum()),
                components=int(ndimage.label(mask, np.ones((3, 3, 3)))[1]) if mask.size else 0,
                touches_border=_touches_faces(mask),
                fat_fraction=_statistics(fractions[core].astype(np.float64)),
                fat_share=known_mean(fractions[mask]),
                channel_means=tuple(known_mean(channel[box][mask]) for channel in channels),
                sections=_sections(mask, core, fractions, box),
            )
        )
    return structures


def _touches_faces(mask: Mask) -> bool:
    """The box has a margin wherever the scan has room for one, so this is the scan's edge."""
    return bool(mask.size) and any(mask.take([0, -1], axis).any() for axis in range(3))


def _eroded(mask: Mask, erode_mm: float, spacing_mm: Spacing) -> Mask:
    """The voxels with no other class within `erode_mm`. The edge of the scan erodes nothing."""
    if erode_mm == 0 or mask.all():
        return mask
    deep: Mask = ndimage.distance_transform_edt(mask, spacing_mm) > erode_mm * _ROUNDING
    return deep


def _statistics(fractions: Array) -> FatFraction:
    if not fractions.size:
        return FatFraction()
    sd = float(fractions.std(ddof=1)) if fractions.size > 1 else math.nan
    return FatFraction(fractions.size, float(fractions.mean()), float(np.median(fractions)), sd)


def _sections(mask: Mask, core: Mask, fractions: Array, box: Box) -> tuple[Section, ...]:
    sections = []
    for z in np.flatnonzero(mask.any(axis=(0, 1))).tolist():
        x, y = np.nonzero(mask[..., z])
        index = z + box[2].start
        centre = (float(x.mean()) + box[0].start, float(y.mean()) + box[1].start, index)
        sections.append(Section(index, centre, len(x), known_mean(fractions[..., z][core[..., z]])))
    return tuple(sections)

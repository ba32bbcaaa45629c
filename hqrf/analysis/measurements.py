"""The size and composition of each structure in a mask. An undefined figure is NaN."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage

from hqrf.analysis.metrics import known_mean
from hqrf.analysis.regions import class_boxes
from hqrf.core.arrays import IGNORE, Array, Box, Floats, Labels, Mask, Spacing

_POSSIBLE = (-0.5, 1.5)  # noise in signed channels goes past 0 and 1, and evens out
_CENTRED = 0.7
_FEW_BLOCKS = 4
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
    """One class of one mask. Before any erosion, `fat_voxels` have a mean of `fat_share`."""

    voxels: int
    components: int
    touches_border: bool
    fat_fraction: FatFraction
    fat_share: float
    fat_voxels: int
    channel_means: tuple[float, ...]
    sections: tuple[Section, ...]


def fat_fraction_map(fat: Array, water: Array) -> Floats:
    """F/(F+W), and NaN where there is no finite signal or the ratio is noise."""
    with np.errstate(invalid="ignore", over="ignore"):
        total = np.add(fat, water, dtype=np.float32)
    fraction = np.full(total.shape, np.nan, np.float32)
    np.divide(fat, total, out=fraction, where=np.isfinite(total) & (total > 0))
    return without_noise(fraction)


def without_noise(fractions: Floats) -> Floats:
    """Blank the fractions that no tissue has, in place: one from a tiny sum could move a mean."""
    fractions[~((fractions >= _POSSIBLE[0]) & (fractions <= _POSSIBLE[1]))] = np.nan
    return fractions


def is_centred(channel: Floats) -> bool:
    """Whether a channel has about as much signal below zero as above, as after z-scoring."""
    sample = channel[(slice(None, None, 1 + int((channel.size / 1e6) ** (1 / 3))),) * 3]
    return bool(
        -sample.sum(where=sample < 0, dtype=float)
        > _CENTRED * sample.sum(where=sample > 0, dtype=float)
    )


def fattest_tissue(values: Floats, labels: Labels) -> float:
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
                fat_share=float(np.clip(known_mean(fractions[mask]), 0, 1)),
                fat_voxels=int(np.count_nonzero(~np.isnan(fractions[mask]))),
                channel_means=tuple(known_mean(channel[box][mask]) for channel in channels),
                sections=_sections(mask, core, fractions, box),
            )
        )
    return structures


def erodes(erode_mm: float, spacing_mm: Spacing) -> bool:
    """Whether an erosion reaches from one voxel to the next."""
    return erode_mm * _ROUNDING >= min(spacing_mm)


def _touches_faces(mask: Mask) -> bool:
    """The box has a margin wherever the scan has room for one, so this is the scan's edge."""
    return bool(mask.size) and any(mask.take([0, -1], axis).any() for axis in range(3))


def _eroded(mask: Mask, erode_mm: float, spacing_mm: Spacing) -> Mask:
    """The voxels with no other class within `erode_mm`. The edge of the scan erodes nothing."""
    if not erodes(erode_mm, spacing_mm) or mask.all():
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

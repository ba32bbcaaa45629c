"""A few numbers that describe a segmented scan, for comparison with the training scans.

They come from a sparse sample of the voxels, and do not change if the intensities are scaled.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Floats, Labels, Spacing
from hqrf.core.channels import fat_water
from hqrf.imaging.body import TISSUE, bright_end, tissue_mask

Figures = tuple[float | None, ...]
"""Numbers in a fixed order; `None` stands for one that this scan cannot give."""

N_BALANCES = 3

_SAMPLES = 40_000
_RAYS = 20  # along each side of a face of the grid
_MIN_SAMPLES = 20
_BRIGHT_QUANTILE = 0.95
_RIM_MM = 12
_BLEND_MM = 4  # slices up to this thick are also compared two apart: stitching may blend one
_WALL_MM = 45  # skip the body wall, whose layers of fat and muscle alternate without any swap


@dataclass(frozen=True)
class ScanProfile:
    """The figures of one scan. Those by class leave out the background.

    `cuts`: each class's area on the faces of the grid, over its volume to the power 2/3.
    `intensities`: for each channel the body's mean, its SD, then each class's mean, all over the
    channel's bright end.
    `balances`: the mean (F − W)/(F + W) of the body, of its rim and of its brightest tenth.
    `seam`: the least correlation of that balance between neighbouring slices.
    """

    channel_names: tuple[str, ...]
    spacing_mm: Spacing
    volumes_ml: Figures
    cuts: Figures
    intensities: Figures
    balances: Figures
    seam: float

    def without(self, undrawn: Collection[int]) -> "ScanProfile":
        """A copy without the volumes and cuts of the classes that were not drawn."""
        volumes_ml, cuts = (
            tuple(None if index in undrawn else value for index, value in enumerate(figures, 1))
            for figures in (self.volumes_ml, self.cuts)
        )
        return replace(self, volumes_ml=volumes_ml, cuts=cuts)


def profile_scan(
    channels: Floats,
    channel_names: Sequence[str],
    spacing_mm: Sequence[float],
    labels: Labels,
    n_classes: int,
    body_in_any_channel: bool = False,
) -> ScanProfile:
    """Describe `channels` [C, X, Y, Z] and their labels; `n_classes` counts the background.

    `body_in_any_channel` is that of the `TrainingRanges` with which the profile will be compared.
    """
    spacing = tuple(map(float, spacing_mm))
    volumes_ml, cuts = _sizes(labels, spacing, n_classes)
    step = math.ceil((labels.size / _SAMPLES) ** (1 / max(1, np.squeeze(labels).ndim)))
    sparse = tuple(slice(min(step, length) // 2, None, step) for length in labels.shape)
    samples = np.array([_finite(channel[sparse]).ravel() for channel in channels])
    intensities = _intensities(samples, labels[sparse].ravel(), n_classes, body_in_any_channel)
    balances: Figures = (None,) * N_BALANCES
    seam = 1.0
    if (pair := fat_water(channel_names)) is not None:
        balances, seam = fat_water_figures(channels[pair[0]], channels[pair[1]], spacing)
    return ScanProfile(tuple(channel_names), spacing, volumes_ml, cuts, intensities, balances, seam)


def _finite(values: Array) -> Array:
    return np.nan_to_num(values.astype(np.float64), nan=0, posinf=0, neginf=0)


def _mean(values: Array) -> float | None:
    return float(values.mean()) if values.size >= _MIN_SAMPLES else None


def _sizes(labels: Labels, spacing_mm: Spacing, n_classes: int) -> tuple[Figures, Figures]:
    counts = np.bincount(labels[labels != 0], minlength=IGNORE + 1)
    if counts[IGNORE] > 0.1 * counts[:IGNORE].sum():  # too little is labelled to tell a volume
        return (None,) * (n_classes - 1), (None,) * (n_classes - 1)
    voxel_mm3 = math.prod(spacing_mm)
    volumes_mm3 = counts[1:n_classes] * voxel_mm3
    areas_mm2 = np.zeros(n_classes - 1)
    for axis, step in enumerate(spacing_mm):
        faces = np.moveaxis(labels, axis, 0)[[0, -1]].ravel()
        areas_mm2 += np.bincount(faces, minlength=n_classes)[1:n_classes] * voxel_mm3 / step
    cuts = areas_mm2 / np.maximum(volumes_mm3, voxel_mm3) ** (2 / 3)
    return tuple((volumes_mm3 / 1000).tolist()), tuple(cuts.tolist())


def _intensities(
    samples: Array, labels: Labels, n_classes: int, body_in_any_channel: bool
) -> Figures:
    scaled = np.array(
        [channel / (bright_end(channel, _BRIGHT_QUANTILE) or 1) for channel in samples]
    )
    body = np.abs(scaled).max(axis=0) > TISSUE if body_in_any_channel else tissue_mask(scaled)
    members = [np.flatnonzero(labels == index) for index in range(1, n_classes)]
    figures: list[float | None] = []
    for channel in scaled:
        inside = channel[body] if body.any() else channel
        figures += [float(inside.mean()), float(inside.std())]
        figures += [_mean(channel[member]) for member in members]
    return tuple(figures)


def fat_water_figures(fat: Floats, water: Floats, spacing_mm: Spacing) -> tuple[Figures, float]:
    """`balances` and `seam`, from rays along each axis. No labels are used: a swap spoils them."""
    whole, rim, brightest, seams = [], [], [], [1.0]
    for axis, step_mm in enumerate(spacing_mm):
        fat_rays, water_rays = _rays(fat, axis), _rays(water, axis)
        total = fat_rays + water_rays
        # Stricter than the body mask, since the balance of a dim voxel is noise.
        body = total > 2 * TISSUE * bright_end(total, _BRIGHT_QUANTILE)
        balance = np.divide(fat_rays - water_rays, total, out=np.zeros_like(total), where=body)
        whole.append(balance[body])
        if body.any():
            brightest.append(balance[body & (total >= np.quantile(total[body], 0.9))])
        depth_mm = np.minimum(_depth(body), _depth(body[::-1])[::-1]) * step_mm
        rim.append(balance[body & (depth_mm <= max(step_mm, _RIM_MM))])
        lags = (1, 2) if step_mm <= _BLEND_MM else (1,)
        seams += [_least_correlation(balance, body & (depth_mm > _WALL_MM), lag) for lag in lags]
    balances = tuple(_mean(np.concatenate([[], *parts])) for parts in (whole, rim, brightest))
    return balances, min(seams)


def _rays(image: Floats, axis: int) -> Array:
    """The magnitudes on a sparse grid of lines along an axis, as ``[position, ray]``."""
    moved = np.moveaxis(image, axis, 0)
    across = (slice(n // (2 * _RAYS), None, max(1, n // _RAYS)) for n in moved.shape[1:])
    return np.abs(_finite(moved[:, *across])).reshape(len(moved), -1)


def _depth(body: Array) -> Array:
    """Voxels of tissue passed along each ray; infinite if the ray starts inside the body."""
    return np.where(body[0], np.inf, np.cumsum(body, axis=0))


def _least_correlation(balance: Array, body: Array, lag: int) -> float:
    """The least correlation of slices `lag` apart, well inside the body. It nears −1 at a swap."""
    shared = body[:-lag] & body[lag:]
    counts = shared.sum(axis=1)
    wide = counts >= max(2 * _MIN_SAMPLES, 0.25 * counts.max(initial=0))
    if not wide.any():
        return 1.0
    shared, counts = shared[wide], counts[wide, None]
    first, second = (
        shared * (slices - (slices * shared).sum(axis=1, keepdims=True) / counts)
        for slices in (balance[:-lag][wide], balance[lag:][wide])
    )
    spread = np.sqrt(np.square(first).sum(axis=1) * np.square(second).sum(axis=1))
    contrast_floor = 0.01 * counts[:, 0]  # slices of one tissue correlate by chance alone
    return float(((first * second).sum(axis=1) / (spread + contrast_floor)).min())

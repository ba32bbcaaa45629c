"""The size and composition of each structure in a mask. An undefined figure is NaN."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import Array, Box, Floats, Labels, Mask, Spacing
from hqrf.imaging.boxes import box_start, grow, shifted, whole
from hqrf.imaging.regions import class_boxes, label_pieces, touches_faces
from hqrf.measuring.partial_volume import PartialVolume
from hqrf.measuring.voids import bright_signals, find_voids

_POSSIBLE = (-0.5, 1.5)  # noise in signed channels goes past 0 and 1, and evens out
_CENTRED = 0.7  # a centred channel's negative signal, over its positive signal
_ROUNDING = 1 + 1e-5  # a header's float32 spacing must not decide whether a layer is eroded


@dataclass(frozen=True)
class Section:
    """A structure in one axial slice. `centre` is its centroid, in voxel indices."""

    index: int
    centre: tuple[float, float, float]
    voxels: float
    fat_voxels: float
    fat_fraction_core: float
    fat_fraction_mean: float
    fatty_share: float


@dataclass(frozen=True)
class Structure:
    """One class of one mask, or a part of it, in which a cut voxel counts by its share.

    `fat_voxels` counts the voxels that have a fat fraction. `fat_share` is their mean before any
    erosion, and `fatty_share` the share of them that are fatty. `fat_figures` go by column name.
    """

    voxels: float
    components: int
    touches_border: bool
    channel_means: Mapping[str, float]
    fat_figures: Mapping[str, float]
    fat_voxels: float
    fat_share: float
    fatty_share: float


@dataclass(frozen=True)
class Tissue:
    """What is averaged in a structure: fat `fractions` of `fat_and_water`, or else `channels`."""

    fractions: Floats | None = None
    fat_and_water: Sequence[Floats] = ()
    channels: Mapping[str, Floats] = field(default_factory=dict)

    def cropped(self, box: Box) -> "Tissue":
        fractions = None if self.fractions is None else self.fractions[box]
        channels = {name: values[box] for name, values in self.channels.items()}
        return Tissue(fractions, [one[box] for one in self.fat_and_water], channels)

    def in_structure(self, mask: Mask, box: Box, spacing_mm: Spacing) -> "Tissue":
        """The values in a structure's box, without fat fractions where it holds only noise."""
        own = self.cropped(box)
        if own.fractions is None or not own.fat_and_water:
            return own
        voids = find_voids(mask, own.fat_and_water, self._brights, spacing_mm)
        return replace(own, fractions=np.where(voids, np.float32(np.nan), own.fractions))

    @cached_property
    def _brights(self) -> tuple[float, float]:
        return bright_signals(*self.fat_and_water)


def fat_fraction_map(fat: Array, water: Array) -> Floats:
    """F/(F+W), and NaN where there is no finite signal or the ratio is noise."""
    with np.errstate(invalid="ignore", over="ignore"):
        total = np.add(fat, water, dtype=np.float32)
    fraction = np.full(total.shape, np.nan, np.float32)
    np.divide(fat, total, out=fraction, where=np.isfinite(total) & (total > 0))
    return without_noise(fraction)


def without_noise(fractions: Floats) -> Floats:
    """Set impossible fractions to NaN, in place. One from a tiny F + W could distort a mean."""
    fractions[~((fractions >= _POSSIBLE[0]) & (fractions <= _POSSIBLE[1]))] = np.nan
    return fractions


def is_centred(channel: Floats) -> bool:
    """Whether a channel has about as much signal below zero as above, as after z-scoring."""
    sample = channel[(slice(None, None, 1 + int((channel.size / 1e6) ** (1 / 3))),) * 3]
    return bool(
        -sample.sum(where=sample < 0, dtype=float)
        > _CENTRED * sample.sum(where=sample > 0, dtype=float)
    )


@dataclass(frozen=True)
class Region:
    """One class's `mask` and `tissue` within its `box` of the scan.

    `eroded` is the part of the mask that gives the fat fraction. NaN voxels count in no mean.
    Any `hidden` voxels are taken to lie beyond the edge of the scan.
    """

    mask: Mask
    box: Box
    tissue: Tissue
    eroded: Mask
    hidden: Mask | None = None

    @classmethod
    def of(
        cls,
        mask: Mask,
        box: Box,
        tissue: Tissue,
        spacing_mm: Spacing,
        erode_mm: float = 0.0,
        hidden: Mask | None = None,
    ) -> Self:
        """Crop `tissue` to the box, and erode the mask. The edge of the scan erodes nothing."""
        eroded = mask
        shown, solid = (mask, mask) if hidden is None else (mask & ~hidden, mask | hidden)
        if erodes(erode_mm, spacing_mm) and not solid.all():
            depths_mm = ndimage.distance_transform_edt(solid, spacing_mm)
            eroded = mask & (depths_mm > erode_mm * _ROUNDING)
        return cls(mask, box, tissue.in_structure(shown, box, spacing_mm), eroded, hidden)

    def cropped(self, inner: Box) -> "Region":
        """The region within a part of its box. To measure a piece, leave one voxel around it."""
        box = shifted(inner, tuple(-start for start in box_start(self.box)))
        hidden = None if self.hidden is None else self.hidden[inner]
        return Region(self.mask[inner], box, self.tissue.cropped(inner), self.eroded[inner], hidden)

    def measure(self, shares: Array | None = None, fatty_above: float = math.inf) -> Structure:
        """Measure the whole, or the part that has these `shares` of each voxel of the box.

        A part is eroded only where the whole is: a cut through a muscle is no surface.
        """
        shares = np.broadcast_to(True if shares is None else shares, self.mask.shape)
        part = self.mask & (shares > 0)
        known = part & ~np.isnan(self._fractions)
        return Structure(
            voxels=_count(shares[part]),
            components=label_pieces(part)[1],
            touches_border=touches_faces(part),
            channel_means={n: _mean(c, part, shares) for n, c in self.tissue.channels.items()},
            fat_figures={} if self.tissue.fractions is None else self._fat_figures(known, shares),
            fat_voxels=_count(shares[known]),
            fat_share=float(np.clip(_mean(self._fractions, known, shares), 0, 1)),
            fatty_share=_mean(self._fractions > np.float32(fatty_above), known, shares),
        )

    def mean_and_core(self, shares: Array | bool = True) -> tuple[float, float]:
        """The fat fraction of these `shares` of all the voxels, and of the inner ones."""
        weights = self.mask * shares
        known = (weights > 0) & ~np.isnan(self._fractions)
        core, _ = self._partial_volume.core(known)
        return _mean(self._fractions, known, weights), _mean(self._fractions, core, weights)

    def sections(
        self, shares: Array | None = None, fatty_above: float = math.inf
    ) -> Iterator[Section]:
        """The whole, or the part that has these `shares`, slice by slice."""
        shares = self.mask if shares is None else shares * self.mask
        for z in np.flatnonzero(shares.any(axis=(0, 1))).tolist():
            own, fractions = shares[..., z], self._fractions[..., z]
            known, (x, y) = (own > 0) & ~np.isnan(fractions), ndimage.center_of_mass(own)
            index = z + self.box[2].start
            near = grow((*whole(own.shape), slice(z, z + 1)), 1, shares.shape)
            is_own = np.arange(near[2].start, near[2].stop) == z
            yield Section(
                index,
                centre=(x + self.box[0].start, y + self.box[1].start, index),
                voxels=_count(own),
                fat_voxels=_count(own[known]),
                fat_fraction_core=self.cropped(near).mean_and_core(shares[near] * is_own)[1],
                fat_fraction_mean=_mean(fractions, known & self.eroded[..., z], own),
                fatty_share=_mean(fractions > np.float32(fatty_above), known, own),
            )

    @cached_property
    def _fractions(self) -> Floats:
        if self.tissue.fractions is None:
            return np.broadcast_to(np.float32(np.nan), self.mask.shape)
        return self.tissue.fractions

    @cached_property
    def _partial_volume(self) -> PartialVolume:
        if self.hidden is None or not self.hidden.any() or self.hidden.all():
            return PartialVolume(self.mask, self._fractions)
        # Repeat the nearest visible voxels, as the filter does at the edge of the scan.
        nearest = ndimage.distance_transform_edt(self.hidden, None, False, return_indices=True)
        return PartialVolume(self.mask[tuple(nearest)], self._fractions[tuple(nearest)])

    def _fat_figures(self, known: Mask, shares: Array) -> dict[str, float]:
        """Statistics of the `known` voxels that survive the erosion, and of the inner ones."""
        chosen, (core, is_thin) = known & self.eroded, self._partial_volume.core(known)
        values = self._fractions[chosen].astype(np.float64)
        signals = [_mean(one, chosen, shares) for one in self.tissue.fat_and_water]
        return {
            "fat_fraction_mean": _mean(self._fractions, chosen, shares),
            "fat_fraction_median": float(np.median(values)) if values.size else math.nan,
            "fat_fraction_sd": float(values.std(ddof=1)) if values.size > 1 else math.nan,
            "fat_fraction_voxels": values.size,
            "fat_fraction_core": _mean(self._fractions, core, shares),
            "fat_fraction_pooled": signals[0] / sum(signals) if signals else math.nan,
            "thin": is_thin,
        }


def find_regions(
    labels: Labels,
    n_classes: int,
    spacing_mm: Spacing,
    tissue: Tissue,
    erode_mm: float = 0.0,
    hidden_in: Callable[[Box], Mask] | None = None,
) -> Iterator[Region]:
    """The region of each foreground class. `hidden_in` gives a box's hidden voxels."""
    for index, box in enumerate(class_boxes(n_classes, labels), start=1):
        hidden = hidden_in(box) if hidden_in else None
        yield Region.of(labels[box] == index, box, tissue, spacing_mm, erode_mm, hidden)


def erodes(erode_mm: float, spacing_mm: Spacing) -> bool:
    """Whether an erosion reaches from one voxel to the next."""
    return erode_mm * _ROUNDING >= min(spacing_mm)


def _count(shares: Array) -> float:
    """The number of voxels, which is an integer unless some are cut."""
    total = round(float(shares.sum(dtype=np.float64)), 6)
    return int(total) if total.is_integer() else total


def _mean(values: Array, chosen: Mask, shares: Array) -> float:
    values, weights = values[chosen].astype(np.float64), shares[chosen]
    known = ~np.isnan(values)
    return float(np.average(values[known], weights=weights[known])) if known.any() else math.nan

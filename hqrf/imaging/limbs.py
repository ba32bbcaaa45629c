"""The right and the left limb in a scan, and the cut between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import Array, Box, Floats, Labels, Shape
from hqrf.core.records import constant
from hqrf.imaging import filters
from hqrf.imaging.body import body_mask
from hqrf.imaging.frame import Order
from hqrf.imaging.image import Image
from hqrf.imaging.probabilities import Field, Probabilities, reorder_probabilities

SIDES = ("right", "left")
_MIRROR = Order(flips=(True, False, False))


@dataclass(frozen=True)
class LimbSettings:
    """How limbs are found. A model stores these, so a new default changes no mask."""

    width_mm: float = constant(150.0, 1e-3, 1e5)
    """The usual width, from right to left, of the part of the body that holds the labels."""
    tolerance: float = constant(1.8, 1, 10)
    """The largest ratio of a limb's width to `width_mm`, to the other's width, or to its depth."""
    n_cells: int = constant(96, 8, 512)
    """The body's outline is found on a grid that is about this many cells wide."""
    tissue_threshold: float = constant(0.16, 0, 10)
    dip: float = constant(0.25, 0, 1)
    """Two parts are separate if the body's depth falls by this share between them."""
    least_share: float = constant(0.15, 0, 1)
    """The share of the slices that must show a pair of limbs."""
    fused_aspect: float = constant(1.4, 1, 10)
    """A body with this ratio of width to depth may be two limbs that are pressed together."""
    pair_slack: float = constant(1.08, 1, 10)
    """A model of single limbs splits a scan, unless the halves fit this many times worse."""
    overlap: float = constant(0.06, 1e-3, 1)
    """The share of `width_mm` by which a limb reaches beyond the cut, so that no seam shows."""


@dataclass(frozen=True)
class Section:
    """A part of the body in one axial slice, in mm from the scan's left edge."""

    start_mm: float
    stop_mm: float
    depth_mm: float
    """Its greatest extent from back to front."""
    cuts_mm: tuple[float, float]
    """The positions of the cuts that separate it from the parts to its left and right."""

    @property
    def width_mm(self) -> float:
        return self.stop_mm - self.start_mm


@dataclass(frozen=True)
class Limb:
    """One side of a scan, which is segmented on its own, and may be mirrored for that.

    ``inside[x, 0, z]`` is the distance from the cut, negative beyond the cut. Its unit is the
    overlap of `LimbSettings`.
    """

    side: str
    inside: Floats
    is_mirrored: bool

    @classmethod
    def whole(cls, side: str, shape: Shape) -> "Limb":
        """All of a scan that shows one limb."""
        return cls(side, np.full((shape[0], 1, shape[2]), np.inf, np.float32), side == "left")

    def flipped(self) -> "Limb":
        return replace(self, is_mirrored=not self.is_mirrored)

    def cut_image(self, image: Image) -> Image:
        """The limb's image. Between one and two overlaps beyond the cut, it fades to zero."""
        kept = image.channels[:, *self._box] * (self.inside[self._box] + 2).clip(0, 1)
        return Image(np.ascontiguousarray(self._order.apply(kept)), image.spacing_mm)

    def cut_labels(self, labels: Labels, overlaps: float = 1.5) -> Labels:
        """The labels on the grid of `cut_image`, up to this many `overlaps` beyond the cut."""
        kept = labels[self._box] * (self.inside[self._box] > -overlaps)
        return np.ascontiguousarray(self._order.apply(kept))

    def paste(self, found: Probabilities, shape: Shape) -> Probabilities:
        """The limb's probabilities on the scan's grid. They fade within one overlap of the cut."""
        placed = reorder_probabilities(found, self._order).uncropped(self._box, shape)
        weights = np.broadcast_to((self.inside + 1).clip(0, 1), shape)
        fields = (Field(field.values * weights[field.box], field.start) for field in placed.fields)
        return Probabilities(tuple(fields), shape)

    @property
    def _order(self) -> Order:
        return _MIRROR if self.is_mirrored else Order()

    @property
    def _box(self) -> Box:
        columns = np.flatnonzero((self.inside > -2).any(axis=(1, 2)))
        return slice(int(columns[0]), int(columns[-1]) + 1), slice(0, None), slice(0, None)


def find_sections(image: Image, settings: LimbSettings) -> list[list[Section]]:
    """For each axial slice, the parts of the body that lie side by side, from left to right."""
    step = max(image.shape[0] // settings.n_cells, 1)
    cells = np.stack([filters.pool(channel, (step, step, 1)) for channel in image.channels])
    width_mm, depth_mm = (step * mm for mm in image.spacing_mm[:2])
    depths_mm = body_mask(cells, settings.tissue_threshold).sum(axis=1) * depth_mm
    return [_sections(profile, width_mm, settings.dip) for profile in depths_mm.T]


def find_pair(sections: Sequence[Section], settings: LimbSettings) -> tuple[Section, ...]:
    """The two sections of a slice that are most like limbs, the left one first; or none."""

    def alike(first: float, second: float) -> bool:
        return max(first, second) < settings.tolerance * min(first, second)

    likely = [s for s in sections if alike(s.width_mm, settings.width_mm)]
    likely = [s for s in likely if alike(s.width_mm, s.depth_mm)]
    likely.sort(key=lambda section: abs(math.log(section.width_mm / settings.width_mm)))
    if len(likely) < 2 or not alike(likely[0].width_mm, likely[1].width_mm):
        return ()
    return tuple(sorted(likely[:2], key=lambda section: section.start_mm))


def shows_a_pair(sections: Sequence[Sequence[Section]], settings: LimbSettings) -> bool:
    """Whether enough of a scan's slices show a pair of limbs."""
    count = sum(bool(find_pair(own, settings)) for own in sections)
    return count > 0 and count >= settings.least_share * sum(map(bool, sections))


def separate_limbs(
    image: Image, sections: Sequence[Sequence[Section]], settings: LimbSettings
) -> tuple[Limb, ...]:
    """The right and the left limb, if enough slices show a pair; else none.

    Where the limbs touch or join the trunk, the cut goes on as in the nearest slices with a pair.
    """
    if not shows_a_pair(sections, settings):
        return ()
    pairs = {z: pair for z, own in enumerate(sections) if (pair := find_pair(own, settings))}
    cuts = {z: (right.cuts_mm[0], left.cuts_mm[1]) for z, (left, right) in pairs.items()}
    return _limbs(image, cuts, settings)


def fused_limbs(
    image: Image, sections: Sequence[Sequence[Section]], settings: LimbSettings
) -> tuple[Limb, ...]:
    """The two halves of a body that is flat enough to be a pair of limbs; else none."""
    widest = {z: max(own, key=lambda s: s.width_mm) for z, own in enumerate(sections) if own}
    flat = {z: s for z, s in widest.items() if s.width_mm > settings.fused_aspect * s.depth_mm}
    if 2 * len(flat) <= len(widest):
        return ()
    middles = {z: (section.start_mm + section.stop_mm) / 2 for z, section in flat.items()}
    return _limbs(image, {z: (middle, middle) for z, middle in middles.items()}, settings)


def _prominent_peaks(depths: Array, dip: float) -> list[int]:
    """The peaks from which the depth falls by the share `dip` before it reaches a higher peak.

    `scipy.signal.find_peaks` finds the same, but importing it takes a third of a scan's time.
    """
    # The tiny slope makes one of two equal peaks the higher, so that only it is prominent.
    padded = np.pad(depths, 1) * np.linspace(1, 1.0001, len(depths) + 2)
    peaks = []
    for peak in np.flatnonzero((padded[1:-1] > padded[:-2]) & (padded[1:-1] > padded[2:])).tolist():
        hills, _ = ndimage.label(padded > (1 - dip) * padded[peak + 1])
        if padded[hills == hills[peak + 1]].max() == padded[peak + 1]:
            peaks.append(peak)
    return peaks


def _sections(depths_mm: Array, cell_mm: float, dip: float) -> list[Section]:
    """Split one slice's profile of body depth into sections, at its gaps and deep dips."""
    peaks = _prominent_peaks(depths_mm, dip)
    cuts = [0.0]
    for first, second in pairwise(peaks):
        between = depths_mm[first:second]
        cuts.append(first + 0.5 + float(np.flatnonzero(between == between.min()).mean()))
    sections = []
    for peak, (low, high) in zip(peaks, pairwise([*cuts, len(depths_mm)]), strict=False):
        own = depths_mm[round(low) : round(high)]
        filled = round(low) + np.flatnonzero(own > dip * depths_mm[peak])
        start, stop = filled.min(initial=peak), filled.max(initial=peak) + 1
        sections.append(
            Section(
                start * cell_mm, stop * cell_mm, depths_mm[peak], (low * cell_mm, high * cell_mm)
            )
        )
    return sections


def _limbs(
    image: Image, cuts_mm: dict[int, tuple[float, float]], settings: LimbSettings
) -> tuple[Limb, ...]:
    """Both limbs. For some slices, `cuts_mm` has the right limb's start and the left's end."""
    steady = ndimage.median_filter(np.array(list(cuts_mm.values())), (5, 1), mode="reflect")
    right, left = (np.interp(range(image.shape[2]), list(cuts_mm), cut) for cut in steady.T)
    x_mm = (np.arange(image.shape[0])[:, None, None] + 0.5) * image.spacing_mm[0]
    overlap_mm = max(settings.overlap * settings.width_mm, image.spacing_mm[0])
    return tuple(
        Limb(side, (distance_mm / overlap_mm).astype(np.float32), is_mirrored=side == "left")
        for side, distance_mm in zip(SIDES, (x_mm - right, left - x_mm), strict=True)
    )

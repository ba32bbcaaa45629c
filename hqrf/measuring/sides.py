"""The patient's left and right in one case."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hqrf.core.arrays import IGNORE, Labels
from hqrf.core.flags import Flag
from hqrf.core.scan import Scan
from hqrf.imaging.body import Body, bright_end
from hqrf.imaging.image import Image
from hqrf.imaging.limbs import LimbSettings, find_pair, find_sections
from hqrf.imaging.midline import Midline
from hqrf.imaging.regions import class_boxes
from hqrf.measuring.parts import Halves
from hqrf.study.mask import Mask

SIDES = ("left", "right")

_WIDEST_LIMB_MM = 240  # a thigh of 75 cm around
_FLATTEST_LIMB = 1.5  # its width over its depth
_SMALLER_OF_A_PAIR = 0.25
_IN_LIMBS = 0.5  # the share of the labels that must lie on slices with two limbs
_UNLABELLED = 0.02  # of the other limb's labels


@dataclass(frozen=True)
class Sides:
    """The `midline` between the sides, and the doubts about it."""

    midline: Midline
    flags: tuple[Flag, ...]

    @classmethod
    def of(cls, scan: Scan | None, mask: Mask) -> Self:
        """Without a scan, the midline is that of the structures, which is uncertain."""
        channels = scan.channels if scan else (mask.labels[None] != 0).astype(np.float32)
        body = Body.of(channels, mask.grid)
        midline = Midline.of(body)
        if not (scan and midline.is_sure):
            return cls(midline, (Flag.of("midline_uncertain"),))
        if _is_shaped_like_a_limb(body) and not _has_a_pair(mask, midline):
            return cls(midline, (Flag.of("one_limb"),))
        return cls(midline, ())

    def split(self, labels: Labels, mask: Mask) -> dict[str, Labels]:
        """Labels on the mask's grid, by side. A voxel on the midline goes to the right."""
        left, right = labels.copy(), np.where(labels == IGNORE, labels, 0)
        for index, box in enumerate(class_boxes(len(mask.classes.names), labels), start=1):
            halves = Halves.of(labels[box] == index, mask.grid.affine_of(box), self.midline)
            is_right = halves.shares["right"] > 0
            left[box][is_right], right[box][is_right] = 0, index
        return {"left": left, "right": right}


def unlabelled_side(scan: Scan, mask: Mask) -> str | None:
    """The side of the limb that a person left out, if the scan shows two and one is labelled."""
    if mask.prediction:  # a model looks at both
        return None
    counts = np.count_nonzero((mask.labels != 0) & (mask.labels != IGNORE), axis=1)
    if not counts.any():
        return None
    channels = scan.channels / (bright_end(scan.channels[:, ::4, ::4].mean(axis=0)) or 1)
    sections = find_sections(Image(channels, mask.grid.spacing_mm), LimbSettings())
    by_side, step_mm = np.zeros(2), mask.grid.spacing_mm[0]
    for own, profile in zip(sections, counts.T, strict=True):
        widest = max((section.width_mm for section in own), default=0)
        pair = find_pair(own, LimbSettings(widest)) if 0 < widest < _WIDEST_LIMB_MM else ()
        # A chest with dark lungs also falls into two parts, but those reach the edge of the scan.
        if pair and pair[0].start_mm > 0 and pair[1].stop_mm < (len(profile) - 1) * step_mm:
            cut = round(pair[0].cuts_mm[1] / step_mm)
            by_side += profile[:cut].sum(), profile[cut:].sum()
    if by_side.sum() < _IN_LIMBS * counts.sum() or by_side.min() > _UNLABELLED * by_side.max():
        return None
    return SIDES[int(by_side.argmin())]


def _is_shaped_like_a_limb(body: Body) -> bool:
    inside, cell_mm = body.tissue > 0.5, np.linalg.norm(body.affine[:3, :2], axis=0)
    inside = inside[..., inside.any(axis=(0, 1))]
    if not inside.size:
        return False
    extents = [np.median(inside.any(axis=1 - axis).sum(axis=0)) for axis in (0, 1)]
    width_mm, depth_mm = extents * cell_mm
    return bool(width_mm < min(_WIDEST_LIMB_MM, _FLATTEST_LIMB * depth_mm))


def _has_a_pair(mask: Mask, midline: Midline) -> bool:
    """Whether a class lies on both sides alike, as in a neck or a small animal."""
    for index, box in enumerate(class_boxes(len(mask.classes.names), mask.labels), start=1):
        halves = Halves.of(mask.labels[box] == index, mask.grid.affine_of(box), midline)
        sizes = [shares.sum() for shares in halves.shares.values()]
        if halves.is_pair and min(sizes) >= _SMALLER_OF_A_PAIR * sum(sizes):
            return True
    return False

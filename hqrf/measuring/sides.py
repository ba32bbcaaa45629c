"""The patient's left and right in one case."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hqrf.core.arrays import IGNORE, Labels
from hqrf.core.flags import Flag
from hqrf.core.scan import Scan
from hqrf.imaging.body import Body
from hqrf.imaging.midline import Midline
from hqrf.imaging.regions import class_boxes
from hqrf.measuring.limb_pair import MOST_LABELS, WIDEST_LIMB_MM, LimbPair
from hqrf.measuring.parts import Halves
from hqrf.study.mask import Mask

SIDES = ("left", "right")

_FLATTEST_LIMB = 1.5  # its width over its depth
_SMALLER_OF_A_PAIR = 0.25


@dataclass(frozen=True)
class Sides:
    """The `midline` between the sides, and flags if it is uncertain."""

    midline: Midline
    flags: tuple[Flag, ...]
    are_limbs: bool = False

    @classmethod
    def of(cls, scan: Scan | None, mask: Mask) -> Self:
        """Find the midline. Without a scan it is estimated from the mask, and flagged."""
        channels = scan.channels if scan else (mask.labels[None] != 0).astype(np.float32)
        body = Body.of(channels, mask.grid)
        midline, pair = Midline.of(body), LimbPair.find(body, mask.labels)
        if pair:
            midline = pair.midline(midline)
        if not (scan and midline.is_sure):
            return cls(midline, (Flag.of("midline_uncertain"),))
        if not pair and _is_shaped_like_a_limb(body) and not _has_a_pair(mask, midline):
            return cls(midline, (Flag.of("one_limb"),))
        return cls(midline, (), are_limbs=bool(pair))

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
    if mask.prediction:  # a model segments both limbs
        return None
    pair = LimbPair.find(Body.of(scan.channels, mask.grid), mask.labels)
    if pair is None or pair.unlabelled is None or pair.labelled.sum() < MOST_LABELS:
        return None
    return SIDES[pair.unlabelled]


def _is_shaped_like_a_limb(body: Body) -> bool:
    inside, cell_mm = body.tissue > 0.5, np.linalg.norm(body.affine[:3, :2], axis=0)
    inside = inside[..., inside.any(axis=(0, 1))]
    if not inside.size:
        return False
    extents = [np.median(inside.any(axis=1 - axis).sum(axis=0)) for axis in (0, 1)]
    width_mm, depth_mm = extents * cell_mm
    return bool(width_mm < min(WIDEST_LIMB_MM, _FLATTEST_LIMB * depth_mm))


def _has_a_pair(mask: Mask, midline: Midline) -> bool:
    """Whether a class lies on both sides alike, as in a neck or a small animal."""
    for index, box in enumerate(class_boxes(len(mask.classes.names), mask.labels), start=1):
        halves = Halves.of(mask.labels[box] == index, mask.grid.affine_of(box), midline)
        sizes = [shares.sum() for shares in halves.shares.values()]
        if halves.is_pair and min(sizes) >= _SMALLER_OF_A_PAIR * sum(sizes):
            return True
    return False

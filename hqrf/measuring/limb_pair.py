"""Finding two limbs that lie side by side in a scan, even if they differ in size."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Labels
from hqrf.imaging import filters
from hqrf.imaging.body import Body
from hqrf.imaging.image import Image
from hqrf.imaging.limbs import LimbSettings, Section, find_sections
from hqrf.imaging.midline import Midline

WIDEST_LIMB_MM = 240  # a thigh of 75 cm around
MOST_LABELS = 0.5  # if this share lies in the limbs, the scan is one of limbs
_N_SLICES = 16
_TRUNK_OVER_ARM = 2.5  # in width
_HAND_OVER_LEG = 0.7
_UNLABELLED = 0.02  # of the other limb's labels
_LEAST_SHARE = 0.2  # of the labels, which must lie on slices with two limbs
_ASTRAY = 0.03  # the share of the limbs that a midline may put on the wrong side


@dataclass(frozen=True)
class _Gap:
    """Two parts of the body in the slice `z`, and the labelled share of each, the left first."""

    z: int
    column: float
    labelled: Array
    widths_mm: tuple[float, float]
    n_edges: int
    """How many of the scan's left and right edges the two parts reach."""

    @property
    def is_wide(self) -> bool:
        return max(self.widths_mm) > WIDEST_LIMB_MM

    @property
    def is_uneven(self) -> bool:
        return max(self.widths_mm) > _TRUNK_OVER_ARM * min(self.widths_mm)


@dataclass(frozen=True)
class LimbPair:
    """The `gaps` between the limbs, in the cells of a `body`."""

    body: Body
    gaps: tuple[_Gap, ...]

    @classmethod
    def find(cls, body: Body, labels: Labels) -> Self | None:
        """The pair in which the labels lie, if there is one.

        A trunk beside one arm has two parts too, and so has a chest with dark lungs. So parts that
        are wide, uneven or cut by the scan's edge count only if both are labelled.
        """
        gaps = [gap for gap in _gaps(body, labels) if not (gap.is_wide and gap.is_uneven)]
        if cls(body, tuple(gaps)).unlabelled is not None:
            gaps = [gap for gap in gaps if not (gap.is_wide or gap.is_uneven or gap.n_edges)]
        pair = cls(body, tuple(gaps))
        return pair if pair.labelled.sum() >= _LEAST_SHARE else None

    @property
    def labelled(self) -> Array:
        """The shares of all labels that lie in the left and in the right limb."""
        return sum((gap.labelled for gap in self.gaps), np.zeros(2))

    @property
    def unlabelled(self) -> int | None:
        """0 if the left limb has no labels, and 1 if the right has none."""
        shares = self.labelled
        return int(shares.argmin()) if shares.min() <= _UNLABELLED * shares.max() else None

    def midline(self, mirror: Midline) -> Midline:
        """The plane of symmetry if it separates the limbs, or else a plane through their gaps."""
        slices, columns = np.array([(gap.z, gap.column) for gap in self.gaps]).T
        tissue = self.body.tissue[..., slices.astype(int)]
        x, y = np.ogrid[: tissue.shape[0], : tissue.shape[1], :1][:2]
        a, b, c, shift = [*mirror.normal, -mirror.normal @ mirror.point] @ self.body.affine
        is_astray = (a * x + b * y + c * slices + shift > 0) != (x > columns)
        in_view = sum(float(gap.labelled.sum()) for gap in self.gaps if gap.n_edges < 2)
        is_sure = in_view >= MOST_LABELS
        if tissue[is_astray].sum() <= _ASTRAY * tissue.sum():
            return Midline(mirror.point, mirror.normal, mirror.is_sure or is_sure)
        slope = np.polyfit(slices, columns, 1)[0] if len(slices) > 1 else 0
        normal = [1, 0, -slope] @ np.linalg.inv(self.body.affine)[:3, :3]
        point = self.body.affine[:3] @ [columns.mean(), 0, slices.mean(), 1]
        return Midline(point, normal / np.linalg.norm(normal), is_sure)


def _gaps(body: Body, labels: Labels) -> list[_Gap]:
    """The gaps in a sample of the labelled slices, wherever a slice shows two main parts."""
    is_labelled = ((labels != 0) & (labels != IGNORE)).mean(axis=1, keepdims=True, dtype=np.float32)
    n_columns, _, n_slices = body.tissue.shape
    shares = filters.resize(is_labelled, (n_columns, 1, n_slices))[:, 0]
    slices = np.flatnonzero(shares.any(axis=0))
    if not slices.size:
        return []
    slices = slices[:: math.ceil(len(slices) / _N_SLICES)]
    shares /= shares[:, slices].sum()
    cell_mm = tuple(np.linalg.norm(body.affine[:3, :3], axis=0).tolist())
    gaps = []
    sections = find_sections(Image(body.tissue[None][..., slices], cell_mm), LimbSettings())
    for z, own in zip(slices.tolist(), sections, strict=True):
        if pair := _two_widest(own):
            left, right = pair
            cut = (left.cuts_mm[1] + right.cuts_mm[0]) / 2 / cell_mm[0]
            labelled = np.array([part.sum() for part in np.split(shares[:, z], [round(cut)])])
            n_edges = int(left.start_mm == 0) + int(right.stop_mm > (n_columns - 1) * cell_mm[0])
            gaps.append(_Gap(z, cut - 0.5, labelled, (left.width_mm, right.width_mm), n_edges))
    return gaps


def _two_widest(sections: list[Section]) -> list[Section]:
    """The two widest sections from left to right. It is empty if a third is nearly as wide."""
    widest = sorted(sections, key=lambda section: -section.width_mm)
    has_third = len(widest) > 2 and widest[2].width_mm > _HAND_OVER_LEG * widest[1].width_mm
    return [] if has_third or len(widest) < 2 else sorted(widest[:2], key=lambda one: one.start_mm)

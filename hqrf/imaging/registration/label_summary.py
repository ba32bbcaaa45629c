"""Summaries of the labelled scans, from which the registration's settings are planned."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Labels, Mask, Spacing
from hqrf.imaging.boxes import bounding_box, box_shape, grow

# Classes whose centroids spread by less than this share of the region do not show a rotation.
_MIN_SEPARATION = 0.1


@dataclass(frozen=True)
class LabelSummary:
    """A scan's voxel size, the size of the box around its labels, and each class's centroid.

    `depth_mm` is the median class's volume over its surface.
    """

    spacing_mm: Spacing
    extent_mm: Spacing
    centroids_mm: dict[int, Spacing]
    depth_mm: float


def foreground(labels: Labels) -> Mask:
    return np.asarray((labels > 0) & (labels != IGNORE))


def summarise(labels: Labels, spacing_mm: Spacing) -> LabelSummary:
    drawn = foreground(labels)
    box = bounding_box(drawn)
    cells = np.nonzero(drawn[box])
    classes = labels[box][cells]
    counts = np.bincount(classes)
    sums = np.array([np.bincount(classes, along) for along in cells]).T * spacing_mm
    centroids = {int(c): tuple((sums[c] / counts[c]).tolist()) for c in np.flatnonzero(counts)}
    extent = np.multiply(box_shape(box), spacing_mm)
    areas = _surfaces(labels[grow(box, 1, labels.shape)], spacing_mm)
    depths = [counts[c] / max(areas[c], 1e-6) for c in centroids]
    depth = float(np.median(depths)) if depths else 0.0
    return LabelSummary(tuple(spacing_mm), tuple(extent.tolist()), centroids, depth)


def _surfaces(labels: Labels, spacing_mm: Spacing) -> Array:
    """The area of each class's faces towards other classes, over a voxel's volume."""
    areas = np.zeros(IGNORE + 1)
    for axis, step in enumerate(spacing_mm):
        along = np.moveaxis(labels, axis, 0)
        first, second = along[:-1], along[1:]
        faces = (first != second) & (first != IGNORE) & (second != IGNORE)
        areas += np.bincount(np.append(first[faces], second[faces]), minlength=IGNORE + 1) / step
    return areas


def widest_turn_degrees(summaries: Sequence[LabelSummary], axis: int) -> float | None:
    """The largest rotation about `axis` between two scans' class centroids; `None` if unknown."""
    across, along = (other for other in range(3) if other != axis)
    turns = []
    for pair in combinations(summaries, 2):
        shared = sorted(pair[0].centroids_mm.keys() & pair[1].centroids_mm.keys())
        if len(shared) < 2:
            continue
        centroids = np.array([[summary.centroids_mm[c] for c in shared] for summary in pair])
        layouts = centroids[..., across] + 1j * centroids[..., along]
        layouts -= layouts.mean(axis=1, keepdims=True)
        match = (layouts[0] * layouts[1].conj()).mean()
        size = min(summary.extent_mm[side] for summary in pair for side in (across, along))
        if abs(match) > (_MIN_SEPARATION * size) ** 2:
            turns.append(abs(float(np.angle(match, deg=True))))
    return max(turns, default=None)

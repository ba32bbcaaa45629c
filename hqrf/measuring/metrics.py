"""How well a segmentation agrees with a reference. An undefined figure is NaN."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # which loads `spatial` on first use, so that a prediction does not wait for it
from scipy import ndimage

from hqrf.core.arrays import IGNORE, Array, Box, Labels, Mask, Spacing
from hqrf.imaging.overlap import Overlap, overlaps
from hqrf.imaging.regions import class_boxes
from hqrf.measuring.structures import Region, Tissue

DEFAULT_TOLERANCE_MM = 2.0
_ROUNDING = 1 + 1e-5  # a header's float32 spacing must not push a distance over the tolerance
_RESAMPLES = 2000


@dataclass(frozen=True)
class Surfaces:
    """The agreement of two boundaries."""

    hd95_mm: float = math.nan
    mean_distance_mm: float = math.nan
    dice: float = math.nan


@dataclass(frozen=True)
class FatFractions:
    """The mean fat fraction of a whole structure, and that of its inner voxels."""

    mean: float = math.nan
    core: float = math.nan


@dataclass(frozen=True)
class Comparison:
    """The prediction against the reference, for one class of one case."""

    overlap: Overlap
    surfaces: Surfaces
    predicted_fat: FatFractions
    reference_fat: FatFractions


def compare(
    reference: Labels,
    prediction: Labels,
    n_classes: int,
    spacing_mm: Spacing,
    tolerance_mm: float = DEFAULT_TOLERANCE_MM,
    tissue: Tissue | None = None,
) -> list[Comparison]:
    """Compare the overlap, the surfaces and the fat fraction of each foreground class."""
    diagonal_mm = float(np.linalg.norm(np.multiply(reference.shape, spacing_mm)))
    boxes = class_boxes(n_classes, reference, prediction)
    fat = fat_fractions(reference, prediction, n_classes, spacing_mm, tissue or Tissue())
    comparisons = []
    for index, overlap in enumerate(overlaps(reference, prediction, n_classes), start=1):
        box = boxes[index - 1]
        ignored = reference[box] == IGNORE
        truth, found = reference[box] == index, (prediction[box] == index) & ~ignored
        surfaces = Surfaces()
        if overlap.reference_voxels and overlap.predicted_voxels:
            truth_mm, found_mm = (_boundary(mask, ignored) * spacing_mm for mask in (truth, found))
            surfaces = _compare_surfaces(truth_mm, found_mm, tolerance_mm)
        elif overlap.reference_voxels or overlap.predicted_voxels:
            surfaces = Surfaces(diagonal_mm, diagonal_mm, 0.0)  # worse than any real distance
        comparisons.append(Comparison(overlap, surfaces, *fat[index - 1]))
    return comparisons


def fat_fractions(
    reference: Labels, prediction: Labels, n_classes: int, spacing_mm: Spacing, tissue: Tissue
) -> list[tuple[FatFractions, FatFractions]]:
    """Each class's predicted and reference fat fractions, without the `IGNORE` voxels."""
    if tissue.fractions is None:
        return [(FatFractions(), FatFractions())] * (n_classes - 1)

    def of(labels: Labels, index: int, box: Box) -> FatFractions:
        ignored = reference[box] == IGNORE
        region = Region.of((labels[box] == index) | ignored, box, tissue, spacing_mm)
        return FatFractions(*region.mean_and_core(~ignored))

    boxes = enumerate(class_boxes(n_classes, reference, prediction), start=1)
    return [(of(prediction, *own), of(reference, *own)) for own in boxes]


def bootstrap_interval(values: Array, subjects: Sequence[str], seed: int) -> tuple[float, float]:
    """The 95% percentile interval of the mean over classes of each class's mean over cases.

    `values` is [case, class]. Subjects are drawn with replacement, each with all their cases.
    """
    known = ~np.isnan(values)
    names, subject_of = np.unique(subjects, return_inverse=True)
    if len(np.unique(subject_of[known.any(axis=1)])) < 2:
        return math.nan, math.nan
    rng = np.random.default_rng(seed)
    draws = rng.multinomial(len(names), np.full(len(names), 1 / len(names)), _RESAMPLES)
    weights = draws[:, subject_of].astype(np.float64)
    with np.errstate(invalid="ignore"):
        class_means = (weights @ np.where(known, values, 0)) / (weights @ known)
    defined = class_means[~np.isnan(class_means).all(axis=1)]
    low, high = np.quantile(np.nanmean(defined, axis=1), [0.025, 0.975])
    return float(low), float(high)


def _boundary(mask: Mask, ignored: Mask) -> Array:
    """Indices of the voxels with a face on another class, or on the edge of the scan."""
    return np.argwhere(mask & ~ndimage.binary_erosion(mask | ignored))


def _compare_surfaces(reference_mm: Array, prediction_mm: Array, tolerance_mm: float) -> Surfaces:
    if not (len(reference_mm) and len(prediction_mm)):  # only unlabelled voxels surround it
        return Surfaces()
    reference_to_prediction_mm = scipy.spatial.KDTree(prediction_mm).query(reference_mm)[0]
    prediction_to_reference_mm = scipy.spatial.KDTree(reference_mm).query(prediction_mm)[0]
    directed = (reference_to_prediction_mm, prediction_to_reference_mm)
    pooled = np.concatenate(directed)
    return Surfaces(
        hd95_mm=max(float(np.percentile(distances, 95)) for distances in directed),
        mean_distance_mm=float(pooled.mean()),
        dice=float(np.mean(pooled <= tolerance_mm * _ROUNDING)),
    )

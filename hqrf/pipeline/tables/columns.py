"""The columns of the tables that `measure` and `evaluate` write, in their order."""

from collections.abc import Mapping
from typing import Any, NamedTuple

Cells = Mapping[str, Any]
"""One row of a table, by column name. An undefined figure is NaN."""


class Column(NamedTuple):
    """A column's heading, its unit if it has one, and what it holds."""

    name: str
    unit: str
    description: str


_CASE = Column("case", "", "The case's name")
_LABEL = Column("label", "", "The class's label value, or the smallest of several that are merged")
_NAME = Column("name", "", "The class's name")
_FLAGS = Column("flags", "", "The codes of the flags on the case and on this class")
_SOURCE = Column(
    "source", "", "Whose mask it is: `model`, `edited`, `other` if that is unknown, or `labels`"
)
_SLICE = Column("slice", "", "The axial slice, from 0 at the inferior end")
_AREA = Column("area_mm2", "mm²", "The area in that slice")
_FAT_FRACTION = Column("fat_fraction_mean", "", "The mean of F/(F+W) per voxel, from 0 to 1")
CHANNEL_MEAN = Column("<channel>_mean", "", "Each channel's mean, if there is no fat fraction")

MEASUREMENTS = (
    _CASE,
    _LABEL,
    _NAME,
    Column("voxels", "", "The number of voxels. One that a side or a level cuts counts in part"),
    Column("volume_ml", "ml", "The volume. A voxel's is the determinant of the affine"),
    _FAT_FRACTION,
    Column("fat_fraction_median", "", "The median of those fractions"),
    Column("fat_fraction_sd", "", "Their standard deviation, which divides by n − 1"),
    Column("fat_fraction_voxels", "", "The voxels that have a fat fraction, and are not eroded"),
    Column("fat_volume_ml", "ml", "The volume times the mean fat fraction before any erosion"),
    Column("lean_volume_ml", "ml", "The volume less `fat_volume_ml`, so a share of every voxel"),
    CHANNEL_MEAN,
    Column("components", "", "The connected pieces. Voxels that share a corner are connected"),
    Column("touches_border", "", "Whether it reaches the scan's edge, so a part may be missing"),
    Column("confidence", "", "The class's expected Dice, for a mask as the model wrote it"),
    _FLAGS,
    _SOURCE,
    Column("verdict", "", "With `--qc`: the structure's verdict, or else its case's"),
    Column("fat_fraction_core", "", "The mean fat fraction of the inner voxels"),
    Column("fat_fraction_pooled", "", "ΣF / Σ(F + W), which weighs bright voxels more"),
    Column("thin", "", "Whether under a tenth of the voxels are inner ones"),
    Column("fatty_tissue_ml", "ml", "With `--fatty-above`: the voxels above that fat fraction"),
    Column("lean_tissue_ml", "ml", "The volume less `fatty_tissue_ml`, so whole voxels"),
    Column("side", "", "With `--split-sides`: the patient's `left` or `right`"),
    Column("component", "", "With `--split-components`: the piece, from 1 at the head"),
    Column("level", "", "With `--at` or `--between`: the level, or the two levels"),
    _AREA._replace(description="With `--at`: the area in the level's slice"),
    Column("fatty_area_mm2", "mm²", "With `--fatty-above` too: the area above that fat fraction"),
    Column("lean_area_mm2", "mm²", "The area less `fatty_area_mm2`"),
    _SLICE,
)
VOLUMES = frozenset(column.name for column in MEASUREMENTS if column.unit == "ml")

SLICES = (
    _CASE,
    _LABEL,
    _NAME,
    _SLICE,
    Column("position_mm", "mm", "The superior coordinate of the structure's centroid there"),
    Column("voxels", "", "The number of its voxels there"),
    _AREA,
    _FAT_FRACTION,
)

METRICS = (
    _CASE,
    _LABEL,
    _NAME,
    Column("dice", "", "2 TP / (2 TP + FP + FN)"),
    Column("iou", "", "TP / (TP + FP + FN)"),
    Column("precision", "", "TP / (TP + FP), and 0 if the structure was missed"),
    Column("recall", "", "TP / (TP + FN)"),
    Column("hd95_mm", "mm", "The larger of the two directed 95th percentiles of surface distance"),
    Column("mean_surface_distance_mm", "mm", "The mean of the distances of both directions"),
    Column("surface_dice", "", "The share of those distances within `--tolerance-mm` (2)"),
    Column("reference_ml", "ml", "The volume in the reference"),
    Column("predicted_ml", "ml", "The volume in the prediction"),
    Column("volume_error_ml", "ml", "The predicted volume minus the reference's"),
    Column("absolute_volume_error_ml", "ml", "That error without its sign"),
    Column("fat_fraction_error", "", "The predicted mean fat fraction minus the reference's"),
    Column("absolute_fat_fraction_error", "", "That error without its sign"),
    Column("missed", "", "1 if the structure is there and nothing was predicted, and else 0"),
    Column("reference_voxels", "", "The voxels in the reference"),
    Column("predicted_voxels", "", "The voxels in the prediction"),
    Column("true_positives", "", "TP, the voxels in both"),
    Column("false_positives", "", "FP, the voxels in the prediction only"),
    Column("false_negatives", "", "FN, the voxels in the reference only"),
    Column("true_negatives", "", "The labelled voxels in neither"),
    Column("reference_fat_fraction", "", "The mean fat fraction in the reference"),
    Column("predicted_fat_fraction", "", "The mean fat fraction in the prediction"),
    _FLAGS,
    _SOURCE,
)

AGREEMENT = (
    _LABEL,
    _NAME,
    Column("measure", "", "`volume_ml` or `fat_fraction`. The bias and its limits have its unit"),
    Column("cases", "", "The pairs. A missed structure has a volume of 0, and no fat fraction"),
    Column("bias", "", "The mean of prediction minus reference"),
    Column("lower_limit", "", "The bias − 1.96 SD (Bland and Altman, 1986)"),
    Column("upper_limit", "", "The bias + 1.96 SD"),
    Column("icc", "", "ICC(2,1): two-way, absolute agreement, single (Shrout and Fleiss, 1979)"),
    Column("cv", "", "The within-subject SD, √(Σd² / 2n), over the mean of all values"),
)


def in_order(table: tuple[Column, ...], cells: Cells) -> dict[str, Any]:
    """The cells in the order of the table, which must have a column for each of them."""
    order = [column.name for column in table]
    return {name: cells[name] for name in sorted(cells, key=order.index)}

"""The columns of the tables that `measure` writes, in their order."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from hqrf.core.errors import ConfigError
from hqrf.core.words import suggestion

PROVENANCE_KEY = "GeneratedBy"
"""The one key of a table's JSON dictionary that does not describe a column."""

Cells = Mapping[str, Any]
"""One row of a table, by column name. An undefined figure is NaN."""


class Column(NamedTuple):
    """A column's heading, its unit if it has one, and what it holds.

    A table has the column only if all of its `needs` are met. The need ``fat`` stands for fat
    fractions, and each other need for the option of that name.
    """

    name: str
    unit: str
    description: str
    needs: tuple[str, ...] = ()


_FAT, _FATTY = ("fat",), ("fatty_above",)

_CASE = Column("case", "", "The case's name")
_LABEL = Column("label", "", "The class's label value, or the smallest of several that are merged")
_NAME = Column("name", "", "The class's name")
_FLAGS = Column("flags", "", "The codes of the flags on the case and on this class")
_SLICE = Column("slice", "", "The axial slice, by its index in the scan's file, from 0")
_AREA = Column("area_mm2", "mm²", "The area in that slice")
_CORE = Column(
    "fat_fraction_core", "", "The mean fat fraction of the inner voxels, from 0 to 1", _FAT
)
_FAT_FRACTION = Column("fat_fraction_mean", "", "The mean of F/(F+W) per voxel, from 0 to 1", _FAT)
_SIDE = Column(
    "side", "", "With `--split-sides`: the patient's `left` or `right`", ("split_sides",)
)
_FATTY_AREA = Column(
    "fatty_area_mm2",
    "mm²",
    "With `--fatty-above`: the area of the voxels above that fat fraction",
    _FATTY,
)
_LEAN_AREA = Column(
    "lean_area_mm2", "mm²", "The area less `fatty_area_mm2`, counted in whole voxels", _FATTY
)
CHANNEL_MEAN = Column("<channel>_mean", "", "Each channel's mean, if there is no fat fraction")

MEASUREMENTS = (
    _CASE,
    _LABEL,
    _NAME,
    _SIDE,
    Column(
        "component",
        "",
        "With `--split-components`: the piece, from 1 at the head",
        ("split_components",),
    ),
    Column("level", "", "With `--at` or `--between`: the level, or the two levels", ("levels",)),
    _SLICE._replace(needs=("at",)),
    Column(
        "voxels",
        "",
        "The number of voxels. One cut by a side, a level or `--shared-coverage` counts in part",
    ),
    Column("volume_ml", "ml", "The number of voxels times the volume of one voxel"),
    _CORE,
    _FAT_FRACTION,
    Column("fat_fraction_median", "", "The median of the voxels' fat fractions, from 0 to 1", _FAT),
    Column("fat_fraction_pooled", "", "ΣF / Σ(F + W), which weighs bright voxels more", _FAT),
    Column(
        "fat_fraction_sd", "", "The SD of the voxels' fat fractions, which divides by n − 1", _FAT
    ),
    Column(
        "fat_fraction_voxels", "", "The voxels that have a fat fraction, and are not eroded", _FAT
    ),
    Column("thin", "", "Whether under a tenth of the voxels are inner ones", _FAT),
    Column(
        "fat_volume_ml", "ml", "The volume times the mean fat fraction before any erosion", _FAT
    ),
    Column(
        "lean_volume_ml",
        "ml",
        "The volume less `fat_volume_ml`. Every voxel counts by its share of water, whereas "
        "`lean_tissue_ml` counts whole voxels under a threshold",
        _FAT,
    ),
    Column(
        "fatty_tissue_ml", "ml", "With `--fatty-above`: the voxels above that fat fraction", _FATTY
    ),
    Column(
        "lean_tissue_ml",
        "ml",
        "The volume less `fatty_tissue_ml`. A voxel under the threshold counts whole, with its "
        "fat, whereas `lean_volume_ml` counts every voxel's share of water",
        _FATTY,
    ),
    _AREA._replace(description="With `--at`: the area in the level's slice", needs=("at",)),
    _FATTY_AREA._replace(needs=("at", *_FATTY)),
    _LEAN_AREA._replace(needs=("at", *_FATTY)),
    Column(
        "contractile_area_mm2",
        "mm²",
        "With `--at`: the area × (1 − the mean fat fraction before any erosion)",
        ("at", *_FAT),
    ),
    CHANNEL_MEAN,
    Column("components", "", "The connected pieces. Voxels that share a corner are connected"),
    Column("touches_border", "", "Whether it reaches the scan's edge, so a part may be missing"),
    Column("confidence", "", "The class's expected Dice, if it is as the model predicted it"),
    Column(
        "likely_volume_error",
        "",
        "The error that `finish` stated for the class, as a share of its volume",
    ),
    _FLAGS,
    Column(
        "source",
        "",
        "Whose mask it is: `model`, `edited`, `finished`, `other` if unknown, or `labels`",
    ),
    Column("verdict", "", "The structure's verdict, or else its case's", ("verdicts",)),
)
VOLUMES = frozenset(column.name for column in MEASUREMENTS if column.unit == "ml")

_ALWAYS = {"case", "label", "name", "side", "component", "level", "flags", "source", "verdict"}

SLICES = (
    _CASE,
    _LABEL,
    _NAME,
    _SIDE,
    _SLICE,
    Column("position_mm", "mm", "The superior coordinate of the structure's centroid there"),
    Column(
        "position_share",
        "",
        "How far down the structure the slice's middle lies, from 0 at its top to 1 at its bottom",
    ),
    Column("voxels", "", "The number of its voxels there"),
    _AREA,
    _CORE,
    _FAT_FRACTION,
    _FATTY_AREA,
    _LEAN_AREA,
    _FLAGS,
)


def columns_with(table: tuple[Column, ...], met: Collection[str]) -> dict[str, Column]:
    """The columns whose needs are `met`, by name."""
    return {column.name: column for column in table if set(column.needs).issubset(met)}


def measurement_columns(
    met: Collection[str], channels: Sequence[str], chosen: Sequence[str]
) -> dict[str, Column]:
    """The columns of a table of measurements. If any are `chosen`, other figures are left out."""
    columns = {}
    for name, column in columns_with(MEASUREMENTS, met).items():
        if column != CHANNEL_MEAN:
            columns[name] = column
        elif "fat" not in met:
            for one in channels:
                columns[f"{one}_mean"] = Column(f"{one}_mean", "", f"The mean of the image `{one}`")
    for name in (name for name in chosen if name not in columns):
        needs = [need for one in MEASUREMENTS if one.name == name for need in one.needs]
        if need := next((need for need in needs if need not in met), None):
            what = {"fat": "fat and water images", "levels": "--at or --between"}
            what["verdicts"] = "the verdicts, which --no-qc sets aside"
            option = what.get(need, f"--{need.replace('_', '-')}")
            raise ConfigError(f"the column '{name}' needs {option}.")
        raise ConfigError(f"there is no column '{name}'. {suggestion(name, columns)}")
    return {name: one for name, one in columns.items() if not chosen or name in {*_ALWAYS, *chosen}}

"""The columns of a structure's row in the table of measurements."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hqrf.analysis.measurements import Structure, fat_fraction_map
from hqrf.core.arrays import Floats
from hqrf.core.channels import fat_water
from hqrf.core.errors import ConfigError
from hqrf.core.flags import Flag
from hqrf.core.geometry import Geometry
from hqrf.core.scan import Scan

Row = Mapping[str, Any]


def scan_fat_fraction(scan: Scan) -> Floats | None:
    """The fat fraction of each voxel, if the scan has a fat and a water channel."""
    pair = fat_water(scan.channel_names)
    if pair is None:
        return None
    fractions = fat_fraction_map(scan.channels[pair[0]], scan.channels[pair[1]])
    if scan.valid is not None:
        fractions[~scan.valid] = np.nan
    return fractions


def check_erosion(erode_mm: float) -> None:
    if not 0 <= erode_mm < math.inf:
        raise ConfigError(f"the erosion is {erode_mm} mm; it must be 0 or more.")


def contents(scan: Scan) -> tuple[Floats | None, list[Floats]]:
    """What is averaged in a structure: the fat fraction, or else each channel."""
    if (fractions := scan_fat_fraction(scan)) is not None:
        return fractions, []
    if scan.valid is not None:
        scan.channels[:, ~scan.valid] = np.nan
    return None, list(scan.channels)


def figures(structure: Structure, grid: Geometry, channels: Sequence[str] | None) -> Row:
    """The size and content of a structure: the means of `channels`, or without them its fat."""
    volume_ml = structure.voxels * grid.voxel_ml
    if channels is None:
        fat_ml = volume_ml * structure.fat_share if structure.voxels else 0.0
        content = {
            "fat_fraction_mean": structure.fat_fraction.mean,
            "fat_fraction_median": structure.fat_fraction.median,
            "fat_fraction_sd": structure.fat_fraction.sd,
            "fat_fraction_voxels": structure.fat_fraction.voxels,
            "fat_volume_ml": fat_ml,
            "lean_volume_ml": volume_ml - fat_ml,
        }
    else:
        means = zip(channels, structure.channel_means, strict=True)
        content = {f"{channel}_mean": mean for channel, mean in means}
    return {
        "voxels": structure.voxels,
        "volume_ml": volume_ml,
        **content,
        "components": structure.components,
        "touches_border": structure.touches_border,
    }


def judgement(confidence: float | None, flags: Sequence[Flag]) -> Row:
    """What the model said of a structure."""
    return {"confidence": confidence, "flags": " ".join(dict.fromkeys(f.code for f in flags))}

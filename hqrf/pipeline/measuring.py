"""The columns of a structure's row in the table of measurements."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hqrf.analysis.measurements import (
    Structure,
    erodes,
    fat_fraction_map,
    is_centred,
    measure_structures,
)
from hqrf.core.arrays import Floats, Labels
from hqrf.core.channels import fat_water
from hqrf.core.errors import ConfigError
from hqrf.core.flags import Flag, codes
from hqrf.core.geometry import Geometry
from hqrf.core.scan import Scan

logger = logging.getLogger(__name__)

Row = Mapping[str, Any]

NOT_ERODED = Flag("not_eroded", "The erosion is shorter than a voxel, and removes nothing.")
_GAPS = Flag("fat_fraction_gaps", "Over a tenth of the structure has no fat fraction.")
_ENOUGH = 0.9


def scan_fat_fraction(scan: Scan) -> tuple[Floats | None, tuple[Flag, ...]]:
    """The fat fraction of each voxel, if the scan has a fat and a water channel, and any doubt."""
    pair = fat_water(scan.channel_names)
    if pair is None:
        return None, ()
    fat, water = (scan.channels[index] for index in pair)
    fractions, doubts = fat_fraction_map(fat, water), []
    if scan.valid is not None:
        fractions[~scan.valid] = np.nan
    if is_centred(fat) or is_centred(water):
        fractions[:] = np.nan
        reason = "are centred on zero, as after z-scoring, so they give no fat fraction"
        doubts.append(Flag("normalised_channels", f"Fat and water {reason}."))
    elif (peak := fat.max()) == water.max() and peak in (1, 255):
        reason = f"both peak at {peak:g}: if they were scaled apart, the fat fraction is wrong"
        doubts.append(Flag("normalised_channels", f"Fat and water {reason}."))
    for doubt in doubts:
        logger.warning("%s: %s Use the scanner's own values.", scan.name, doubt.message)
    return fractions, tuple(doubts)


def check_erosion(erode_mm: float) -> None:
    if not 0 <= erode_mm < math.inf:
        raise ConfigError(f"the erosion is {erode_mm} mm; it must be 0 or more.")


@dataclass(frozen=True)
class Contents:
    """What is averaged in a structure: the fat `fractions`, or else each of the `channels`."""

    fractions: Floats | None = None
    channels: Sequence[Floats] = ()
    doubts: tuple[Flag, ...] = ()

    @classmethod
    def of(cls, scan: Scan) -> "Contents":
        fractions, doubts = scan_fat_fraction(scan)
        if fractions is not None:
            return cls(fractions, (), scan.doubts + doubts)
        if scan.valid is not None:
            scan.channels[:, ~scan.valid] = np.nan
        return cls(None, list(scan.channels), scan.doubts)

    def measure(
        self, labels: Labels, n_classes: int, grid: Geometry, erode_mm: float
    ) -> list[tuple[Structure, tuple[Flag, ...]]]:
        """Each structure, with the doubts about its figures."""
        structures = measure_structures(
            labels,
            n_classes,
            grid.spacing_mm,
            fat_fraction=self.fractions,
            channels=self.channels,
            erode_mm=erode_mm,
        )
        doubts = self.doubts
        if self.fractions is None:
            return [(structure, doubts) for structure in structures]
        if erode_mm and not erodes(erode_mm, grid.spacing_mm):
            doubts += (NOT_ERODED,)
        return [(s, doubts + (_GAPS,) * (s.fat_voxels < _ENOUGH * s.voxels)) for s in structures]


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
    return {"confidence": confidence, "flags": codes(flags)}

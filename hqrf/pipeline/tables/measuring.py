"""The columns of a structure's row in the table of measurements."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from hqrf.analysis.measurements import (
    Region,
    Structure,
    Tissue,
    erodes,
    fat_fraction_map,
    find_regions,
    is_centred,
)
from hqrf.core.arrays import Array, Floats, Labels
from hqrf.core.channels import fat_water
from hqrf.core.errors import ConfigError
from hqrf.core.flags import Flag, codes
from hqrf.core.geometry import Geometry
from hqrf.core.scan import Scan

logger = logging.getLogger(__name__)

Row = Mapping[str, Any]

NOT_ERODED = Flag.of("not_eroded")
_GAPS = Flag.of("fat_fraction_gaps")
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
        doubts.append(Flag.of("normalised_channels", f"Fat and water {reason}."))
    elif (peak := fat.max()) == water.max() and peak in (1, 255):
        reason = f"both peak at {peak:g}: if they were scaled apart, the fat fraction is wrong"
        doubts.append(Flag.of("normalised_channels", f"Fat and water {reason}."))
    for doubt in doubts:
        logger.warning("%s: %s", scan.name, doubt.message)
    return fractions, tuple(doubts)


@dataclass(frozen=True)
class Recipe:
    """How fat is measured: after this erosion, and with the fraction over which it is fatty."""

    erode_mm: float = 0.0
    fatty_above: float | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.erode_mm < math.inf:
            raise ConfigError(f"the erosion is {self.erode_mm} mm; it must be 0 or more.")
        if self.fatty_above is not None and not 0 < self.fatty_above < 1:
            raise ConfigError(
                f"--fatty-above is {self.fatty_above:g}; it must lie between 0 and 1, as 0.5 does."
            )

    def check_fat(self, has_fat: bool) -> None:
        if self.fatty_above is not None and not has_fat:
            raise ConfigError("--fatty-above needs fat and water images, or a --fat-fraction-map.")


@dataclass(frozen=True)
class Contents:
    """A scan's `tissue`, the names of its channels if they are averaged, and doubts about it."""

    tissue: Tissue = field(default_factory=Tissue)
    channels: Sequence[str] = ()
    doubts: tuple[Flag, ...] = ()

    @classmethod
    def of(cls, scan: Scan) -> Self:
        fractions, doubts = scan_fat_fraction(scan)
        if pair := fat_water(scan.channel_names):
            signals = [scan.channels[index] for index in pair]
            return cls(Tissue(fractions, signals), (), scan.doubts + doubts)
        channels = (
            scan.channels if scan.valid is None else np.where(scan.valid, scan.channels, np.nan)
        )
        return cls(Tissue(channels=list(channels)), scan.channel_names, scan.doubts)

    @property
    def has_fat(self) -> bool:
        return self.tissue.fractions is not None


@dataclass(frozen=True)
class Gauge:
    """Turns the structures of one scan into the cells of rows."""

    contents: Contents
    grid: Geometry
    recipe: Recipe

    def regions(self, labels: Labels, n_classes: int) -> Iterator[Region]:
        tissue, erode_mm = self.contents.tissue, self.recipe.erode_mm
        return find_regions(labels, n_classes, self.grid.spacing_mm, tissue, erode_mm)

    def measure(self, region: Region, shares: Array | None = None) -> Structure:
        return region.measure(shares, self.recipe.fatty_above or math.inf)

    def figures(self, structure: Structure) -> Row:
        """The columns that come before a structure's confidence."""
        volume_ml, fat = structure.voxels * self.grid.voxel_ml, structure.fat_fraction
        if self.contents.has_fat:
            fat_ml, lean_ml = _split(volume_ml, structure.fat_share)
            content = {
                "fat_fraction_mean": fat.mean,
                "fat_fraction_median": fat.median,
                "fat_fraction_sd": fat.sd,
                "fat_fraction_voxels": fat.voxels,
                "fat_volume_ml": fat_ml,
                "lean_volume_ml": lean_ml,
            }
        else:
            means = zip(self.contents.channels, structure.channel_means, strict=True)
            content = {f"{channel}_mean": mean for channel, mean in means}
        return {
            "voxels": structure.voxels,
            "volume_ml": volume_ml,
            **content,
            "components": structure.components,
            "touches_border": structure.touches_border,
        }

    def further_figures(self, structure: Structure) -> Row:
        """The columns that come after its source."""
        cells = {}
        if self.contents.has_fat:
            cells["fat_fraction_core"] = structure.core_fat_fraction
            cells["fat_fraction_pooled"] = structure.fat_fraction.pooled
            cells["thin"] = structure.is_thin
        if self.recipe.fatty_above is not None:
            parts = _split(structure.voxels * self.grid.voxel_ml, structure.fatty_share)
            cells["fatty_tissue_ml"], cells["lean_tissue_ml"] = parts
        return cells

    def areas(self, structure: Structure) -> Row:
        """The columns of a structure in one axial slice."""
        cells = {"area_mm2": structure.voxels * self.pixel_mm2}
        if self.recipe.fatty_above is not None:
            parts = _split(cells["area_mm2"], structure.fatty_share)
            cells["fatty_area_mm2"], cells["lean_area_mm2"] = parts
        return cells

    @property
    def pixel_mm2(self) -> float:
        return float(np.linalg.norm(np.cross(*self.grid.affine[:3, :2].T)))

    def doubts(self, structure: Structure) -> tuple[Flag, ...]:
        erode_mm, has_fat = self.recipe.erode_mm, self.contents.has_fat
        raised = {
            NOT_ERODED: erode_mm and not erodes(erode_mm, self.grid.spacing_mm),
            _GAPS: structure.fat_voxels < _ENOUGH * structure.voxels,
        }
        return (*self.contents.doubts, *(flag for flag in raised if has_fat and raised[flag]))


def judgement(confidence: float | None, flags: Sequence[Flag]) -> Row:
    """What the model said of a structure."""
    return {"confidence": confidence, "flags": codes(flags)}


def _split(size: float, share: float) -> tuple[float, float]:
    return (size * share, size - size * share) if size else (0.0, 0.0)

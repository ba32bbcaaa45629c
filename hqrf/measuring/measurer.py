"""From a structure's voxels to its row in the table of measurements."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Labels
from hqrf.core.errors import ConfigError
from hqrf.core.flags import Flag, codes
from hqrf.core.geometry import Geometry
from hqrf.measuring.columns import CHANNEL_MEAN, MEASUREMENTS, VOLUMES, Cells
from hqrf.measuring.coverage import Coverage
from hqrf.measuring.parts import ends_of
from hqrf.measuring.structures import Region, Section, Structure, Tissue, erodes, find_regions

_LEAST_SHARE_WITH_FAT_FRACTION = 0.9


@dataclass(frozen=True)
class Row:
    """The measurements of a structure, or of one side, piece or level of it.

    `figures` go by column name. `case` and the fields after it are `None` where they do not apply.
    """

    label: int
    name: str
    figures: Mapping[str, float]
    channel_means: Mapping[str, float]
    flags: tuple[Flag, ...]
    confidence: float | None = None
    likely_volume_error: float | None = None
    case: str | None = None
    source: str | None = None
    verdict: str | None = None
    side: str | None = None
    component: int | None = None
    level: str | None = None
    n_drawn: int = 0
    """The number of slices that a person drew, if the mask is finished. It is not written."""

    def cells(self) -> Cells:
        """The row as it is written, and as the Python functions return it."""
        keys = ("case", "label", "name", "source", "verdict", "side", "component", "level")
        cells = {key: getattr(self, key) for key in keys if getattr(self, key) is not None}
        cells |= {**self.figures, "confidence": self.confidence, "flags": codes(self.flags)}
        cells["likely_volume_error"] = self.likely_volume_error
        means = {f"{channel}_mean": mean for channel, mean in self.channel_means.items()}
        ordered: dict[str, object] = {}
        for column in MEASUREMENTS:
            if column == CHANNEL_MEAN:
                ordered |= means
            elif column.name in cells:
                ordered[column.name] = cells[column.name]
        return ordered


@dataclass(frozen=True)
class FatOptions:
    """The erosion before a fat fraction is taken, and the fraction above which a voxel is fatty."""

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
class Measurer:
    """Measures the structures of one scan."""

    tissue: Tissue
    scan_flags: tuple[Flag, ...]
    grid: Geometry
    options: FatOptions

    @property
    def has_fat(self) -> bool:
        return self.tissue.fractions is not None

    @property
    def pixel_mm2(self) -> float:
        return float(np.linalg.norm(np.cross(*self.grid.affine[:3, :2].T)))

    def regions(
        self, labels: Labels, n_classes: int, shared: Coverage | None = None
    ) -> Iterator[Region]:
        """Each class's region. With `shared`, the scan counts as ending with its shared part."""
        tissue, erode_mm = self.tissue, self.options.erode_mm
        hidden_in = shared.is_hidden if shared else None
        return find_regions(labels, n_classes, self.grid.spacing_mm, tissue, erode_mm, hidden_in)

    def row(
        self, label: int, name: str, region: Region, shares: Array | None = None, area: bool = False
    ) -> Row:
        """Measure a region, or these `shares` of its voxels. An `area` has no volumes."""
        structure = region.measure(shares, self.options.fatty_above or math.inf)
        figures = self._figures(structure)
        if area:
            figures |= dict.fromkeys(VOLUMES & figures.keys(), math.nan)
            figures |= self._areas(structure.voxels, structure.fatty_share)
            if self.has_fat:
                _, figures["contractile_area_mm2"] = _split(
                    figures["area_mm2"], structure.fat_share
                )
        flags = (*self.scan_flags, *self._fat_flags(structure))
        return Row(label, name, figures, structure.channel_means, flags)

    def slices(
        self, region: Region, shares: Array
    ) -> Iterator[tuple[dict[str, float], tuple[Flag, ...]]]:
        """The figures of these `shares` of a region, and their flags, in each axial slice."""
        bottom, top = (end + region.box[2].start for end in ends_of(shares > 0))
        is_cut = bottom < 0 or top > self.grid.shape[2] - 1
        flags = (Flag.of("length_cut_off"),) if is_cut else ()
        for section in region.sections(shares, self.options.fatty_above or math.inf):
            way_down = (top - section.index) / (top - bottom)
            figures = {
                "slice": self.grid.slice_number(2, section.index),
                "position_mm": float(self.grid.affine[2] @ (*section.centre, 1)),
                "position_share": way_down if 0 < way_down < 1 else math.nan,
                "voxels": section.voxels,
                **self._areas(section.voxels, section.fatty_share),
            }
            if self.has_fat:
                figures["fat_fraction_core"] = section.fat_fraction_core
                figures["fat_fraction_mean"] = section.fat_fraction_mean
            yield figures, (*flags, *self._fat_flags(section))

    def _areas(self, voxels: float, fatty_share: float) -> dict[str, float]:
        areas = {"area_mm2": voxels * self.pixel_mm2}
        if self.options.fatty_above is not None:
            areas["fatty_area_mm2"], areas["lean_area_mm2"] = _split(areas["area_mm2"], fatty_share)
        return areas

    def _figures(self, structure: Structure) -> dict[str, float]:
        volume_ml = structure.voxels * self.grid.voxel_ml
        figures = {
            "voxels": structure.voxels,
            "volume_ml": volume_ml,
            "components": structure.components,
            "touches_border": structure.touches_border,
            **structure.fat_figures,
        }
        if self.has_fat:
            parts = _split(volume_ml, structure.fat_share)
            figures["fat_volume_ml"], figures["lean_volume_ml"] = parts
        if self.options.fatty_above is not None:
            parts = _split(volume_ml, structure.fatty_share)
            figures["fatty_tissue_ml"], figures["lean_tissue_ml"] = parts
        return figures

    def _fat_flags(self, structure: Structure | Section) -> Iterator[Flag]:
        if not self.has_fat:
            return
        if self.options.erode_mm and not erodes(self.options.erode_mm, self.grid.spacing_mm):
            yield Flag.of("not_eroded")
        if structure.fat_voxels < _LEAST_SHARE_WITH_FAT_FRACTION * structure.voxels:
            yield Flag.of("fat_fraction_gaps")


def _split(size: float, share: float) -> tuple[float, float]:
    """A share of a size, and the rest. Both are 0 for an absent structure, whose share is NaN."""
    return (size * share, size - size * share) if size else (0.0, 0.0)

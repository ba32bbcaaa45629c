"""One table of volumes and fat fractions from a folder of masks."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hqrf.analysis.measurements import Structure, fattest_tissue, without_noise
from hqrf.core.arrays import Floats
from hqrf.core.case import NO_FILE, Case
from hqrf.core.channels import dixon_role, fat_water
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.flags import Flag
from hqrf.core.geometry import Geometry
from hqrf.core.parallel import workers
from hqrf.core.words import some_of
from hqrf.io.cohorts.cases import read_cases
from hqrf.io.images.volumes import read_geometry, read_map, read_scan
from hqrf.io.results.tables import write_table
from hqrf.pipeline.cases import each_case
from hqrf.pipeline.mask_folder import open_masks
from hqrf.pipeline.masks import Mask, Masks
from hqrf.pipeline.measuring import (
    NOT_ERODED,
    Contents,
    Row,
    check_erosion,
    figures,
    judgement,
)

logger = logging.getLogger(__name__)

_AT_EDGE = Flag("cut_off_unchecked", "It touches the scan's edge, as in some training scans.")
# Noise takes a scanner's map a little past its full scale, and some fat is always in view.
_BRIGHT_FRACTION = (0.15, 1.5)
_SLICE_COLUMNS = ("case", "label", "name", "slice", "position_mm", "voxels", "area_mm2")


@dataclass(frozen=True)
class Measurements:
    """The table's `rows` by column, and the causes of `failures` by case."""

    table_file: Path
    slices_file: Path | None
    rows: tuple[Row, ...]
    failures: Mapping[str, str]


@dataclass(frozen=True)
class _Request:
    masks: Masks
    erode_mm: float
    per_slice: bool
    maps: Mapping[str, Path] | None
    map_scale: float

    @property
    def has_fat(self) -> bool:
        return self.maps is not None or fat_water(self.masks.channels) is not None


def measure(
    folder: str | Path,
    cases: str | Path,
    output: str | Path,
    *,
    split: str | None = None,
    config: str | Path | None = None,
    erode_mm: float = 0.0,
    per_slice: str | Path | None = None,
    fat_fraction_map: str | None = None,
    fat_fraction_scale: float = 1.0,
    jobs: int | None = None,
) -> Measurements:
    """Write one row per case and structure to the CSV file `output`.

    `erode_mm` shrinks each structure for its fat fraction only. `per_slice` names a second table,
    with a row per axial slice. `fat_fraction_map` names the column of `cases` that holds a
    scanner's own maps, in which pure fat has the value `fat_fraction_scale`.
    """
    table_file = Path(output).absolute()
    slices_file = None if per_slice is None else Path(per_slice).absolute()
    _check_numbers(erode_mm, fat_fraction_map, fat_fraction_scale)
    outputs = [table_file, *filter(None, [slices_file])]
    if slices_file and slices_file.resolve() == table_file.resolve():
        raise ConfigError(f"{table_file} is given for both tables. Choose another name.")
    with workers(jobs):
        masks = open_masks(folder, cases, split, config, with_labels=False, outputs=outputs)
        maps = None if fat_fraction_map is None else _find_maps(Path(cases), fat_fraction_map)
        request = _Request(masks, erode_mm, slices_file is not None, maps, fat_fraction_scale)
        results, failures = each_case(partial(_measure_case, request), masks.cases, "measure")
    rows = tuple(row for structures, _ in results.values() for row in structures)
    if not rows:
        cause = "the masks hold only background" if results else "every case failed"
        raise DataError(f"nothing in {masks.folder} was measured: {cause}.")
    if spared := {row["case"]: 0 for row in rows if NOT_ERODED.code in row["flags"].split()}:
        logger.warning(
            "%g mm is under a voxel, and erodes nothing in %s.", erode_mm, some_of([*spared], 50)
        )
    if not request.has_fat and {"fat", "water"} <= set(map(dixon_role, masks.channels)):
        logger.warning(
            "There is no fat fraction: no one pair stands out in %s. Choose it with --config.",
            ", ".join(masks.channels),
        )
    write_table(table_file, list(dict.fromkeys(column for row in rows for column in row)), rows)
    if slices_file:
        columns = [*_SLICE_COLUMNS, *["fat_fraction_mean"] * request.has_fat]
        slices = (row[: len(columns)] for _, sections in results.values() for row in sections)
        write_table(slices_file, columns, slices)
    return Measurements(table_file, slices_file, rows, failures)


def _check_numbers(erode_mm: float, map_column: str | None, scale: float) -> None:
    check_erosion(erode_mm)
    if not 0 < scale < math.inf:
        raise ConfigError(f"the fat-fraction scale is {scale}; it must be above 0.")
    if scale != 1 and map_column is None:
        raise ConfigError("--fat-fraction-scale applies to a --fat-fraction-map only.")


def _find_maps(cases: Path, column: str) -> dict[str, Path]:
    return {case.name: case.images[0] for case in read_cases(cases, [column]).cases}


def _measure_case(request: _Request, case: Case) -> tuple[list[Row], list[tuple[Any, ...]]]:
    """The rows of the table, and those per slice."""
    masks, contents = request.masks, Contents()
    if request.maps is not None:
        if request.maps[case.name] == NO_FILE:
            raise DataError("it has no fat-fraction map.")
        mask = masks.read_mask(case, read_geometry(request.maps[case.name]))
        contents = Contents(_read_fractions(request.maps[case.name], mask, request.map_scale))
    elif case.channels:
        scan = read_scan(case)
        contents, mask = Contents.of(scan), masks.read_mask(case, scan.geometry)
    else:
        mask = masks.read_mask(case)
    classes, grid = masks.classes, mask.grid
    measured = contents.measure(mask.labels, len(classes.names), grid, request.erode_mm)
    averaged = None if request.has_fat else masks.channels
    rows: list[Row] = []
    slices: list[tuple[Any, ...]] = []
    for (label, name), (found, doubts) in zip(classes.foreground.items(), measured, strict=True):
        if name in mask.unknown:
            continue
        if found.touches_border and name in mask.checks_off.get("cut_off", ()):
            doubts += (_AT_EDGE,)
        row = {"case": case.name, "label": label, "name": name, **figures(found, grid, averaged)}
        row |= judgement(mask.confidence.get(name), (*mask.flags, *doubts))
        rows.append(row | {"source": mask.source})
        if request.per_slice:
            slices += [(case.name, label, name, *cells) for cells in _per_slice(found, grid)]
    return rows, slices


def _read_fractions(path: Path, mask: Mask, scale: float) -> Floats:
    fractions = read_map(path, mask.grid)
    fractions[~np.isfinite(fractions)] = np.nan
    bright = fattest_tissue(fractions, mask.labels)
    if bright / scale < _BRIGHT_FRACTION[0] or bright / scale > _BRIGHT_FRACTION[1]:
        raise DataError(
            f"{path} reaches about {bright:.3g} in tissue, where pure fat should be {scale:g}. Set "
            "--fat-fraction-scale: 1 for fractions, 100 for percent, 1000 for per mille."
        )
    fractions /= scale
    return without_noise(fractions)


def _per_slice(structure: Structure, grid: Geometry) -> Iterator[tuple[float, ...]]:
    affine = grid.affine
    pixel_mm2 = float(np.linalg.norm(np.cross(affine[:3, 0], affine[:3, 1])))
    for section in structure.sections:
        position_mm = float(affine[2] @ (*section.centre, 1))
        area_mm2 = section.voxels * pixel_mm2
        yield section.index, position_mm, section.voxels, area_mm2, section.fat_fraction_mean

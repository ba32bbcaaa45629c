"""One table of volumes and fat fractions from a folder of masks."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hqrf.analysis.measurements import Structure, measure_structures
from hqrf.core.arrays import Floats
from hqrf.core.case import NO_FILE, Case
from hqrf.core.channels import fat_water
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.geometry import Geometry
from hqrf.core.parallel import workers
from hqrf.io.cohorts.cases import read_cases
from hqrf.io.images.volumes import read_map, read_scan
from hqrf.io.results.run import read_case_record
from hqrf.io.tables import write_csv
from hqrf.pipeline.cases import each_case
from hqrf.pipeline.masks import Masks, open_masks
from hqrf.pipeline.measuring import (
    Row,
    check_erosion,
    contents,
    figures,
    judgement,
)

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
    _check_targets([table_file, *filter(None, [slices_file])], Path(cases))
    with workers(jobs):
        masks = open_masks(folder, cases, split, config, with_labels=False)
        maps = None if fat_fraction_map is None else _find_maps(Path(cases), fat_fraction_map)
        request = _Request(masks, erode_mm, slices_file is not None, maps, fat_fraction_scale)
        results, failures = each_case(partial(_measure_case, request), masks.cases, "measure")
    rows = tuple(row for structures, _ in results.values() for row in structures)
    if not rows:
        cause = "the masks hold only background" if results else "every case failed"
        raise DataError(f"nothing in {masks.folder} was measured: {cause}.")
    write_csv(table_file, list(dict.fromkeys(column for row in rows for column in row)), rows)
    if slices_file:
        columns = [*_SLICE_COLUMNS, *["fat_fraction_mean"] * request.has_fat]
        slices = (row[: len(columns)] for _, sections in results.values() for row in sections)
        write_csv(slices_file, columns, slices)
    return Measurements(table_file, slices_file, rows, failures)


def _check_numbers(erode_mm: float, map_column: str | None, scale: float) -> None:
    check_erosion(erode_mm)
    if not 0 < scale < math.inf:
        raise ConfigError(f"the fat-fraction scale is {scale}; it must be above 0.")
    if scale != 1 and map_column is None:
        raise ConfigError("--fat-fraction-scale applies to a --fat-fraction-map only.")


def _check_targets(tables: Sequence[Path], cases: Path) -> None:
    taken = {cases.resolve(): "the list of cases"}
    for table in tables:
        if table.resolve() in taken:
            raise ConfigError(f"{table} is {taken[table.resolve()]}. Choose another name.")
        taken[table.resolve()] = "given for both tables"


def _find_maps(cases: Path, column: str) -> dict[str, Path]:
    return {case.name: case.images[0] for case in read_cases(cases, [column]).cases}


def _measure_case(request: _Request, case: Case) -> tuple[list[Row], list[tuple[Any, ...]]]:
    """The rows of the table, and those per slice."""
    fractions, grid = None, None
    channels: list[Floats] = []
    if request.maps is None and case.channels:
        scan = read_scan(case)
        (fractions, channels), grid = contents(scan), scan.geometry
    labels, grid = request.masks.read_mask(case, grid)
    if request.maps is not None:
        fractions = _read_fractions(request.maps[case.name], grid, request.map_scale)
    classes = request.masks.classes
    structures = measure_structures(
        labels,
        len(classes.names),
        grid.spacing_mm,
        fat_fraction=fractions,
        channels=channels,
        erode_mm=request.erode_mm,
    )
    record = read_case_record(request.masks.folder, case.name)
    averaged = None if request.has_fat else request.masks.channels
    rows: list[Row] = []
    slices: list[tuple[Any, ...]] = []
    for label, name, found in zip(classes.values[1:], classes.names[1:], structures, strict=True):
        row = {"case": case.name, "label": label, "name": name, **figures(found, grid, averaged)}
        if record:
            row |= judgement(record.confidence.get(name), record.flags)
        rows.append(row)
        if request.per_slice:
            slices += [(case.name, label, name, *cells) for cells in _per_slice(found, grid)]
    return rows, slices


def _read_fractions(path: Path, grid: Geometry, scale: float) -> Floats:
    if path == NO_FILE:
        raise DataError("it has no fat-fraction map.")
    fractions = read_map(path, grid)
    fractions[~np.isfinite(fractions)] = np.nan
    positive = fractions[fractions > 0]
    bright = float(np.quantile(positive, 0.99)) if positive.size else 0.0
    if not _BRIGHT_FRACTION[0] <= bright / scale <= _BRIGHT_FRACTION[1]:
        raise DataError(
            f"{path} reaches about {bright:.3g}, where pure fat should be {scale:g}. Set "
            "--fat-fraction-scale: 1 for fractions, 100 for percent, 1000 for per mille."
        )
    fractions /= scale
    return fractions


def _per_slice(structure: Structure, grid: Geometry) -> Iterator[tuple[float, ...]]:
    affine = grid.affine
    pixel_mm2 = float(np.linalg.norm(np.cross(affine[:3, 0], affine[:3, 1])))
    for section in structure.sections:
        position_mm = float(affine[2] @ (*section.centre, 1))
        area_mm2 = section.voxels * pixel_mm2
        yield section.index, position_mm, section.voxels, area_mm2, section.fat_fraction_mean

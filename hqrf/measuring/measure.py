"""One table of volumes and fat fractions from a folder of masks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from hqrf.core.batch import each_case
from hqrf.core.case import NO_FILE, Case
from hqrf.core.channels import dixon_role
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.flags import Flag
from hqrf.core.notices import Result, inform, warn, with_notices
from hqrf.core.parallel import workers
from hqrf.core.scan import Scan
from hqrf.core.words import some_of
from hqrf.io.images.volumes import read_geometry
from hqrf.io.result_files import dictionary_path, write_json_result, write_table
from hqrf.measuring.columns import SLICES, Cells, columns_with, measurement_columns
from hqrf.measuring.coverage import Coverage
from hqrf.measuring.dictionary import describe, generated_by
from hqrf.measuring.fat import scan_tissue
from hqrf.measuring.layout import Table, long_table, wide_table
from hqrf.measuring.levels import Levels
from hqrf.measuring.maps import read_fractions
from hqrf.measuring.measurer import FatOptions, Measurer, Row
from hqrf.measuring.paragraph import table_paragraph
from hqrf.measuring.rows import MaskRows
from hqrf.measuring.sides import Sides, unlabelled_side
from hqrf.measuring.structures import Tissue
from hqrf.measuring.visits import Subject, find_coverage, flag_all_visits, subjects_with_visits
from hqrf.study.cohort import Masks, open_masks
from hqrf.study.cohorts.cases import read_cases
from hqrf.study.mask import Mask
from hqrf.study.verdicts import REJECT

_NOT_RECORDED = ("folder", "cases", "output", "jobs")


@dataclass(frozen=True)
class Measurements(Result):
    """The table's `rows` by column, and the causes of `failures` by case."""

    table_file: Path
    slices_file: Path | None
    rows: tuple[Cells, ...]
    failures: Mapping[str, str]
    dictionary_file: Path | None = None


@dataclass(frozen=True)
class _Request:
    """What is measured in every case. `maps` are the scanner's fat fractions, by case."""

    masks: Masks
    options: FatOptions
    per_slice: bool
    maps: Mapping[str, Path] | None
    map_scale: float
    by_side: bool
    by_piece: bool
    levels: Levels | None
    use_labels: bool
    only_shared: bool
    coverage: Mapping[str, Coverage] = field(default_factory=dict)

    @property
    def has_fat(self) -> bool:
        return self.maps is not None or self.masks.has_fat

    @property
    def needs_met(self) -> set[str]:
        """The options and images that enable columns."""
        needs = {
            "fat": self.has_fat,
            "fatty_above": self.options.fatty_above,
            "verdicts": self.masks.reader.with_verdicts,
            "split_sides": self.by_side,
            "split_components": self.by_piece,
            "levels": self.levels,
            "at": self.levels and any(len(levels) == 1 for levels in self.levels.wanted),
        }
        return {need for need, is_met in needs.items() if is_met}


@with_notices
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
    qc: str | Path | None = None,
    no_qc: bool = False,
    wide: bool = False,
    split_sides: bool = False,
    split_components: bool = False,
    at: str | int | Sequence[str | int] = (),
    between: Sequence[str | int] = (),
    levels_from: str | Path | None = None,
    levels_config: str | Path | None = None,
    fatty_above: float | None = None,
    use_labels: bool = False,
    shared_coverage: bool = False,
    columns: str | Sequence[str] = (),
    jobs: int | None = None,
) -> Measurements:
    """Write one row per case and structure to the file `output`, and a dictionary beside it.

    `erode_mm` shrinks each structure for its fat fraction only. `per_slice` names a second table,
    with a row per axial slice. `fat_fraction_map` names the column of `cases` that holds a
    scanner's own maps, in which pure fat has the value `fat_fraction_scale`.

    Structures are measured `at` one level or several, or `between` two. A level is a class of these
    masks, or of those in `levels_from`, which `levels_config` may name. It may also be a distance
    from the top, as in ``"femur:50%"``, ``"femur:150mm"`` and ``"scan:50%"``. With `use_labels`, a
    case's own complete labels take its mask's place.

    What was rejected gets no numbers. The verdicts of the file `qc` are recorded, and apply from
    then on. `no_qc` sets all verdicts aside for this run.

    `shared_coverage` measures a subject's scans over the part that all of them show. `columns`
    chooses the figures.
    """
    given = {name: value for name, value in locals().items() if name not in _NOT_RECORDED}
    table_file = Path(output).absolute()
    slices_file = None if per_slice is None else Path(per_slice).absolute()
    options = FatOptions(erode_mm, fatty_above)
    _check_scale(fat_fraction_map, fat_fraction_scale)
    wanted = _wanted_levels(at, between, levels_from, levels_config)
    tables = [table_file, *filter(None, [slices_file])]
    if slices_file and slices_file.resolve() == table_file.resolve():
        raise ConfigError(f"{table_file} is given for both tables. Choose another name.")
    dictionaries = list(map(dictionary_path, tables))
    if slices_file and dictionaries[0] == dictionaries[1]:
        dictionaries[1] = slices_file.with_name(f"{slices_file.name}.json")
    outputs = [*tables, *dictionaries]
    with workers(jobs):
        open_folder = partial(open_masks, cases=cases, split=split, outputs=outputs, no_qc=no_qc)
        level_masks = masks = open_folder(
            folder, config=config, qc=qc, with_labels=use_labels, may_be_empty=use_labels
        )
        if levels_from and (
            levels_config or Path(levels_from).resolve() != masks.folder.path.resolve()
        ):
            level_masks = open_folder(levels_from, config=levels_config)
        request = _Request(
            masks,
            options,
            levels=Levels.of(level_masks, wanted, level_masks is not masks) if wanted else None,
            maps=None if fat_fraction_map is None else _find_maps(Path(cases), fat_fraction_map),
            map_scale=fat_fraction_scale,
            per_slice=slices_file is not None,
            by_side=split_sides,
            by_piece=split_components,
            use_labels=use_labels,
            only_shared=shared_coverage,
        )
        options.check_fat(request.has_fat)
        headings = measurement_columns(request.needs_met, masks.channels, _chosen(columns))
        subjects = subjects_with_visits(masks.cases)
        if shared_coverage:
            _check_visits(masks, subjects)
        request = replace(request, coverage=find_coverage(subjects))
        results, failures = each_case(partial(_measure_case, request), masks.cases, "measure")
    rows = flag_all_visits([row for own, _ in results.values() for row in own], subjects)
    if not rows:
        cause = "the masks hold only background" if results else "every case failed"
        raise InputError(f"nothing in {masks.folder.path} was measured: {cause}.")
    _warn(request, rows)
    if qc is None and "verdict" not in _chosen(columns) and not any(row.verdict for row in rows):
        headings.pop("verdict", None)
    if table_file.suffix.lower() in (".xlsx", ".xls", ".ods"):
        warn(f"{table_file} is written as CSV. Give it the ending .csv.")
    table = (wide_table if wide else long_table)(rows, headings).with_covariates(masks.covariates)
    slices = Table(
        columns_with(SLICES, request.needs_met), [row for _, own in results.values() for row in own]
    ).with_covariates(masks.covariates)
    methods = table_paragraph(rows, headings, given, len(failures))
    provenance = generated_by(masks, _without_files(given), rows, failures) | {"Methods": methods}
    for path, dictionary, own in zip(tables, dictionaries, (table, slices), strict=False):
        write_table(path, list(own.columns), own.rows)
        write_json_result(dictionary, describe(own, provenance))
    return Measurements(table_file, slices_file, tuple(table.rows), failures, dictionaries[0])


def _chosen(columns: str | Sequence[str]) -> list[str]:
    names = ",".join([columns] if isinstance(columns, str) else columns).split(",")
    return [name.strip() for name in names if name.strip()]


def _without_files(options: Mapping[str, object]) -> dict[str, object]:
    """Replace each file name by whether it was given, as the name may be a patient's."""
    files = ("config", "per_slice", "qc", "levels_from", "levels_config")
    return {name: bool(value) if name in files else value for name, value in options.items()}


def _check_visits(masks: Masks, subjects: Sequence[Subject]) -> None:
    if all(case.subject == case.name for case in masks.cases):
        raise ConfigError(
            "--shared-coverage needs a column 'subject' that names each scan's subject."
        )
    if not masks.channels:
        raise ConfigError("--shared-coverage aligns the scans, so the manifest must name images.")
    if not subjects:
        warn("No subject has two of these scans, so each is measured whole.")


def _check_scale(map_column: str | None, scale: float) -> None:
    if not 0 < scale < math.inf:
        raise ConfigError(f"the fat-fraction scale is {scale}; it must be above 0.")
    if scale != 1 and map_column is None:
        raise ConfigError("--fat-fraction-scale applies to a --fat-fraction-map only.")


def _wanted_levels(
    at: str | int | Sequence[str | int],
    between: Sequence[str | int],
    folder: str | Path | None,
    config: str | Path | None,
) -> list[Sequence[str | int]]:
    if between and (isinstance(between, str) or len(between) != 2):
        raise ConfigError("--between takes two levels.")
    single = [at] if isinstance(at, str | int) else at
    wanted: list[Sequence[str | int]] = [[level] for level in single]
    if between:
        wanted.append(between)
    if folder is not None and not wanted:
        raise ConfigError("--levels-from applies to --at and --between only.")
    if config is not None and folder is None:
        raise ConfigError("--levels-config applies to --levels-from only.")
    return wanted


def _warn(request: _Request, rows: Sequence[Row]) -> None:
    """Name the cases whose rows may not be what the user meant."""

    def cases_of(chosen: Iterable[Row]) -> str:
        return some_of(list(dict.fromkeys(row.case for row in chosen)), 50)

    def flagged(code: str) -> str:
        return cases_of(row for row in rows if any(flag.code == code for flag in row.flags))

    if cases := cases_of(row for row in rows if row.verdict == REJECT):
        inform(f"What was rejected in {cases} has no numbers.")
    if cases := flagged("not_eroded"):
        erode_mm = request.options.erode_mm
        warn(f"{erode_mm:g} mm is under a voxel, and erodes nothing in {cases}.")
    if cases := flagged("midline_uncertain"):
        warn(f"The midline is uncertain in {cases}: check their sides.")
    with_fat = (row for row in rows if row.figures.get("fat_fraction_core", math.nan) >= 0)
    if cases := cases_of(row for row in with_fat if row.figures["fat_fraction_voxels"] == 0):
        warn(f"The erosion leaves nothing of a structure in {cases}. Lower --erode-mm.")
    masks, by_model = request.masks, {row.case for row in rows if row.source == "model"}
    drawn = (c for c in masks.cases if c.labels and c.split != "test" and c.name in by_model)
    others = (
        c for c in drawn if not request.use_labels and c.name not in masks.references.adoptions
    )
    if unused := [case.name for case in others if _has_better_labels(masks, case)]:
        warn(
            f"The table has the model's masks of {some_of(unused)}, and not their labels. To "
            "measure those, give --use-labels."
        )
    for code in (
        "labels_corrected",
        "two_corrections",
        "unfinished",
        "limb_not_labelled",
        "one_limb",
        "coverage_differs",
        "not_aligned",
    ):
        if cases := flagged(code):
            warn(f"{cases}: {Flag.of(code).message}")
    channels = masks.channels
    if not request.has_fat and {"fat", "water"} <= set(map(dixon_role, channels)):
        warn(
            f"There is no fat fraction: it is unclear which of {', '.join(channels)} are fat and "
            "water. Choose the pair with --config."
        )


def _has_better_labels(masks: Masks, case: Case) -> bool:
    return masks.references.hand_work(case, masks.folder.working_copy(case)) == "labels"


def _find_maps(cases: Path, column: str) -> dict[str, Path]:
    return {case.name: case.images[0] for case in read_cases(cases, [column]).cases}


def _measure_case(request: _Request, case: Case) -> tuple[list[Row], list[Cells]]:
    """A case's rows of the table, and its rows of the table of slices."""
    classes, levels = request.masks.classes, request.levels
    mask, measurer, scan = _read(request, case)
    for flag in mask.flags:
        if flag.code == "classes_exchanged" and mask.verdicts.on(flag.name) != REJECT:
            raise InputError(f"{mask.path} is not measured. {flag.message}")
    sides = Sides.of(scan, mask) if request.by_side else None
    coverage = request.coverage.get(case.name)

    mask_rows = MaskRows(
        case.name,
        mask,
        measurer,
        sides=sides,
        by_piece=request.by_piece,
        slabs=levels.slabs(case, mask, sides, coverage, request.only_shared) if levels else {},
        coverage=coverage,
        only_shared=request.only_shared,
        unlabelled_side=unlabelled_side(scan, mask) if scan else None,
    )
    rows: list[Row] = []
    slices: list[Cells] = []
    regions = measurer.regions(
        mask.labels, len(classes.names), coverage if request.only_shared else None
    )
    for (label, name), region in zip(classes.foreground.items(), regions, strict=True):
        if name in mask.unknown:
            continue
        rows += mask_rows.of(label, name, region)
        if request.per_slice:
            slices += mask_rows.of_slices(label, name, region)
    return rows, slices


def _read(request: _Request, case: Case) -> tuple[Mask, Measurer, Scan | None]:
    masks, maps = request.masks, request.maps
    scan = masks.read_scan(case) if case.channels and (maps is None or request.by_side) else None
    if maps is None:
        mask = masks.read_result(case, scan.geometry if scan else None, request.use_labels)
        return mask, Measurer(*scan_tissue(scan), mask.grid, request.options), scan
    if maps[case.name] == NO_FILE:
        raise InputError("it has no fat-fraction map. Name one in the manifest.")
    mask = masks.read_result(case, read_geometry(maps[case.name]), request.use_labels)
    tissue = Tissue(read_fractions(maps[case.name], mask, request.map_scale))
    return mask, Measurer(tissue, (), mask.grid, request.options), scan

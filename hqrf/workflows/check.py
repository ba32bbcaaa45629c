"""Every problem in a config's data at once, and what training on it will cost."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from hqrf.core.case import Case, DataSet
from hqrf.core.classes import Classes
from hqrf.core.errors import DataError, HqrfError
from hqrf.core.flags import Flag
from hqrf.core.geometry import Geometry
from hqrf.core.parallel import each, workers
from hqrf.core.words import some_of
from hqrf.io.config.config_file import Config
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import read_labels, read_scan
from hqrf.methods.method import Cost
from hqrf.methods.registry import find_method
from hqrf.pipeline.cases import training_cases
from hqrf.pipeline.configs import open_config
from hqrf.pipeline.labels import Legend, check_names, to_classes
from hqrf.pipeline.prepare import find_classes, plan_preparation


@dataclass(frozen=True)
class Findings:
    """`problems` would stop a command; `warnings` deserve a look.

    `classes` and `cost` are known once nothing stands in the way of training.
    """

    n_cases: int
    n_training_cases: int
    channels: tuple[str, ...]
    problems: tuple[str, ...]
    warnings: tuple[str, ...]
    classes: dict[int, str] | None = None
    cost: Cost | None = None


@dataclass
class _Examination:
    """What could be read of a case, and what could not."""

    case: Case
    problems: list[str] = field(default_factory=list)
    geometry: Geometry | None = None
    image_hash: str | None = None
    values: list[int] | None = None
    legend: Legend | None = None
    doubts: tuple[Flag, ...] = ()


def check(config: str | Path, *, jobs: int | None = None) -> Findings:
    """Read every file of every case. Nothing is written."""
    settings = open_config(config)
    dataset = settings.read_cases()
    named = _named_classes(settings, dataset)
    problems: list[str] = []
    cases: tuple[Case, ...] = ()
    with _noting(problems):
        cases = training_cases(dataset)
    classes, cost = None, None
    with workers(settings.jobs if jobs is None else jobs):
        examined = list(each(partial(_examine, settings, named), dataset.cases, "check"))
        names = {case.name for case in cases}
        training = [one for one in examined if one.case.name in names]
        problems += _absent_classes(named, training, settings)
        if named:
            with _noting(problems):
                check_names(named, [one.legend for one in examined if one.legend])
        if not problems and not any(one.problems for one in training):
            with _noting(problems):
                found = find_classes(settings, cases)
                grids = [one.geometry for one in training if one.geometry]
                cost = _estimate_cost(settings, grids, len(dataset.channels), len(found.names))
                classes = found.foreground
    by_case = [f"case {one.case.name}: {problem}" for one in examined for problem in one.problems]
    return Findings(
        n_cases=len(dataset.cases),
        n_training_cases=len(cases),
        channels=dataset.channels,
        problems=(*by_case, *problems),
        warnings=(
            *dataset.warnings,
            *(named.merges() if named else ()),
            *(doubt.message for one in examined for doubt in one.doubts),
            *_duplicates(examined),
            *_sparse_labels(training),
        ),
        classes=classes,
        cost=cost,
    )


@contextmanager
def _noting(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except HqrfError as error:
        if str(error) not in problems:
            problems.append(str(error))


def _estimate_cost(
    config: Config, geometries: Sequence[Geometry], n_channels: int, n_classes: int
) -> Cost:
    preparation = plan_preparation(config, (), geometries)
    grids = [preparation.grid(geometry) for geometry in geometries]
    return find_method(config.method).estimate_cost(grids, n_channels, n_classes, config.section)


def _named_classes(config: Config, dataset: DataSet) -> Classes | None:
    names = config.classes or dataset.classes
    ignore = dataset.ignore if config.ignore is None else config.ignore
    return Classes.from_names(names, ignore) if names else None


def _examine(config: Config, classes: Classes | None, case: Case) -> _Examination:
    found = _Examination(case)
    try:
        scan = read_scan(case)
        found.geometry, found.doubts = scan.geometry, scan.doubts
        found.image_hash = file_hash(case.images[0])
    except DataError as error:
        found.problems.append(str(error))
        _examine_channels(found)
    if grid := found.geometry:
        with _noting(found.problems):
            preparation = plan_preparation(config, case.channels, [grid])
            preparation.grid(grid)
    if case.labels:
        with _noting(found.problems):
            labels = read_labels(case.labels, found.geometry)
            found.legend = Legend.of(labels)
            found.values = list(found.legend.values)
            if classes:
                found.values = list(found.legend.values_as(classes))
                found.doubts += to_classes(labels, classes)[1]
    return found


def _examine_channels(found: _Examination) -> None:
    """Reading a scan stops at its first bad file. Try each on its own."""
    case = found.case
    if len(case.images) < len(case.channels):
        return
    for index, (channel, path) in enumerate(zip(case.channels, case.images, strict=True)):
        with _noting(found.problems):
            grid = read_scan(replace(case, images=(path,), channels=(channel,))).geometry
            if index == 0:
                found.geometry = grid
            elif found.geometry:
                grid.aligned_to(found.geometry)


def _absent_classes(
    classes: Classes | None, training: Sequence[_Examination], config: Config
) -> Iterator[str]:
    present = {value for one in training for value in one.values or ()}
    if classes is None or not present:
        return
    for absent in classes.absent(present):
        yield (
            f"{absent} is in no readable training case. Label it in some, or leave it out of "
            f"'classes' in {config.path}."
        )


def _duplicates(examined: Sequence[_Examination]) -> Iterator[str]:
    first: dict[str, Case] = {}
    for one in examined:
        if one.image_hash and (other := first.setdefault(one.image_hash, one.case)) is not one.case:
            yield f"cases {other.name} and {one.case.name} have the same image."


def _sparse_labels(training: Sequence[_Examination]) -> Iterator[str]:
    """A value that most cases have and a few lack was probably forgotten there."""
    read = {one.case.name: set(one.values) - {0} for one in training if one.values is not None}
    if empty := [name for name, values in read.items() if not values]:
        yield f"the labels of {some_of(empty)} are empty, and will teach that all is background."
    for value in sorted(set().union(*read.values())):
        lacking = [name for name, values in read.items() if values and value not in values]
        if 0 < len(lacking) < (len(read) - len(empty)) / 2:
            yield f"most training cases have the label value {value}, but not {some_of(lacking)}."

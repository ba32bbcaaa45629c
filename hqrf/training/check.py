"""List all problems in a config's data, and estimate the cost of training."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from hqrf.core.case import Case, DataSet
from hqrf.core.classes import Classes
from hqrf.core.errors import HqrfError, InputError
from hqrf.core.flags import Flag
from hqrf.core.geometry import Geometry
from hqrf.core.notices import Result, with_notices
from hqrf.core.parallel import each, workers
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import read_labels, read_scan
from hqrf.methods.method import Cost
from hqrf.methods.registry import find_method
from hqrf.study.cases import training_cases
from hqrf.study.config.config_file import Config, read_config
from hqrf.study.drawn import Drawing
from hqrf.study.labels import Legend, check_names, names_in, to_classes
from hqrf.training.fitting import last_origin, outlier_warnings, unnamed_classes
from hqrf.training.label_checks import LabelledClasses, label_warnings
from hqrf.training.prepare import find_classes, numbering_warnings, plan_preparation
from hqrf.training.unlabelled import choose_unlabelled

_WITH_UNLABELLED = 2.7  # times as long: two trainings, with predictions in between


@dataclass(frozen=True)
class Findings(Result):
    """`problems` would stop a command; `warnings` deserve a look.

    `classes` and `cost` are set only if no problem prevents training.
    """

    n_cases: int
    n_training_cases: int
    channels: tuple[str, ...]
    problems: tuple[str, ...]
    warnings: tuple[str, ...]
    classes: dict[int, str] | None = None
    cost: Cost | None = None


@dataclass
class _CaseCheck:
    """One case's readable data, and its problems."""

    case: Case
    problems: list[str] = field(default_factory=list)
    geometry: Geometry | None = None
    image_hash: str | None = None
    values: Collection[int] = ()
    legend: Legend | None = None
    doubts: tuple[Flag, ...] = ()


@with_notices
def check(config: str | Path, *, jobs: int | None = None) -> Findings:
    """Read every file of every case. Nothing is written."""
    settings = read_config(config)
    dataset = settings.read_cases()
    named = _named_classes(settings, dataset)
    problems: list[str] = []
    cases: tuple[Case, ...] = ()
    with _collecting_errors(problems):
        cases = training_cases(dataset)
    classes, cost = None, None
    doubts: list[str] = []
    with workers(settings.jobs if jobs is None else jobs):
        checked = list(each(partial(_check_case, settings, named), dataset.cases, "check"))
        names = {case.name for case in cases}
        training = [one for one in checked if one.case.name in names]
        problems += _absent_classes(named, training, settings)
        if named:
            with _collecting_errors(problems):
                check_names(named, [one.legend for one in checked if one.legend])
        if not problems and (readable := [one for one in training if not one.problems]):
            with _collecting_errors(problems):
                legends = [one.legend for one in readable if one.legend]
                known = named or Classes.from_names(names_in(legends), settings.ignore)
                doubts += _label_doubts(settings, known, readable)
        if not problems and not any(one.problems for one in training):
            with _collecting_errors(problems):
                found = find_classes(settings, cases)
                grids = [one.geometry for one in training if one.geometry]
                cost = _estimate_cost(settings, grids, len(dataset.channels), len(found.names))
                if cost and choose_unlabelled(settings, cases):
                    cost = replace(cost, core_seconds=_WITH_UNLABELLED * cost.core_seconds)
                classes = found.foreground
    by_case = [f"case {one.case.name}: {problem}" for one in checked for problem in one.problems]
    return Findings(
        n_cases=len(dataset.cases),
        n_training_cases=len(cases),
        channels=dataset.channels,
        problems=(*by_case, *problems),
        warnings=(
            *dataset.warnings,
            *(named.merges() if named else ()),
            *(doubt.message for one in checked for doubt in one.doubts),
            *_duplicates(checked),
            *doubts,
        ),
        classes=classes,
        cost=cost,
    )


@contextmanager
def _collecting_errors(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except HqrfError as error:
        if str(error) not in problems:
            problems.append(str(error))


def _estimate_cost(
    config: Config, geometries: Sequence[Geometry], n_channels: int, n_classes: int
) -> Cost | None:
    preparation = plan_preparation(config, (), geometries)
    grids = [preparation.grid(geometry) for geometry in geometries]
    estimate = find_method(config.method).estimate_cost
    return estimate(grids, n_channels, n_classes, config.section) if estimate else None


def _named_classes(config: Config, dataset: DataSet) -> Classes | None:
    names = config.classes or dataset.classes
    ignore = dataset.ignore if config.ignore is None else config.ignore
    return Classes.from_names(names, ignore) if names else None


def _check_case(config: Config, classes: Classes | None, case: Case) -> _CaseCheck:
    found = _CaseCheck(case)
    try:
        scan = read_scan(case)
        found.geometry, found.doubts = scan.geometry, scan.doubts
        found.image_hash = file_hash(case.images[0])
    except InputError as error:
        found.problems.append(str(error))
        _check_channels(found)
    if grid := found.geometry:
        with _collecting_errors(found.problems):
            preparation = plan_preparation(config, case.channels, [grid])
            preparation.grid(grid)
    if case.labels:
        with _collecting_errors(found.problems):
            labels = read_labels(case.labels, found.geometry)
            found.legend = Legend.of(labels)
            if classes:
                found.values = found.legend.values_as(classes)
                found.doubts += to_classes(labels, classes)[1]
    return found


def _check_channels(found: _CaseCheck) -> None:
    """Read each channel on its own, as reading a scan stops at its first bad file."""
    case = found.case
    if len(case.images) < len(case.channels):
        return
    for index, (channel, path) in enumerate(zip(case.channels, case.images, strict=True)):
        with _collecting_errors(found.problems):
            grid = read_scan(replace(case, images=(path,), channels=(channel,))).geometry
            if index == 0:
                found.geometry = grid
            elif found.geometry:
                grid.aligned_to(found.geometry)


def _absent_classes(
    classes: Classes | None, training: Sequence[_CaseCheck], config: Config
) -> Iterator[str]:
    present = {value for one in training for value in one.values}
    if classes is None or not present:
        return
    for absent in classes.absent(present):
        yield (
            f"{absent} is in no readable training case. Label it in some, or leave it out of "
            f"'classes' in {config.path}."
        )


def _duplicates(checked: Sequence[_CaseCheck]) -> Iterator[str]:
    first: dict[str, Case] = {}
    for one in checked:
        if one.image_hash and (other := first.setdefault(one.image_hash, one.case)) is not one.case:
            yield f"cases {other.name} and {one.case.name} have the same image."


def _label_doubts(
    config: Config, classes: Classes, training: Sequence[_CaseCheck]
) -> Iterator[str]:
    """Warnings about the labels, including the last training's if the labels are unchanged."""
    cases = [one.case for one in training]
    task = partial(_sketch, classes, Drawing.of(cases, classes, config.drawn_slices))
    names = [case.name for case in cases]
    all_labelled = dict(zip(names, each(task, training, "labels"), strict=True))
    yield from unnamed_classes(classes)
    yield from label_warnings(all_labelled, classes, config.drawn_slices)
    legends = {one.case.name: one.legend for one in training if one.legend}
    yield from numbering_warnings(config, legends, classes)
    if origin := last_origin(config):
        by_labels = {file_hash(case.labels): case.name for case in cases if case.labels}
        outliers = outlier_warnings(origin, [by_labels.get(one, "") for one in origin["labels"]])
        yield from (warning for name, warning in outliers.items() if name)


def _sketch(classes: Classes, drawing: Drawing, found: _CaseCheck) -> LabelledClasses:
    case = found.case
    assert case.labels
    stored = read_labels(case.labels, found.geometry)
    labels = drawing.apply(case, to_classes(stored, classes)[0])
    return LabelledClasses.of(labels, stored.geometry, len(classes.names), drawing.lacks(case))

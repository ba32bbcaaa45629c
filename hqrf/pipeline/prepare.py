"""From a config's labelled cases to a training set in the cache."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from hqrf.analysis.profile import ScanProfile, profile_scan
from hqrf.core.case import NO_FILE, Case
from hqrf.core.channels import dixon_channels
from hqrf.core.classes import Classes
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.geometry import Geometry
from hqrf.core.parallel import each
from hqrf.core.version import __version__
from hqrf.imaging.preparation import VERSION, Preparation, resize_labels
from hqrf.io.config.config_file import Config
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import read_geometry, read_labels, read_scan
from hqrf.io.store.cache import Cache, key_of
from hqrf.methods.examples import Example, TrainingSet
from hqrf.methods.registry import find_method
from hqrf.pipeline.labels import Legend, check_names, names_in, to_classes


@dataclass(frozen=True)
class Prepared:
    """A training set, how it was made, and what its scans look like."""

    data: TrainingSet
    classes: Classes
    preparation: Preparation
    profiles: tuple[ScanProfile, ...]


@dataclass(frozen=True)
class _Survey:
    """What a case's headers and labels say."""

    case: Case
    geometry: Geometry
    legend: Legend


def find_classes(config: Config, cases: Sequence[Case]) -> Classes:
    """The config's classes, or else the data set's, or else the values in these cases' labels."""
    return _classes(config, list(each(_survey, cases, "labels")))


@contextmanager
def preparing(
    config: Config, cases: Sequence[Case], classes: Classes | None = None
) -> Iterator[Prepared]:
    """Cache the cases on their working grids, and lease the cache.

    Given `classes` need not all occur in the cases.
    """
    surveys = list(each(_survey, cases, "labels"))
    classes = classes or _classes(config, surveys)
    channels = cases[0].channels
    preparation = plan_preparation(config, channels, [survey.geometry for survey in surveys])
    cache = Cache(config.output / "cache")
    task = partial(_cache_case, cache, preparation, classes)
    with cache.lease():
        examples, profiles = zip(*each(task, surveys, "scans"), strict=True)
        data = TrainingSet(examples, channels, classes.names, cache)
        yield Prepared(data, classes, preparation, profiles)


def plan_preparation(
    config: Config, channels: Sequence[str], geometries: Sequence[Geometry]
) -> Preparation:
    joint = {None: dixon_channels(channels), "joint": range(len(channels)), "separate": ()}
    return Preparation.plan(
        geometries,
        joint[config.normalisation],
        n4=config.bias_correction == "n4",
        tolerant=find_method(config.method).reads_millimetres,
        spacing_mm=config.spacing_mm,
    )


@contextmanager
def _naming(case: Case) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise type(error)(f"case {case.name}: {error}") from None


def _survey(case: Case) -> _Survey:
    assert case.labels is not None
    with _naming(case):
        if NO_FILE in case.images:
            read_scan(case)  # says which channel is missing
        geometry = read_geometry(case.images[0])
        labels = read_labels(case.labels, geometry)
    return _Survey(case, geometry, Legend.of(labels))


def _classes(config: Config, surveys: Sequence[_Survey]) -> Classes:
    dataset = config.read_cases()
    ignore = dataset.ignore if config.ignore is None else config.ignore
    legends = [survey.legend for survey in surveys]
    names, present = config.classes or dataset.classes or names_in(legends), set()
    try:
        classes = Classes.from_names(names, ignore)
    except ConfigError as error:
        raise ConfigError(f"{config.path}: {error}") from None
    check_names(classes, legends)
    for survey in surveys:
        with _naming(survey.case):
            present |= survey.legend.values_as(classes)
    if len(classes.names) < 2:
        raise DataError(f"the training labels of {dataset.path} hold nothing but background.")
    if absent := next(classes.absent(present), None):
        raise DataError(
            f"{absent} is in no training case of {dataset.path}. Label it in some, or leave it "
            f"out of 'classes' in {config.path}."
        )
    return classes


def _cache_case(
    cache: Cache, preparation: Preparation, classes: Classes, survey: _Survey
) -> tuple[Example, ScanProfile]:
    case, geometry = survey.case, survey.geometry
    assert case.labels is not None
    with _naming(case):
        shape, spacing = preparation.grid(geometry)
        order = preparation.frame.order_of(geometry)
        key = key_of(
            [file_hash(path) for path in (*case.images, case.labels)],
            (case.channels, case.stored_channels, classes, survey.legend.names),
            (shape, spacing, order, preparation.joint, preparation.n4, VERSION, __version__),
        )
        if any(cache.find(f"{key}-{part}") is None for part in ("image", "labels", "profile")):
            scan = read_scan(case)
            labels = order.apply(to_classes(read_labels(case.labels, geometry), classes)[0])
            profile = profile_scan(
                order.apply(scan.channels),
                case.channels,
                order.of(geometry.spacing_mm),
                labels,
                len(classes.names),
            )
            image, _ = preparation.place(scan)
            cache.save(f"{key}-image", image.channels)
            cache.save(f"{key}-labels", resize_labels(labels, shape))
            text = json.dumps(profile.to_record()).encode()
            cache.save(f"{key}-profile", np.frombuffer(text, np.uint8))
    profile = ScanProfile.from_record(json.loads(cache.load(f"{key}-profile").tobytes()))
    return Example(case.name, case.subject, shape, spacing, cache, key), profile

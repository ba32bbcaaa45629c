"""Build a cached training set from a config's labelled cases."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import msgspec
import numpy as np

from hqrf.core.arrays import Mask
from hqrf.core.case import NO_FILE, Case
from hqrf.core.channels import dixon_channels
from hqrf.core.classes import Classes
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.geometry import Geometry
from hqrf.core.parallel import each
from hqrf.core.version import __version__
from hqrf.core.words import some_of
from hqrf.imaging.preparation import CACHE_VERSION, Preparation, resize_labels
from hqrf.io.cache import Cache, key_of
from hqrf.io.images.digests import voxel_digest
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import read_geometry, read_labels, read_scan
from hqrf.methods.examples import Example, TrainingSet
from hqrf.methods.profile import ScanProfile, profile_scan
from hqrf.methods.registry import find_method
from hqrf.study.adopted import adopted_evidence
from hqrf.study.config.config_file import Config
from hqrf.study.drawn import Drawing, check_adopted
from hqrf.study.labels import Legend, check_names, names_in, to_classes
from hqrf.study.scans import scan_digests
from hqrf.training.label_checks import LabelledClasses, label_warnings


@dataclass(frozen=True)
class Prepared:
    """A training set, with its preparation and the statistics of its scans."""

    data: TrainingSet
    classes: Classes
    preparation: Preparation
    profiles: tuple[ScanProfile, ...]
    hashes: tuple[tuple[str, str], ...]
    """The digest of each case's first channel, and the hash of its labels."""
    doubts: tuple[str, ...]
    """Warnings about the labels."""


@dataclass(frozen=True)
class _CaseHeaders:
    """What a case's headers and labels say."""

    case: Case
    geometry: Geometry
    legend: Legend


def find_classes(config: Config, cases: Sequence[Case]) -> Classes:
    """The config's classes, or else the data set's, or else the values in these cases' labels."""
    return _classes(config, list(each(_read_headers, cases, "labels")))


@contextmanager
def preparing(
    config: Config, cases: Sequence[Case], classes: Classes | None = None
) -> Iterator[Prepared]:
    """Cache the cases on their working grids, and lease the cache.

    If `classes` are given, some may be absent from the cases.
    """
    headers = list(each(_read_headers, cases, "labels"))
    if classes is None:
        classes = _classes(config, headers)
    channels = cases[0].channels
    preparation = plan_preparation(config, channels, [header.geometry for header in headers])
    cache = Cache(config.output / "cache")
    drawing = Drawing.of(cases, classes, config.drawn_slices)
    task = partial(_cache_case, cache, preparation, classes, drawing)
    with cache.lease():
        examples, profiles, hashes, all_labelled = zip(*each(task, headers, "scans"), strict=True)
        by_case = {case.name: labelled for case, labelled in zip(cases, all_labelled, strict=True)}
        doubts = list(label_warnings(by_case, classes, config.drawn_slices))
        if lone := _drawn_once(config, cases, classes, drawing):
            doubts.append(
                f"this fold has {some_of(lone)} in under two subjects, so its scores will be too "
                "low. Give more folds, or draw more."
            )
        data = TrainingSet(examples, channels, classes.names, cache)
        numbered = numbering_warnings(
            config, {header.case.name: header.legend for header in headers}, classes
        )
        yield Prepared(data, classes, preparation, profiles, hashes, (*doubts, *numbered))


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
def _naming_the_case(case: Case) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"case {case.name}: {error}") from None


def _read_headers(case: Case) -> _CaseHeaders:
    assert case.labels is not None
    with _naming_the_case(case):
        if NO_FILE in case.images:
            read_scan(case)  # says which channel is missing
        geometry = read_geometry(case.images[0])
        labels = read_labels(case.labels, geometry)
    return _CaseHeaders(case, geometry, Legend.of(labels))


def _classes(config: Config, headers: Sequence[_CaseHeaders]) -> Classes:
    dataset = config.read_cases()
    ignore = dataset.ignore if config.ignore is None else config.ignore
    legends = [header.legend for header in headers]
    names, present = config.classes or dataset.classes or names_in(legends), set()
    try:
        classes = Classes.from_names(names, ignore)
    except ConfigError as error:
        raise ConfigError(f"{config.path}: {error}") from None
    check_names(classes, legends)
    check_adopted([header.case for header in headers], classes)
    for header in headers:
        with _naming_the_case(header.case):
            present |= header.legend.values_as(classes)
    if len(classes.names) < 2:
        raise InputError(f"the training labels of {dataset.path} hold nothing but background.")
    if absent := next(classes.absent(present), None):
        raise InputError(
            f"{absent} is in no training case of {dataset.path}. Label it in some, or leave it "
            f"out of 'classes' in {config.path}."
        )
    _check_drawn(config, [header.case for header in headers], classes)
    return classes


def _check_drawn(config: Config, cases: Sequence[Case], classes: Classes) -> None:
    """Refuse partial labels from which some class, or the background, cannot be learned."""
    drawing = Drawing.of(cases, classes)
    if nowhere := frozenset.intersection(*map(drawing.lacks, cases)):
        raise InputError(
            f"no training case lists '{classes.names[min(nowhere)]}' in the column 'labelled' of "
            f"{config.data}. Draw it in some, or leave it out of 'classes'."
        )
    if not find_method(config.method).learns_classes_apart and all(map(drawing.lacks, cases)):
        raise InputError(
            f"the method '{config.method}' needs a case of {config.data} with all classes drawn."
        )
    if lone := _drawn_once(config, cases, classes, drawing):
        raise InputError(
            f"{config.data}: {some_of(lone)} is drawn in one subject only, and would be lost. Draw "
            "it in a second, or leave it out of 'classes'."
        )


def _drawn_once(
    config: Config, cases: Sequence[Case], classes: Classes, drawing: Drawing
) -> list[str]:
    """The classes drawn in only one of several subjects. No other atlas gives them a prior."""
    if not find_method(config.method).learns_classes_apart or len({c.subject for c in cases}) < 2:
        return []
    return [
        name
        for index, name in enumerate(classes.names)
        if len({case.subject for case in cases if index not in drawing.lacks(case)}) < 2
    ]


def numbering_warnings(
    config: Config, legends: Mapping[str, Legend], classes: Classes
) -> Iterator[str]:
    """Warn if label files without class names are read by the values of those with names."""
    unnamed = [case for case, legend in legends.items() if not legend.real_names]
    if 0 < len(unnamed) < len(legends) and not config.classes:
        pairs = some_of([f"{value}: {name}" for value, name in classes.foreground.items()])
        yield (
            f"the labels of {some_of(unnamed)} hold no names, and are read as {{{pairs}}}. State "
            "that under 'classes', so that it cannot change."
        )


def _cache_case(
    cache: Cache, preparation: Preparation, classes: Classes, drawing: Drawing, header: _CaseHeaders
) -> tuple[Example, ScanProfile, tuple[str, str], LabelledClasses]:
    case, geometry = header.case, header.geometry
    assert case.labels is not None
    with _naming_the_case(case):
        shape, spacing = preparation.grid(geometry)
        order = preparation.frame.order_of(geometry)
        hashes, undrawn = [file_hash(p) for p in (*case.images, case.labels)], drawing.lacks(case)
        labels = drawing.apply(case, to_classes(read_labels(case.labels, geometry), classes)[0])
        labelled = LabelledClasses.of(labels, geometry, len(classes.names), undrawn)
        evidence = adopted_evidence(case, labels, geometry, classes)
        key = key_of(
            hashes,
            (sorted(undrawn), drawing.slices),
            (case.channels, case.stored_channels, classes, header.legend.names),
            (shape, spacing, order, preparation.joint, preparation.n4, CACHE_VERSION, __version__),
        )
        if any(cache.find(f"{key}-{part}") is None for part in ("image", "labels", "profile")):
            scan, labels = read_scan(case), order.apply(labels)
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
            text = msgspec.json.encode(profile)
            cache.save(f"{key}-profile", np.frombuffer(text, np.uint8))
    profile = msgspec.json.decode(cache.load(f"{key}-profile").tobytes(), type=ScanProfile)

    def save_mask(known: Mask) -> str:
        """Cache a mask on the working grid. Classes with equal masks share one."""
        name = f"{key_of(key, voxel_digest(np.packbits(known), geometry))}-known"
        cache.get(name, lambda: resize_labels(order.apply(known.view(np.uint8)), shape))
        return name

    confirmed, drawn, is_painted = [], [], evidence.marks != 0
    for index, parts in evidence.confirmed.items():
        is_confirmed = evidence.confirmed_voxels(index)
        if parts:
            confirmed.append((index, save_mask(is_confirmed)))
        drawn.append((index, save_mask(is_confirmed | is_painted)))
    example = Example(case.name, case.subject, shape, spacing, cache, key, undrawn)
    example = replace(example, confirmed=tuple(confirmed), drawn=tuple(drawn))
    return (
        example,
        profile.without(undrawn),
        (scan_digests(case)[case.channels[0]], hashes[-1]),
        labelled,
    )

"""Train a model record on a config's labelled cases, with the config's method."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from msgspec import structs

from hqrf.core.case import Case
from hqrf.core.classes import Classes, is_placeholder
from hqrf.core.errors import InputError
from hqrf.core.notices import inform, warn
from hqrf.core.parallel import workers
from hqrf.core.records import Record
from hqrf.core.version import __version__
from hqrf.core.words import counted, some_of
from hqrf.io.guards import protect_inputs
from hqrf.io.images.volumes import read_geometry, read_labels
from hqrf.io.model_folder import MODEL_FILE
from hqrf.methods.forecast import forecast_record, out_of_bag_table
from hqrf.methods.method import OutOfBag
from hqrf.methods.model import model_record, read_model
from hqrf.methods.quality import TrainingRanges
from hqrf.methods.registry import find_method
from hqrf.study.adopted import read_adoptions, untouched_classes
from hqrf.study.cases import training_cases
from hqrf.study.cohorts.cases import inputs_of
from hqrf.study.config.config_file import Config, read_config
from hqrf.study.labels import to_classes
from hqrf.training.label_checks import outlier_cases
from hqrf.training.prepare import Prepared


@contextmanager
def training_job(
    path: str | Path, jobs: int | None, scheduler: str | None, outputs: Sequence[str] = ()
) -> Iterator[tuple[Config, tuple[Case, ...]]]:
    """Yield a config and its training cases, with its number of workers in effect.

    `outputs` names the files that the job will write into the config's output folder.
    """
    config = read_config(path)
    dataset = config.read_cases()
    protect_inputs((config.output / name for name in outputs), (config.path, *inputs_of(dataset)))
    cases = training_cases(dataset)
    with workers(config.jobs if jobs is None else jobs, scheduler):
        yield config, cases


def fit_model(config: Config, cases: Sequence[Case], prepared: Prepared) -> Record:
    """The record of a model of these cases."""
    data = prepared.data
    inform(_summary(prepared))
    for warning in warnings_about(prepared):
        warn(warning)
    fitted = find_method(config.method).fit(data, config.section, config.seed, config.wants_graph)
    origin: Record = {
        "version": __version__,
        "n_scans": len(cases),
        "n_subjects": len({case.subject for case in cases}),
        "scans": [scan for scan, _ in prepared.hashes],
        "labels": [labels for _, labels in prepared.hashes],
        "drawn_slices": config.drawn_slices or "all",
        "partly_labelled": sum(bool(example.undrawn) for example in data.examples),
        "model_labelled": fitted.n_model_labelled,
        "adopted": dict(Counter(one.kind for one in read_adoptions(cases).values())),
        "settings": {"seed": config.seed, **json.loads(json.dumps(asdict(fitted.settings)))},
        **forecast_record(_against_people(fitted.out_of_bag, cases, prepared), data.classes[1:]),
    }
    confidences = fitted.out_of_bag.confidence.tolist() if fitted.out_of_bag else None
    ranges = TrainingRanges.from_profiles(prepared.profiles, confidences)
    return model_record(
        config.method, data.channels, prepared.classes, prepared.preparation, fitted, ranges, origin
    )


def _against_people(
    found: OutOfBag | None, cases: Sequence[Case], prepared: Prepared
) -> OutOfBag | None:
    """The out-of-bag scores against outlines that a person confirmed.

    A partly confirmed class is scored on its confirmed slices, so it has no error of volume.
    """
    adoptions, classes = read_adoptions(cases), prepared.classes
    if found is None or not adoptions:
        return found
    by_model = np.zeros(found.dice.shape, bool)
    for row, case in zip(by_model, cases, strict=True):
        if case.labels and case.name in adoptions:
            stored = read_labels(case.labels, read_geometry(case.images[0]))
            labels, adoption = to_classes(stored, classes)[0], adoptions[case.name]
            unconfirmed = (*adoption.model_structures, *adoption.confirmed)
            adoption = structs.replace(adoption, model_structures=unconfirmed)
            names = untouched_classes(adoption, case.labels, labels, stored.geometry, classes)
            row[:] = np.isin(classes.names[1:], names)
    left_out = by_model.copy()
    for row, example in zip(left_out, prepared.data.examples, strict=True):
        row[[index - 1 for index, _ in example.confirmed]] = False
    if count := int((by_model & ~left_out).sum()):
        inform(
            f"Out-of-bag figures count only the confirmed slices of {counted(count, 'outline')}."
        )
    if count := int(left_out.sum()):
        outlines = counted(count, "outline")
        inform(f"Out-of-bag figures leave out {outlines} that no person confirmed.")
    dice = np.where(left_out, np.nan, found.dice)
    is_lost = left_out.any(axis=0) & ~np.isfinite(dice).any(axis=0)
    if lost := np.array(classes.names[1:])[is_lost].tolist():
        warn(
            f"There is no out-of-bag Dice for {some_of(lost)}, as no person has confirmed a slice "
            "of it. Outline it completely on some slices, finish the mask, and adopt it again."
        )
    return replace(found, dice=dice, volume_error=np.where(by_model, np.nan, found.volume_error))


def warnings_about(prepared: Prepared) -> list[str]:
    return [*prepared.classes.merges(), *unnamed_classes(prepared.classes), *prepared.doubts]


def unnamed_classes(classes: Classes) -> Iterator[str]:
    if values := [value for value, name in classes.foreground.items() if is_placeholder(name)]:
        yield (
            f"the classes with the label values {some_of(values)} have no names, so tables will "
            f"call them '{classes.foreground[values[0]]}' and so on. Name them in the config, as "
            f"in 'classes: {{{values[0]}: liver}}'."
        )


def last_origin(config: Config) -> Record | None:
    """The `origin` of the model in the config's output folder, if there is one."""
    with suppress(InputError):
        return read_model(config.output / MODEL_FILE).origin
    return None


def outlier_warnings(origin: Record, cases: Sequence[str]) -> dict[str, str]:
    """Warnings about the training `cases` whose out-of-bag Dice is unusually low."""
    dice = out_of_bag_table(origin)
    names = list(origin["out_of_bag_dice"])
    return outlier_cases(cases, names, dice) if dice.size else {}


def _summary(prepared: Prepared) -> str:
    data, preparation = prepared.data, prepared.preparation
    joint = [data.channels[index] for index in preparation.joint]
    return (
        f"training on {len(data.examples)} scan(s) of {', '.join(data.channels)} "
        f"for {', '.join(data.classes[1:])}\n"
        f"spacing_mm: [{', '.join(f'{step:.3g}' for step in preparation.spacing_mm)}]\n"
        f"normalisation: {'joint  # ' + ', '.join(joint) if len(joint) > 1 else 'separate'}\n"
        f"bias_correction: {'n4' if preparation.n4 else 'none'}"
    )

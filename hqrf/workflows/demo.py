"""Phantom scans through every step, ending in a report."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from hqrf.errors import ConfigError
from hqrf.io.atomic import write_text
from hqrf.io.cases import Case, read_cases
from hqrf.io.config import Config, write_config
from hqrf.io.formats import is_folder, visible_entries
from hqrf.io.manifest import write_manifest
from hqrf.io.settings import CascadeSettings
from hqrf.io.volumes import Geometry, write_volume
from hqrf.parallel import each, workers
from hqrf.phantom import CLASSES, DEFAULT_SHAPE, Phantom, make_phantom
from hqrf.workflows.evaluate import Evaluation, evaluate
from hqrf.workflows.measure import measure
from hqrf.workflows.predict import predict
from hqrf.workflows.report import report
from hqrf.workflows.train import train

logger = logging.getLogger(__name__)

_CHANNELS = ("fat", "water")
_MARKER = ".hqrf-demo"

# Coarser scans and a smaller forest than real work would use, so that the demo is short.
_N_TRAIN, _N_TEST = 6, 4
_SHAPE = (96, 72, 108)
_SETTINGS = CascadeSettings(trees=8, samples=10_000, copies=6)


@dataclass(frozen=True)
class Demo:
    """What the demo leaves behind, and its scores on the test phantoms."""

    folder: Path
    model_file: Path
    table_file: Path
    report_file: Path
    evaluation: Evaluation


def demo(folder: str | Path = "hqrf-demo", *, jobs: int | None = None) -> Demo:
    """Make phantoms in `folder`, then train, predict, evaluate, measure and report.

    The folder must be new, empty or an earlier demo's, whose ``config.yaml`` is then kept.
    """
    folder = Path(folder).absolute()
    config, masks = folder / "config.yaml", folder / "masks"
    with workers(jobs):
        _claim(folder)
        logger.info("Writing phantom scans to %s.", folder)
        cases = _write_scans(folder / "scans")
        if not os.path.lexists(config):
            settings = Config(config, cases, folder / "run", classes=CLASSES, cascade=_SETTINGS)
            write_config(config, settings)
        logger.info("Training. The first run also compiles the kernels.")
        model = train(config)
        logger.info("Segmenting, scoring and measuring the test phantoms.")
        predict(model, cases, masks, split="test")
        evaluation = evaluate(masks, cases, split="test")
        table = measure(masks, cases, folder / "measurements.csv", split="test")
        page = report(masks, cases, split="test")
    return Demo(folder, model, table.table_file, page.report_file, evaluation)


def write_phantoms(
    folder: str | Path,
    n_train: int,
    n_test: int,
    shape: Sequence[int] = DEFAULT_SHAPE,
    seed: int = 0,
    *,
    jobs: int | None = None,
) -> Path:
    """Write labelled phantoms, numbered from `seed` on, and return the path of their manifest."""
    folder = Path(folder).absolute()
    splits = ["train"] * n_train + ["test"] * n_test
    with workers(jobs):
        task = partial(_write_subject, folder, tuple(shape))
        cases = list(each(task, enumerate(splits, start=seed), "phantoms"))
    write_manifest(folder / "cases.csv", cases, _CHANNELS)
    return folder / "cases.csv"


def write_phantom(folder: Path, phantom: Phantom, split: str | None = None) -> Case:
    """Write one phantom as the case that `folder` names, in a scanner's 16-bit integers."""
    images = tuple(folder / f"{channel}.nii.gz" for channel in _CHANNELS)
    labels = folder / "labels.nii.gz"
    geometry = Geometry.from_affine(phantom.labels.shape, phantom.affine)
    for path, image in zip(images, (phantom.fat, phantom.water), strict=True):
        write_volume(path, np.rint(image).astype(np.int16), geometry)
    write_volume(labels, phantom.labels, geometry)
    return Case(folder.name, images, _CHANNELS, labels, split)


def _write_subject(folder: Path, shape: tuple[int, ...], subject: tuple[int, str]) -> Case:
    seed, split = subject
    return write_phantom(folder / f"phantom_{seed:03d}", make_phantom(seed, shape), split)


def _claim(folder: Path) -> None:
    taken = os.path.lexists(folder) and (not is_folder(folder) or visible_entries(folder))
    if taken and not os.path.lexists(folder / _MARKER):
        raise ConfigError(f"{folder} exists and is not an earlier demo's. Name a new folder.")
    write_text(folder / _MARKER, "'hqrf demo' may write over the files that it put here.\n")


def _write_scans(folder: Path) -> Path:
    """Normal phantoms, and an unlabelled one with a fault for the report to point out."""
    manifest = write_phantoms(folder, _N_TRAIN, _N_TEST, _SHAPE)
    phantom = make_phantom(_N_TRAIN + _N_TEST, _SHAPE)
    swapped = replace(phantom, fat=phantom.water, water=phantom.fat)
    faulty = replace(write_phantom(folder / "phantom_swapped", swapped, "test"), labels=None)
    write_manifest(manifest, [*read_cases(manifest).cases, faulty], _CHANNELS)
    return manifest

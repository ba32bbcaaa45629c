"""Phantom scans through every command, as a user would run them, ending in a report."""

import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path

from hqrf.core.errors import ConfigError
from hqrf.core.parallel import workers
from hqrf.io.atomic import write_text
from hqrf.io.cohorts.cases import read_cases
from hqrf.io.cohorts.manifest import write_manifest
from hqrf.io.config.config_file import write_config
from hqrf.io.images.formats import is_folder, visible_entries
from hqrf.methods.cascade.settings import CascadeSettings
from hqrf.phantom import CLASSES, make_phantom
from hqrf.phantom.files import write_phantom, write_phantoms
from hqrf.pipeline.configs import new_config
from hqrf.pipeline.scoring import Evaluation
from hqrf.workflows.evaluate import evaluate
from hqrf.workflows.measure import measure
from hqrf.workflows.predict import predict
from hqrf.workflows.report import report
from hqrf.workflows.train import train

logger = logging.getLogger(__name__)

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
            settings = new_config(config, cases, folder / "run", classes=CLASSES)
            write_config(config, settings.with_section(_SETTINGS))
        logger.info("Training. The first run also compiles the kernels.")
        model = train(config)
        logger.info("Segmenting, scoring and measuring the test phantoms.")
        predict(model, cases, masks, split="test")
        evaluation = evaluate(masks, cases, split="test")
        table = measure(masks, cases, folder / "measurements.csv", split="test")
        page = report(masks, cases, split="test")
    return Demo(folder, model, table.table_file, page.report_file, evaluation)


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
    write_manifest(manifest, [*read_cases(manifest).cases, faulty], faulty.channels)
    return manifest

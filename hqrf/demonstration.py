"""The demo runs the commands on phantoms as a user would, from DICOM to a reviewed table."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hqrf.core.arrays import Labels
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.flags import Flag
from hqrf.core.parallel import workers
from hqrf.io.atomic import write_text
from hqrf.io.cohorts.editing import merge_rows
from hqrf.io.config.config_file import write_config
from hqrf.io.guards import set_aside
from hqrf.io.images.formats import is_folder, visible_entries
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.volumes import read_geometry
from hqrf.io.results.imports import image_path, is_import_folder
from hqrf.io.results.verdicts import REJECT
from hqrf.io.tables import write_csv
from hqrf.methods.cascade.settings import CascadeSettings
from hqrf.phantom import CLASSES, make_phantom
from hqrf.phantom.stations import write_stations
from hqrf.pipeline.configs import new_config
from hqrf.pipeline.tables.scoring import Evaluation
from hqrf.workflows.evaluate import evaluate
from hqrf.workflows.import_scans import import_scans
from hqrf.workflows.measure import measure
from hqrf.workflows.predict import predict
from hqrf.workflows.report import report
from hqrf.workflows.train import train

logger = logging.getLogger(__name__)

_MARKER = ".hqrf-demo"
_SWAPPED = "phantom_swapped"
_GAINS, _OVERLAP = (1.0, 1.3), 8  # of two stations, and the slices that they share

# Coarser scans and a smaller forest than real work would use, so that the demo is short.
_N_TRAIN, _N_TEST = 6, 2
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
    """Make phantoms in `folder`, then import, train, predict, evaluate, measure and report.

    The folder must be new, empty or an earlier demo's, whose config and verdicts are then kept.
    """
    folder = Path(folder).absolute()
    config, masks, qc = folder / "config.yaml", folder / "masks", folder / "qc.csv"
    with workers(jobs):
        _check_and_mark(folder)
        logger.info("Writing phantoms to %s as DICOM stations, and importing them.", folder)
        cases = _import_phantoms(folder / "dicom", folder / "scans")
        if not os.path.lexists(config):
            settings = new_config(config, cases, folder / "run", classes=CLASSES)
            write_config(config, settings.with_section(_SETTINGS))
        logger.info("Training. The first run also compiles the kernels.")
        model = train(config)
        logger.info("Segmenting, scoring and measuring the test phantoms.")
        flags = predict(model, cases, masks, split="test").flags
        if not os.path.lexists(qc):
            _write_verdicts(qc, flags)
        evaluation = evaluate(masks, cases, split="test")
        table = measure(masks, cases, folder / "measurements.csv", split="test", qc=qc)
        page = report(masks, cases, split="test", qc=qc)
    return Demo(folder, model, table.table_file, page.report_file, evaluation)


def _check_and_mark(folder: Path) -> None:
    taken = os.path.lexists(folder) and (not is_folder(folder) or visible_entries(folder))
    if taken and not os.path.lexists(folder / _MARKER):
        raise ConfigError(f"{folder} exists and is not an earlier demo's. Name a new folder.")
    write_text(folder / _MARKER, "'hqrf demo' may write over the files that it put here.\n")


def _import_phantoms(export: Path, folder: Path) -> Path:
    """Import normal phantoms, and an unlabelled one with a fault. Returns their manifest."""
    names = [*(f"phantom_{seed:03d}" for seed in range(_N_TRAIN + _N_TEST)), _SWAPPED]
    all_labels = [_export(export / name, seed) for seed, name in enumerate(names)]
    if is_folder(folder) and not is_import_folder(folder):  # an earlier release's
        set_aside(folder)
    imported = import_scans(export, folder)
    if imported.failures:
        raise DataError(f"the phantoms in {export} could not be imported.")
    cells = {name: {"split": "train" if name in names[:_N_TRAIN] else "test"} for name in names}
    for name, labels in zip(names[:-1], all_labels, strict=False):
        cells[name] = {"labels": image_path(name, "labels"), **cells[name]}
        grid = read_geometry(folder / image_path(name, "water"))
        write_volume(folder / cells[name]["labels"], labels, grid)
    merge_rows(imported.manifest_file, cells)
    return imported.manifest_file


def _export(folder: Path, seed: int) -> Labels:
    phantom, name = make_phantom(seed, _SHAPE), folder.name
    roles = ("water", "fat") if name == _SWAPPED else ("fat", "water")
    volumes = dict(zip(roles, (phantom.fat, phantom.water), strict=True))
    write_stations(folder, name, volumes, phantom.affine, _GAINS, _OVERLAP)
    return phantom.labels


def _write_verdicts(qc: Path, flags: Mapping[str, Sequence[Flag]]) -> None:
    """Reject the swapped scan, as a reviewer would in the report."""
    swapped = [case for case, own in flags.items() if "fat_water_swap" in {f.code for f in own}]
    note = "Fat and water are exchanged. The demo wrote this verdict."
    write_csv(qc, ("case", "name", "verdict", "note"), [(c, "", REJECT, note) for c in swapped])

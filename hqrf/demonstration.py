"""The demo runs the commands on phantoms as a user would, from DICOM to a reviewed table."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hqrf.core.arrays import Labels
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.flags import Flag
from hqrf.core.grant import granted_cores
from hqrf.core.notices import Result, inform, with_notices
from hqrf.core.parallel import workers
from hqrf.finishing.finish import finish
from hqrf.imaging.overlap import dice_per_class
from hqrf.importing.import_scans import import_scans
from hqrf.importing.imports import image_path, is_import_folder
from hqrf.io.atomic import write_text
from hqrf.io.guards import set_aside
from hqrf.io.images.formats import is_folder, visible_entries
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.volumes import read_geometry, read_labels
from hqrf.io.tables import write_csv
from hqrf.measuring.evaluate import evaluate
from hqrf.measuring.measure import measure
from hqrf.measuring.scoring import Evaluation
from hqrf.methods.cascade.settings import CascadeSettings
from hqrf.phantom import CLASSES, make_leg_phantom, make_phantom
from hqrf.phantom.stations import write_stations
from hqrf.predicting.predict import predict
from hqrf.review.report import report
from hqrf.study.cohorts.editing import merge_rows
from hqrf.study.config.config_file import new_config, write_config
from hqrf.study.verdicts import REJECT
from hqrf.training.train import train
from hqrf.warm_up import compiling_ahead

THIGH_SEEDS = {f"legs{seed}": seed for seed in range(1, 7)}
"""The seeds of the tutorial's phantoms, by patient ID."""

_MARKER = ".hqrf-demo"
_SWAPPED, _CORRECTED = "phantom_swapped", "phantom_corrected"
_DRAWN_EVERY = 6  # slices
_GAINS, _OVERLAP = (1.0, 1.3), 8  # each station's gain, and the slices that the two share

# Coarser scans and a smaller forest than real work would use, so that the demo is short.
_N_TRAIN, _N_TEST = 6, 2
_SHAPE = (96, 72, 108)
_SETTINGS = CascadeSettings(trees=8, samples=10_000, copies=6)


@dataclass(frozen=True)
class Demo(Result):
    """What the demo leaves behind, and its scores on the test phantoms."""

    folder: Path
    config_file: Path
    model_file: Path
    table_file: Path
    report_file: Path
    evaluation: Evaluation


@with_notices
def demo(folder: str | Path = "hqrf-demo", *, jobs: int | None = None) -> Demo:
    """Make phantoms in `folder`, then import, train, predict, finish, measure and report.

    The folder must be new, empty or an earlier demo's, whose config and verdicts are then kept.
    Its subfolder ``thighs`` gets the scans for the tutorial.
    """
    folder = Path(folder).absolute()
    config, masks, qc = folder / "config.yaml", folder / "masks", folder / "qc.csv"
    has_spare_core = (jobs or granted_cores()) > 1
    with workers(jobs), compiling_ahead() if has_spare_core else nullcontext():
        _check_and_mark(folder)
        inform(f"Writing phantoms to {folder} as DICOM stations, and importing them.")
        export_thighs(folder / "thighs")
        cases, truth = _import_phantoms(folder / "dicom", folder / "scans")
        if not os.path.lexists(config):
            settings = new_config(config, cases, folder / "run", classes=CLASSES)
            write_config(config, settings.with_section(_SETTINGS))
        inform("Training.")
        model = train(config)
        inform("Segmenting, scoring and measuring the test phantoms.")
        predictions = predict(model, cases, masks, split="test")
        if _CORRECTED not in predictions.kept:
            _correct_and_finish(predictions.masks[_CORRECTED], cases, truth)
        if not os.path.lexists(qc):
            _write_verdicts(qc, predictions.flags)
        evaluation = evaluate(masks, cases, split="test")
        table = measure(masks, cases, folder / "measurements.csv", split="test", qc=qc)
        page = report(masks, cases, split="test", qc=qc)
    return Demo(folder, config, model, table.table_file, page.report_file, evaluation)


def export_thighs(folder: Path) -> None:
    """Write the tutorial's unlabelled phantoms as a scanner would, in two stations each."""
    for patient, seed in THIGH_SEEDS.items():
        phantom = make_leg_phantom(seed)
        volumes = {"fat": phantom.fat, "water": phantom.water}
        write_stations(folder / patient, patient, volumes, phantom.affine, _GAINS, _OVERLAP)


def _check_and_mark(folder: Path) -> None:
    taken = os.path.lexists(folder) and (not is_folder(folder) or visible_entries(folder))
    if taken and not os.path.lexists(folder / _MARKER):
        raise ConfigError(f"{folder} exists and is not an earlier demo's. Name a new folder.")
    write_text(folder / _MARKER, "'hqrf demo' may write over the files that it put here.\n")


def _import_phantoms(export: Path, folder: Path) -> tuple[Path, Labels]:
    """Import labelled phantoms, one with a fault, and one whose mask is to be corrected.

    Returns their manifest, and the true labels of the phantom to be corrected.
    """
    names = [*(f"phantom_{seed:03d}" for seed in range(_N_TRAIN + _N_TEST)), _SWAPPED, _CORRECTED]
    all_labels = [_export(export / name, seed) for seed, name in enumerate(names)]
    if is_folder(folder) and not is_import_folder(folder):  # from an earlier release's demo
        set_aside(folder)
    imported = import_scans(export, folder)
    if imported.failures:
        raise InputError(f"the phantoms in {export} could not be imported.")
    cells = {name: {"split": "train" if name in names[:_N_TRAIN] else "test"} for name in names}
    for name, labels in zip(names[:-2], all_labels, strict=False):
        cells[name] = {"labels": image_path(name, "labels"), **cells[name]}
        grid = read_geometry(folder / image_path(name, "water"))
        write_volume(folder / cells[name]["labels"], labels, grid)
    merge_rows(imported.manifest_file, cells)
    return imported.manifest_file, all_labels[-1]


def _export(folder: Path, seed: int) -> Labels:
    phantom, name = make_phantom(seed, _SHAPE), folder.name
    roles = ("water", "fat") if name == _SWAPPED else ("fat", "water")
    volumes = dict(zip(roles, (phantom.fat, phantom.water), strict=True))
    write_stations(folder, name, volumes, phantom.affine, _GAINS, _OVERLAP)
    return phantom.labels


def _correct_and_finish(path: Path, cases: Path, truth: Labels) -> None:
    """Put the true outlines on some slices of a mask, as a person would in an editor."""
    mask = read_labels(path)
    corrected, drawn = mask.values.copy(), np.s_[..., _DRAWN_EVERY // 2 :: _DRAWN_EVERY]
    corrected[drawn] = truth[drawn]
    write_volume(path, corrected, mask.geometry)
    if finish(path.parent, cases, case=_CORRECTED).failures:
        raise InputError(f"{path} could not be finished.")
    before, after = (
        np.nanmean(dice_per_class(labels, truth, len(CLASSES) + 1))
        for labels in (mask.values, read_labels(path).values)
    )
    inform(
        f"Corrected one slice in {_DRAWN_EVERY} of {_CORRECTED}, and finished it: its Dice went "
        f"from {before:.3f} to {after:.3f}."
    )


def _write_verdicts(qc: Path, flags: Mapping[str, Sequence[Flag]]) -> None:
    """Reject the swapped scan, as a reviewer would in the report."""
    swapped = [case for case, own in flags.items() if "fat_water_swap" in {f.code for f in own}]
    note = "Fat and water are exchanged; the demo wrote this verdict"
    write_csv(qc, ("case", "name", "verdict", "note"), [(c, "", REJECT, note) for c in swapped])

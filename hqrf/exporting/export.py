"""Exporting each case's samples, by layer, as input for the paper's graphical model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from hqrf.core.batch import each_case
from hqrf.core.case import Case
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.notices import Result, with_notices
from hqrf.core.parallel import workers
from hqrf.imaging.preparation import check_growth
from hqrf.io.atomic import Staging, remove
from hqrf.io.guards import protect_inputs, set_aside_if_foreign
from hqrf.io.images.volumes import read_scan
from hqrf.io.npz import write_npz
from hqrf.methods.method import Exporter
from hqrf.methods.model import Model, read_model
from hqrf.study.cases import select_cases
from hqrf.study.cohorts.cases import inputs_of, read_cases
from hqrf.study.scans import scan_hashes

FORMAT_VERSION = 1
_MOST_LAYERS = 6  # with the voxels


@dataclass(frozen=True)
class Exports(Result):
    """The folders of samples and the causes of failure, each by case."""

    folders: Mapping[str, Path]
    failures: Mapping[str, str]


@with_notices
def export(
    model: str | Path,
    cases: str | Path,
    output: str | Path,
    *,
    split: str | None = None,
    softmax: bool = False,
    jobs: int | None = None,
) -> Exports:
    """Write ``output/<case>/layer<r>.npz``. With `softmax`, the priors are the paper's own."""
    loaded = read_model(Path(model))
    if not isinstance(loaded.forest, Exporter):
        raise ConfigError(
            f"{model} is a {loaded.method} model, which has no patches to export. Train with "
            "'method: paper', or use 'hqrf predict --probabilities' for this model's priors."
        )
    dataset = read_cases(Path(cases), loaded.channels)
    selected = select_cases(dataset, split)
    files = (path for case in selected for path in _layer_files(Path(output, case.name)))
    protect_inputs(files, (Path(model), *inputs_of(dataset)))
    task = partial(_export_case, loaded, loaded.forest, Path(output).absolute(), softmax)
    with workers(jobs):
        return Exports(*each_case(task, selected, "export"))


def _export_case(model: Model, forest: Exporter, output: Path, softmax: bool, case: Case) -> Path:
    """Write all of a case's layers or none, so that no folder mixes two models."""
    folder = output / case.name
    scan_hashes(case)  # raise here, so that an unreachable scan keeps its earlier samples
    try:
        scan = read_scan(case)
        check_growth(scan.geometry, model.preparation.spacing_mm)
    except InputError:
        _remove_layers(folder)
        raise
    image, placement = model.preparation.place(scan)
    with Staging() as staging:
        for layer in forest.export(image, softmax):
            header = {
                "format_version": np.array(FORMAT_VERSION),
                "affine": scan.geometry.affine @ placement.to_scan(layer.edge),
                "channel_names": np.array(model.channels),
                "class_names": np.array(model.classes.names),
                "class_values": np.array(model.classes.values),
            }
            arrays = chain(header.items(), layer.arrays)
            write_npz(_layer_files(folder)[layer.number], arrays, staging.writing)
        _remove_layers(folder)
        staging.publish_all()
    return folder


def _remove_layers(folder: Path) -> None:
    for path in _layer_files(folder):
        set_aside_if_foreign(path, "format_version.npy")
    remove(_layer_files(folder))


def _layer_files(folder: Path) -> list[Path]:
    return [folder / f"layer{number}.npz" for number in range(_MOST_LAYERS)]

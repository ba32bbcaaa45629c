"""Write the paper's graph-ready samples of each case and layer."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from hqrf.arrays import Array, Shape
from hqrf.errors import ConfigError, DataError
from hqrf.features.pyramid import MAX_LAYERS, patch_edge
from hqrf.io.cases import Case, read_cases
from hqrf.io.geometry import Geometry
from hqrf.io.npz import write_npz
from hqrf.io.outputs import remove
from hqrf.io.volumes import read_scan
from hqrf.methods.model import Model, load_model
from hqrf.methods.paper import PaperForest
from hqrf.methods.paper.samples import graph_samples
from hqrf.parallel import workers
from hqrf.workflows.masks import each_case

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Exports:
    """The folders of samples and the causes of failure, each by case."""

    folders: Mapping[str, Path]
    failures: Mapping[str, str]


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
    loaded = load_model(Path(model))
    if not isinstance(loaded.forest, PaperForest):
        raise ConfigError(
            f"{model} is a {loaded.method} model, which has no patches to export. Train with "
            "'method: paper', or use 'hqrf predict --probabilities' for this model's priors."
        )
    dataset = read_cases(Path(cases), loaded.channels)
    selected = dataset.select(split)
    if not selected:
        raise DataError(f"{dataset.path} has no case in the split '{split}'.")
    task = partial(_export_case, loaded, loaded.forest, Path(output).absolute(), softmax)
    with workers(jobs):
        return Exports(*each_case(task, selected, "export"))


def _export_case(
    model: Model, forest: PaperForest, output: Path, softmax: bool, case: Case
) -> Path:
    """Write all of a case's layers or none, so that no folder mixes two models."""
    paths = [output / case.name / f"layer{layer}.npz" for layer in range(MAX_LAYERS + 1)]
    remove(paths)
    scan = read_scan(case)
    geometry = scan.geometry
    image = model.preparation.apply(scan.channels, geometry.spacing_mm, geometry.source)
    try:
        for layer, arrays in graph_samples(forest, image, softmax):
            header = {
                "format_version": np.array(FORMAT_VERSION),
                "affine": _affine(geometry, image.shape, layer),
                "channel_names": np.array(model.channels),
                "class_names": np.array(model.classes.names),
                "class_values": np.array(model.classes.values),
            }
            write_npz(paths[layer], chain(header.items(), arrays))
    except BaseException:
        remove(paths)
        raise
    return output / case.name


def _affine(geometry: Geometry, working_shape: Shape, layer: int) -> Array:
    """From a patch's position to its centre in RAS mm. The working grid has the scan's extent."""
    steps = patch_edge(layer) * np.divide(geometry.shape, working_shape)
    to_scan = np.diag([*steps, 1])
    to_scan[:3, 3] = (steps - 1) / 2
    affine: Array = geometry.affine @ to_scan
    return affine

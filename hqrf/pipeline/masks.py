"""A folder of masks and its cases: where `evaluate`, `measure` and `report` start."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hqrf.core.arrays import Labels
from hqrf.core.case import Case, DataSet
from hqrf.core.channels import fat_water
from hqrf.core.classes import Classes, default_name, values_in
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.geometry import Geometry
from hqrf.core.parallel import each
from hqrf.io.cohorts.cases import read_cases
from hqrf.io.config.config_file import Config
from hqrf.io.images.volumes import read_labels
from hqrf.io.results.run import Run, find_masks, mask_path, read_run
from hqrf.pipeline.cases import select_cases
from hqrf.pipeline.configs import open_config


@dataclass(frozen=True)
class Masks:
    """The cases asked for, and the folder's mask files by case name."""

    folder: Path
    cases: tuple[Case, ...]
    channels: tuple[str, ...]
    classes: Classes
    files: Mapping[str, Path]

    def read_mask(self, case: Case, like: Geometry | None = None) -> tuple[Labels, Geometry]:
        """A case's mask as class indices, and its grid, which must be `like` if that is given."""
        if case.name not in self.files:
            raise DataError(
                f"{mask_path(self.folder, case.name)} is missing. Predict this case, or leave it "
                "out with --split."
            )
        return self.read_indices(self.files[case.name], like)

    def read_indices(self, path: Path, like: Geometry | None = None) -> tuple[Labels, Geometry]:
        """Any label file as class indices, and its grid."""
        labels = read_labels(path, like)
        return self.classes.to_indices(labels.values, str(path)), labels.geometry


def open_masks(
    folder: str | Path,
    cases: str | Path,
    split: str | None,
    config: str | Path | None,
    *,
    with_labels: bool,
) -> Masks:
    """Channels and classes come from `config`, else from ``run.json``, else from the data.

    `with_labels` says that the reference labels will be read, so that their values are classes too.
    """
    folder = Path(folder).absolute()
    settings = None if config is None else open_config(config)
    files, run = find_masks(folder), read_run(folder)
    dataset = _read_dataset(Path(cases), settings, run)
    selected = select_cases(dataset, split)
    paths = [files[case.name] for case in selected if case.name in files]
    if not paths:
        expected = mask_path(folder, selected[0].name).name
        raise DataError(f"{folder} has no mask for any of these cases, such as {expected}.")
    if with_labels:
        paths += [case.labels for case in selected if case.labels]
    classes = _classes(dataset, settings, run, paths)
    return Masks(folder, selected, dataset.channels, classes, files)


def _read_dataset(path: Path, config: Config | None, run: Run | None) -> DataSet:
    if config and config.channels:
        return read_cases(path, config.channels)
    dataset = read_cases(path)
    # Fat and water give a fat fraction whether or not the model used both.
    if run and not fat_water(dataset.channels):
        with suppress(ConfigError):  # a list of labels alone can still be evaluated
            return read_cases(path, run.channels)
    return dataset


def _classes(
    dataset: DataSet, config: Config | None, run: Run | None, paths: list[Path]
) -> Classes:
    ignores = (source.ignore for source in (config, run and run.classes, dataset) if source)
    ignore = next((value for value in ignores if value is not None), None)
    names = (config and config.classes) or (run and run.classes.mapping) or dataset.classes
    if not names:
        names = {}
        found = list(each(_values_and_names, paths, "classes"))
        for value in sorted({value for values, _ in found for value in values}):
            given = (given[value] for _, given in found if value in given)
            names[value] = next(given, default_name(value))
    return Classes.from_names(names, ignore)


def _values_and_names(path: Path) -> tuple[list[int], dict[int, str]]:
    try:
        labels = read_labels(path)
    except DataError:  # reported when its case comes up
        return [], {}
    return values_in(labels.values), labels.names

"""A folder of masks opened for a list of cases, where each command that reads masks starts."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from hqrf.core.case import Case, DataSet
from hqrf.core.channels import fat_water
from hqrf.core.classes import Classes
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.geometry import Geometry
from hqrf.io.guards import protect_inputs
from hqrf.io.images.volumes import read_geometry
from hqrf.study.adoptions import read_adoptions
from hqrf.study.cases import select_cases
from hqrf.study.class_map import ClassMap, classes_of_models
from hqrf.study.cohorts.cases import inputs_of, read_cases
from hqrf.study.config.config_file import Config
from hqrf.study.config.methods import open_config
from hqrf.study.drawn import Drawing, check_adopted
from hqrf.study.folder import MaskFolder
from hqrf.study.mask import Mask, read_mask
from hqrf.study.references import References
from hqrf.study.run import Run, find_masks, mask_path, read_run
from hqrf.study.verdicts import CaseNames, Review


@dataclass(frozen=True)
class Masks:
    """The cases that were asked for, and the parts that know their masks, labels and verdicts."""

    cases: tuple[Case, ...]
    folder: MaskFolder
    class_map: ClassMap
    references: References
    review: Review = field(default_factory=Review)
    case_names: CaseNames = field(default_factory=lambda: CaseNames(()))
    """It knows the cases of every split."""
    covariates: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    @property
    def classes(self) -> Classes:
        return self.class_map.classes

    @property
    def channels(self) -> tuple[str, ...]:
        return self.cases[0].channels

    def read_mask(self, case: Case, like: Geometry | None = None) -> Mask:
        return read_mask(self.folder, self.class_map, self.review, case, like)

    def digests_of(self, case: Case) -> set[str]:
        """The digests of a case's mask and of its structures; none if it cannot be read."""
        with suppress(InputError):
            return self.read_mask(case, self.grid_of(replace(case, labels=None))).digests.all()
        return set()

    def grid_of(self, case: Case) -> Geometry:
        """A grid that holds the mask and the labels, even if cropped: the scan's, if it can be."""
        paths = [self.folder.provenance(case.name).path, *filter(None, [case.labels])]
        label_grids = list(map(read_geometry, paths))
        for path in (*case.images[:1], *paths):
            with suppress(InputError):
                grid = read_geometry(path)
                for label_grid in label_grids:
                    label_grid.within(grid)  # raises unless it is a part of the grid
                return grid
        return label_grids[-1]


def open_masks(
    folder: str | Path,
    cases: str | Path,
    split: str | None,
    config: str | Path | None,
    *,
    with_labels: bool,
    outputs: Iterable[Path],
    qc: str | Path | None = None,
) -> Masks:
    """Channels and classes come from `config`, else from the masks' records, else from the data.

    `with_labels` says that the reference labels will be read, so that their values are classes too.
    The command's `outputs` are refused if any of them is an input.
    """
    path = Path(folder).absolute()
    settings = None if config is None else open_config(config)
    found = MaskFolder(path, find_masks(path), read_run(path))
    dataset = _read_dataset(Path(cases), settings, found.run)
    if found.run is None:
        found = found.with_structure_folders(dataset.cases)
    elif found.run.channels != dataset.channels:
        with suppress(ConfigError):
            segmented = read_cases(Path(cases), found.run.channels).cases
            found = replace(found, as_segmented={case.name: case for case in segmented})
    inputs = [*found.inputs(), *inputs_of(dataset), Path(qc) if qc else None]
    protect_inputs(outputs, [*inputs, settings.path, settings.data] if settings else inputs)

    selected = select_cases(dataset, split)
    found = found.with_renamed_cases(dataset.cases, selected)
    label_files = [file for case in selected for file in found.files.get(case.name, ())]
    if not label_files:
        expected = mask_path(path, selected[0].name).name
        raise InputError(f"{path} has no mask for any of these cases, such as {expected}.")
    if with_labels:
        label_files += [case.labels for case in selected if case.labels]
    records = found.records(selected)
    found.warn_of_unread_files(dataset.cases)
    found.warn_of_mixed_models(records)

    models = classes_of_models(found.run, records.values())
    class_map = ClassMap.choose(settings, models, dataset, label_files)
    classes, drawing = class_map.classes, Drawing()
    if with_labels:
        check_adopted(selected, classes)
        drawing = Drawing.of(selected, classes, settings.drawn_slices if settings else "all")
    label_names = None if settings and settings.classes else dataset.classes
    references = References(found, classes, drawing, read_adoptions(selected), label_names)
    masks = Masks(selected, found, class_map, references, covariates=dataset.covariates)
    names = CaseNames(dataset.cases, found.files.keys(), found.former_names, masks.digests_of)
    review = Review() if qc is None else Review.read(Path(qc), names, classes)
    return replace(masks, review=review, case_names=names)


def _read_dataset(path: Path, config: Config | None, run: Run | None) -> DataSet:
    if config and config.channels:
        return read_cases(path, config.channels)
    dataset = read_cases(path)
    # Fat and water give a fat fraction whether or not the model used both.
    if run and not fat_water(dataset.channels):
        with suppress(ConfigError):  # a list of labels alone can still be evaluated
            return read_cases(path, run.channels)
    return dataset

"""Opening a folder of masks for a list of cases. Every command that measures masks starts here."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from hqrf.core.case import Case, DataSet
from hqrf.core.channels import fat_water
from hqrf.core.classes import Classes
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.flags import Flag
from hqrf.core.geometry import Geometry
from hqrf.core.notices import warn
from hqrf.core.privacy import without_paths
from hqrf.core.scan import Scan
from hqrf.core.words import some_of
from hqrf.io.guards import protect_inputs
from hqrf.io.images.volumes import lies_on, read_geometry, read_scan
from hqrf.study.adopted import read_adoptions
from hqrf.study.cases import select_cases
from hqrf.study.channel_sources import remapped_cases
from hqrf.study.class_map import ClassMap
from hqrf.study.cohorts.cases import inputs_of, read_cases
from hqrf.study.config.config_file import Config, read_config
from hqrf.study.drawn import Drawing, check_adopted
from hqrf.study.events import Revision
from hqrf.study.folder import MaskFolder
from hqrf.study.history import RECORDS_FOLDER
from hqrf.study.mask import Mask, MaskReader
from hqrf.study.recording_verdicts import record_verdicts
from hqrf.study.references import References
from hqrf.study.run import RUN_FILE, Run, mask_path
from hqrf.study.scans import are_exchanged
from hqrf.study.working_copy import WorkingCopy


@dataclass(frozen=True)
class Masks:
    """The `cases` that were asked for, with the readers of their masks and of their labels."""

    cases: tuple[Case, ...]
    reader: MaskReader
    references: References
    listed: tuple[Case, ...] = ()
    """The cases of every split."""
    origins: Mapping[str, Revision] = field(default_factory=dict)
    """By case, the revision that records its mask's scan and classes: see `History.origin`."""
    covariates: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """The manifest's own columns, by heading and case, without any paths in their cells."""
    remapped: Mapping[str, Case] = field(default_factory=dict)
    """The cases whose fat and water ``predict --channel`` chose, with those as their channels."""

    @property
    def folder(self) -> MaskFolder:
        return self.reader.folder

    @property
    def classes(self) -> Classes:
        return self.reader.class_map.classes

    @property
    def channels(self) -> tuple[str, ...]:
        return self.cases[0].channels

    @property
    def has_fat(self) -> bool:
        return bool(self.remapped or fat_water(self.channels))

    def read_scan(self, case: Case) -> Scan:
        """A case's scan, in which fat and water are the images that its model took for them."""
        if not (remapped := self.remapped.get(case.name)):
            return read_scan(case)
        scan, origin = read_scan(remapped), self.origins.get(case.name)
        is_swapped = origin and origin.scan and are_exchanged(origin.scan, remapped)
        return replace(scan, channel_names=("water", "fat") if is_swapped else ("fat", "water"))

    def read_mask(self, case: Case, like: Geometry | None = None) -> Mask:
        return self.reader.read(case, self.folder.working_copy(case, like), like)

    def read_result(self, case: Case, like: Geometry | None, use_labels: bool) -> Mask:
        """The mask to measure or export. With `use_labels`, complete labels may replace it.

        The result is flagged if the file that is not used holds corrections that it lacks.
        """
        copy, labels = self.folder.working_copy(case, like), None
        may_differ = use_labels or case.name in self.references.adoptions
        hand_work = self.references.hand_work(case, copy) if may_differ else "mask"
        if use_labels and hand_work != "mask":
            labels = self.references.as_mask(case, copy, like)
            if labels is None:
                warn(f"case {case.name}: its labels are partial, so its mask is used.")
        mask = labels or self.reader.read(case, copy, like)
        if hand_work == "both":
            return replace(mask, flags=(*mask.flags, Flag.of("two_corrections")))
        if hand_work == "labels" and not use_labels:
            return replace(mask, flags=(*mask.flags, Flag.of("labels_corrected")))
        return mask

    def grid_of(self, case: Case, *, with_labels: bool = False) -> Geometry:
        """A grid on which the mask can be read, even if it is cropped. The scan's is preferred."""
        labels = [case.labels] if with_labels and case.labels else []
        is_only_labelled = labels and case.name not in self.folder.files
        paths = labels if is_only_labelled else [self.folder.working_copy(case).path, *labels]
        for path in (*case.images[:1], *paths):
            with suppress(InputError):
                grid = read_geometry(path)
                if all(lies_on(one, grid) for one in paths):
                    return grid
        return read_geometry(paths[-1])


def open_masks(
    folder: str | Path,
    cases: str | Path,
    split: str | None = None,
    config: str | Path | Config | None = None,
    *,
    only: Sequence[str] = (),
    may_be_empty: bool = False,
    with_labels: bool = False,
    outputs: Collection[Path] = (),
    qc: str | Path | None = None,
    no_qc: bool = False,
) -> Masks:
    """Open a folder of masks. Channels and classes come from `config`, the masks or the data.

    If `only` names some cases, the other listed cases' masks are read only to record `qc`.
    `with_labels` says that the labels will be read, so that their values are classes too. The
    command's `outputs` are refused if any of them is an input. The verdicts in the file `qc` are
    recorded. All recorded verdicts then apply, unless `no_qc`.
    """
    if qc is not None and no_qc:
        raise ConfigError("--qc records verdicts, and --no-qc sets them aside. Give one of them.")
    settings = read_config(config) if isinstance(config, str | Path) else config
    found = MaskFolder.at(Path(folder).absolute())
    dataset = _read_dataset(Path(cases), settings, found.run)
    if found.run is None:
        found = found.with_structure_folders(dataset.cases)
    elif found.run.channels != dataset.channels:
        with suppress(ConfigError):
            segmented = read_cases(Path(cases), found.run.channels).cases
            found = replace(found, as_segmented={case.name: case for case in segmented})
    others = [Path(qc) if qc else None, *([settings.path, settings.data] if settings else [])]
    _protect(outputs, found, dataset, others)

    selected = select_cases(dataset, split, only)
    found = found.with_renamed_cases(dataset.cases, selected if qc is None else dataset.cases)
    found.warn_of_unread_subfolders(selected)
    label_files = [file for case in selected for file in found.files.get(case.name, ())]
    if not (label_files or may_be_empty):
        expected = mask_path(found.path, selected[0].name).name
        raise InputError(f"{found.path} has no mask for any of these cases, such as {expected}.")
    if with_labels:
        label_files += [case.labels for case in selected if case.labels]
    copies = found.working_copies(selected)
    origins = {name: copy.origin for name, copy in copies.items() if copy.origin}
    _warn_of_mixed_models(found, copies)

    named = [*origins.values(), *(one.revision for one in copies.values() if one.revision.evidence)]
    class_map = ClassMap.choose(settings, found, named, dataset, label_files)
    classes, drawing = class_map.classes, Drawing()
    if with_labels:
        check_adopted(selected, classes)
        drawing = Drawing.of(selected, classes, settings.drawn_slices if settings else None)
    if qc is not None:
        record_verdicts(Path(qc), found, dataset.cases, class_map)
    reader = MaskReader(found, class_map, with_verdicts=not no_qc)
    label_names = None if settings and settings.classes else dataset.classes
    references = References(reader, drawing, read_adoptions(selected), label_names)
    remapped = remapped_cases(dataset, origins, bool(settings and settings.channels))
    covariates = {
        heading: {case: without_paths(cell) for case, cell in cells.items()}
        for heading, cells in dataset.covariates.items()
    }
    return Masks(selected, reader, references, dataset.cases, origins, covariates, remapped)


def _read_dataset(path: Path, config: Config | None, run: Run | None) -> DataSet:
    if config and config.channels:
        return read_cases(path, config.channels)
    dataset = read_cases(path)
    # Fat and water give a fat fraction whether or not the model used both.
    if run and not fat_water(dataset.channels):
        with suppress(ConfigError):  # a list of labels alone can still be evaluated
            return read_cases(path, run.channels)
    return dataset


def _protect(
    outputs: Collection[Path], folder: MaskFolder, dataset: DataSet, others: Sequence[Path | None]
) -> None:
    records = (folder.path / RECORDS_FOLDER).resolve()
    within = (path for path in outputs if path.resolve().is_relative_to(records))
    own = itertools.chain([folder.path / RUN_FILE], within, *folder.files.values())
    protect_inputs(outputs, itertools.chain(own, inputs_of(dataset), others))


def _warn_of_mixed_models(folder: MaskFolder, copies: Mapping[str, WorkingCopy]) -> None:
    if (run := folder.run) is None or run.is_crossval:
        return
    earlier = [
        case
        for case, copy in copies.items()
        if (origin := copy.origin) and origin.prediction
        if origin.prediction.model not in ("", run.model_hash)
        if origin.classes != run.class_names or copy.is_the_models
    ]
    if earlier:
        warn(
            f"{folder.path} mixes models: the masks of {some_of(earlier)} are an earlier model's, "
            "and are read with its classes. Predict again to have one model's masks; edited "
            "ones need --overwrite."
        )

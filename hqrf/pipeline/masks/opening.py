"""Opening a folder of masks: which file stands for which case, and what the classes are."""

import itertools
import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from hqrf.core.case import Case, DataSet
from hqrf.core.channels import fat_water
from hqrf.core.classes import Classes, is_placeholder
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.parallel import each
from hqrf.core.words import some_of
from hqrf.io.cohorts.cases import inputs_of, read_cases
from hqrf.io.config.config_file import Config
from hqrf.io.guards import protect_inputs
from hqrf.io.images.formats import structure_files
from hqrf.io.images.volumes import read_labels, read_segment_names
from hqrf.io.results.adoptions import read_adoptions
from hqrf.io.results.case_records import RECORDS_FOLDER, read_case_record
from hqrf.io.results.run import RUN_FILE, Run, find_masks, mask_path, read_run
from hqrf.pipeline.cases import select_cases
from hqrf.pipeline.configs import open_config
from hqrf.pipeline.drawn import Drawing, check_adopted
from hqrf.pipeline.labels import Legend, check_names, names_in
from hqrf.pipeline.masks.folder import Masks
from hqrf.pipeline.masks.provenance import completed, find_origin
from hqrf.pipeline.masks.verdicts import Review

logger = logging.getLogger(__name__)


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
    None of the command's `outputs` may be among its inputs.
    """
    folder = Path(folder).absolute()
    settings = None if config is None else open_config(config)
    files, run = find_masks(folder), read_run(folder)
    dataset = _read_dataset(Path(cases), settings, run)
    if run is None:
        files = _structure_folders(folder, dataset.cases) | files
    own = [
        *([Path(qc)] if qc else []),
        folder / RUN_FILE,
        *itertools.chain(*files.values()),
        *(folder / RECORDS_FOLDER).glob("*.json"),
    ]
    protect_inputs(
        outputs, (*own, *inputs_of(dataset), *([settings.path, settings.data] if settings else []))
    )
    selected = select_cases(dataset, split)
    paths = [path for case in selected for path in files.get(case.name, ())]
    if not paths:
        expected = mask_path(folder, selected[0].name).name
        raise DataError(f"{folder} has no mask for any of these cases, such as {expected}.")
    if with_labels:
        paths += [case.labels for case in selected if case.labels]
    if run:
        _warn_of_strays(folder, files, dataset.cases)
    written = _written_classes(
        folder, {c.name: files[c.name] for c in selected if c.name in files}, run
    )
    classes = _classes(dataset, settings, written, paths)
    if with_labels:
        check_adopted(selected, classes)
    segmented = {}
    if run and run.channels != dataset.channels:
        with suppress(ConfigError):
            segmented = {case.name: case for case in read_cases(Path(cases), run.channels).cases}
    names = None if settings and settings.classes else dataset.classes
    slices = settings.drawn_slices if settings else "all"
    return Masks(
        *(folder, selected, dataset.channels, classes, files, run, written, segmented, names),
        drawing=Drawing.of(selected, classes, slices) if with_labels else Drawing(),
        adoptions=read_adoptions(selected),
        review=Review.read(Path(qc), dataset.cases, classes) if qc else Review(),
        covariates=dataset.covariates,
    )


def _structure_folders(folder: Path, cases: Iterable[Case]) -> dict[str, list[Path]]:
    """Each case's folder of one mask per structure, which is not the folder of its scan."""
    found = {}
    for case in cases:
        scans = {path.parent for path in case.images}
        places = (folder / case.name / "segmentations", folder / case.name)
        if place := next((p for p in places if p not in scans and structure_files(p)), None):
            found[case.name] = [place]
    return found


def _warn_of_strays(
    folder: Path, files: Mapping[str, Sequence[Path]], cases: Iterable[Case]
) -> None:
    """A correction that was saved under a name of its own would go unnoticed."""
    names = {case.name for case in cases}
    known = (files[name] for name in files if name in names or read_case_record(folder, name))
    unknown = set(itertools.chain(*files.values())).difference(*known)
    if strays := sorted(path.name for path in unknown):
        logger.warning(
            "Not read in %s, as no case has their names: %s. A correction needs its case's name.",
            *(folder, some_of(strays)),
        )


def _written_classes(
    folder: Path, files: Mapping[str, Sequence[Path]], run: Run | None
) -> Classes | None:
    """The last model's classes, and those that only earlier models have."""
    records = {case: record for case in files if (record := read_case_record(folder, case))}
    records = {case: completed(r, run) if run else r for case, r in records.items()}
    names, ignore = (dict(run.classes.mapping), run.classes.ignore) if run else ({}, None)
    for own in {tuple(record.classes.items()): None for record in records.values()}:
        for value, name in own:
            known = Classes.from_names(names, ignore)
            if known.find(name, exact=True) is None and not (
                is_placeholder(name) and value in names
            ):
                free = (v for v in itertools.count(value) if v not in names and v != ignore)
                names[next(free)] = name
    earlier = [
        case
        for case, record in records.items()
        if run and record.model != run.model_hash
        if record.classes != run.classes.mapping
        or find_origin(folder, case, files[case]).source == "model"
    ]
    if earlier and run and "folds" not in run.settings:
        logger.warning(
            "%s mixes models: the masks of %s are an earlier one's, and are read with its classes.",
            *(folder, some_of(earlier)),
        )
    return Classes.from_names(names, ignore) if names else None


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
    dataset: DataSet, config: Config | None, written: Classes | None, paths: list[Path]
) -> Classes:
    ignores = (source.ignore for source in (config, written, dataset) if source)
    ignore = next((value for value in ignores if value is not None), None)
    names = (config and config.classes) or (written and written.mapping) or dataset.classes
    legends = list(filter(None, each(partial(_legend, not names), paths, "classes")))
    classes = Classes.from_names(names or names_in(legends), ignore)
    check_names(classes, legends)
    return classes


def _legend(with_values: bool, path: Path) -> Legend | None:
    with suppress(DataError):  # reported when its case comes up
        return (
            Legend.of(read_labels(path))
            if with_values
            else Legend(path, (), read_segment_names(path), bool(structure_files(path)))
        )
    return None

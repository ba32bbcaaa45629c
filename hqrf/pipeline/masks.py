"""A folder of masks and its cases: where `evaluate`, `measure` and `report` start."""

import itertools
import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from hqrf.core.arrays import IGNORE, Labels
from hqrf.core.case import Case, DataSet
from hqrf.core.channels import fat_water
from hqrf.core.classes import Classes, is_placeholder
from hqrf.core.errors import ConfigError, DataError, MachineError
from hqrf.core.flags import Flag
from hqrf.core.geometry import Geometry
from hqrf.core.parallel import each
from hqrf.core.words import some_of
from hqrf.io.cohorts.cases import read_cases
from hqrf.io.cohorts.manifest import import_doubts
from hqrf.io.config.config_file import Config
from hqrf.io.images.volumes import read_geometry, read_labels, read_segment_names
from hqrf.io.results.case_records import RECORDS_FOLDER, CaseRecord, read_case_record
from hqrf.io.results.guards import inputs_of, protect_inputs
from hqrf.io.results.run import RUN_FILE, Run, find_masks, mask_path, read_run
from hqrf.pipeline.cases import select_cases
from hqrf.pipeline.configs import open_config
from hqrf.pipeline.labels import Legend, check_names, names_in, to_classes
from hqrf.pipeline.origin import Origin, Source, completed, find_origin, is_stale

logger = logging.getLogger(__name__)

_OF_THE_SCAN = ("fat_water_swap", "partial_fat_water_swap", "unusual_voxel_size")


@dataclass(frozen=True)
class Mask:
    """A case's class indices, and what is known of them. Classes go by their final names.

    `unknown` are the classes that its model does not have.
    """

    path: Path
    labels: Labels
    grid: Geometry
    source: Source
    flags: tuple[Flag, ...]
    confidence: Mapping[str, float] = field(default_factory=dict)
    checks_off: Mapping[str, Sequence[str]] = field(default_factory=dict)
    unknown: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Masks:
    """The cases asked for, and the folder's mask files by case name.

    `written` are the classes of all models that wrote into the folder, which `classes` may rename.
    `segmented` holds the cases with the channels that the last model read, and `label_names` what
    the data set calls the values of its reference labels.
    """

    folder: Path
    cases: tuple[Case, ...]
    channels: tuple[str, ...]
    classes: Classes
    files: Mapping[str, Sequence[Path]]
    run: Run | None = None
    written: Classes | None = None
    segmented: Mapping[str, Case] = field(default_factory=dict)
    label_names: Mapping[int, str] | None = None

    def read_mask(self, case: Case, like: Geometry | None = None) -> Mask:
        """A case's mask, which must lie on the grid `like` if that is given."""
        origin = self._origin(case)
        record = completed(origin.record, self.run) if origin.record and self.run else origin.record
        stored = read_labels(origin.path, like)
        index = self._index(record)
        labels, guesses = to_classes(stored, self.classes, index)
        doubts = list(
            self._doubts(case, origin, record, not all(map(is_placeholder, stored.names.values())))
        )
        for doubt in doubts:
            logger.warning("case %s: %s", case.name, doubt.message)
        flags = (*doubts, *import_doubts(case), *stored.doubts, *guesses)
        if record is None:
            return Mask(origin.path, labels, stored.geometry, origin.source, flags)

        names = self._final_names(record, index)
        is_current = all(doubt.code != "stale" for doubt in doubts)
        is_intact = is_current and origin.source == "model"
        flags += tuple(
            f for f in record.flags if is_intact or (is_current and f.code in _OF_THE_SCAN)
        )
        merged = Counter(names.values())
        confidence = {
            names[name]: value
            for name, value in record.confidence.items()
            if is_intact and merged[names.get(name, "")] == 1
        }
        off = {c: [names[n] for n in own if n in names] for c, own in record.checks_off.items()}
        lacking = set(self.classes.names[1:]) - set(names.values()) if record.classes else set()
        unknown = frozenset(n for n in lacking if not (labels == self.classes.names.index(n)).any())
        return Mask(
            origin.path, labels, stored.geometry, origin.source, flags, confidence, off, unknown
        )

    def read_reference(self, case: Case, like: Geometry) -> Labels:
        assert case.labels
        index = self.classes.index_of(self.label_names)
        return to_classes(read_labels(case.labels, like), self.classes, index)[0]

    def grid_of(self, case: Case) -> Geometry:
        """A grid that holds the mask and the labels, even if cropped; if it can be, the scan's."""
        paths = [self._origin(case).path, *filter(None, [case.labels])]
        own = list(map(read_geometry, paths))
        for path in (*case.images[:1], *paths):
            with suppress(DataError):
                grid = read_geometry(path)
                for one in own:
                    one.within(grid)
                return grid
        return own[-1]

    def _origin(self, case: Case) -> Origin:
        if case.name not in self.files:
            raise DataError(
                f"{mask_path(self.folder, case.name)} is missing. Predict this case, or leave it "
                "out with --split."
            )
        return find_origin(self.folder, case.name, self.files[case.name])

    def _index(self, record: CaseRecord | None) -> dict[int, int]:
        """From a mask's values, by way of its model's names and the folder's values."""
        if self.written is None:
            return self.classes.index_of(record.classes if record else None, exact=True)
        own = self.written.index_of(record.classes if record else None, exact=True)
        final = self.classes.index_of(self.written.mapping, exact=True)
        values = {v: self.written.values[at] if at != IGNORE else v for v, at in own.items()}
        return {value: final[there] for value, there in values.items() if there in final}

    def _final_names(self, record: CaseRecord, index: Mapping[int, int]) -> dict[str, str]:
        pairs = ((name, index.get(value, 0)) for value, name in record.classes.items())
        found = {name: self.classes.names[at] for name, at in pairs if 0 < at < IGNORE}
        return found if record.classes else {name: name for name in self.classes.names}

    def _doubts(
        self, case: Case, origin: Origin, record: CaseRecord | None, has_names: bool
    ) -> Iterator[Flag]:
        if origin.rivals:
            others = some_of([path.name for path in origin.rivals])
            yield Flag("several_masks", f"{origin.path.name} is read, and not {others}.")
        if record and record.renumbered and origin.source == "edited" and not has_names:
            yield Flag(
                "renumbered",
                "Its models have numbered the classes differently. The edit is taken to be of the "
                "last one's mask.",
            )
        if record is None and self.run and not has_names:
            yield Flag(
                "foreign_mask",
                f"{origin.path.name} is not hqrf's, and is read with the last model's classes.",
            )
        try:
            if record and is_stale(record, self.segmented.get(case.name, case), self.run):
                yield Flag("stale", "The scan has changed since its mask was made. Predict again.")
        except MachineError:
            raise
        except DataError:
            yield Flag("scan_unchecked", "The scan cannot be read, so its mask may be stale.")


def open_masks(
    folder: str | Path,
    cases: str | Path,
    split: str | None,
    config: str | Path | None,
    *,
    with_labels: bool,
    outputs: Iterable[Path],
) -> Masks:
    """Channels and classes come from `config`, else from the masks' records, else from the data.

    `with_labels` says that the reference labels will be read, so that their values are classes too.
    None of the command's `outputs` may be among its inputs.
    """
    folder = Path(folder).absolute()
    settings = None if config is None else open_config(config)
    files, run = find_masks(folder), read_run(folder)
    dataset = _read_dataset(Path(cases), settings, run)
    own = [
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
    written = _written_classes(folder, [c.name for c in selected if c.name in files], run)
    classes = _classes(dataset, settings, written, paths)
    segmented = {}
    if run and run.channels != dataset.channels:
        with suppress(ConfigError):
            segmented = {case.name: case for case in read_cases(Path(cases), run.channels).cases}
    names = None if settings and settings.classes else dataset.classes
    return Masks(folder, selected, dataset.channels, classes, files, run, written, segmented, names)


def _written_classes(folder: Path, cases: Sequence[str], run: Run | None) -> Classes | None:
    """The last model's classes, and those that only earlier models have."""
    records = {case: record for case in cases if (record := read_case_record(folder, case))}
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
    earlier = [case for case, record in records.items() if run and record.model != run.model_hash]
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
            else Legend(path, (), read_segment_names(path))
        )
    return None

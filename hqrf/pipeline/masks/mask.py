"""Reading one mask, with as much of what its model said as still holds."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hqrf.core.arrays import Labels
from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.errors import DataError, MachineError
from hqrf.core.flags import Flag, kind_of
from hqrf.core.geometry import Geometry
from hqrf.core.words import some_of
from hqrf.io.cohorts.manifest import import_flags
from hqrf.io.images.volumes import read_labels
from hqrf.io.results.case_records import CaseRecord
from hqrf.pipeline.labels import Legend, to_classes
from hqrf.pipeline.masks.class_map import ClassMap
from hqrf.pipeline.masks.folder import MaskFolder
from hqrf.pipeline.masks.provenance import Origin, Source
from hqrf.pipeline.masks.verdicts import Review, Verdicts

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Mask:
    """A case's mask as class indices, and what is known of it, by reported class name."""

    path: Path
    labels: Labels
    grid: Geometry
    source: Source
    flags: tuple[Flag, ...]
    confidence: Mapping[str, float] = field(default_factory=dict)
    checks_off: Mapping[str, Sequence[str]] = field(default_factory=dict)
    unknown: frozenset[str] = frozenset()
    """The classes that its model does not have, or for which its folder has no file."""
    is_trained_on: bool = False
    verdicts: Verdicts = field(default_factory=Verdicts)


def read_mask(
    folder: MaskFolder, class_map: ClassMap, review: Review, case: Case, like: Geometry | None
) -> Mask:
    """Read a case's mask, which must lie on the grid `like` if that is given."""
    origin, classes = folder.origin(case.name), class_map.classes
    stored = read_labels(origin.path, like)
    legend = Legend(origin.path, (), stored.names, stored.is_by_name)
    labels, name_flags = to_classes(stored, classes, class_map.index_for(origin.record))
    origin_flags = list(_origin_flags(folder, case, origin, bool(legend.real_names)))
    for flag in origin_flags:
        logger.warning("case %s: %s", case.name, flag.message)
    file_flags = (_with_class_name(flag, classes) for flag in stored.doubts)
    verdicts = review.of(case, origin)
    mask = Mask(
        origin.path,
        labels,
        stored.geometry,
        origin.source,
        flags=(*origin_flags, *import_flags(case), *file_flags, *name_flags, *verdicts.flags),
        unknown=frozenset(classes.names[index] for index in legend.classes_without_file(classes)),
        verdicts=verdicts,
    )
    return _with_record(mask, case, origin.record, class_map) if origin.record else mask


def _origin_flags(
    folder: MaskFolder, case: Case, origin: Origin, names_its_classes: bool
) -> Iterator[Flag]:
    record, file = origin.record, origin.path.name
    if origin.unread_files:
        others = some_of([path.name for path in origin.unread_files])
        yield Flag.of("several_masks", f"{file} is read, and not {others}.")
    if record and record.renumbered and origin.source == "edited" and not names_its_classes:
        yield Flag.of("renumbered")
    if record is None and folder.run and not names_its_classes:
        cause = f"{file} is not hqrf's, and is read with the last model's classes."
        yield Flag.of("foreign_mask", cause)
    try:
        if record and record.scan_has_changed(folder.as_segmented.get(case.name, case)):
            yield Flag.of("stale")
    except MachineError:
        raise
    except DataError:
        yield Flag.of("scan_unchecked")


def _with_class_name(flag: Flag, classes: Classes) -> Flag:
    """A flag about one file of a folder names the file; give it the class's own spelling."""
    index = classes.find(flag.name, exact=True) if flag.name else None
    return replace(flag, name=classes.names[index]) if index else flag


def _with_record(mask: Mask, case: Case, record: CaseRecord, class_map: ClassMap) -> Mask:
    """Add the model's confidence and flags. Of an edited mask, only flags about the scan hold."""
    names, classes = class_map.reported_names(record), class_map.classes
    is_stale = any(flag.code == "stale" for flag in mask.flags)
    is_as_predicted = mask.source == "model" and not is_stale
    flags = tuple(
        replace(flag, name=names.get(flag.name, ""))
        for flag in record.flags
        if is_as_predicted or (kind_of(flag.code).survives_edit and not is_stale)
        if not flag.name or flag.name in names
    )
    n_merged = Counter(names.values())  # a merged class has no one confidence
    confidence = {
        names[name]: value
        for name, value in record.confidence.items()
        if is_as_predicted and name in names and n_merged[names[name]] == 1
    }
    checks_off = {
        code: [names[name] for name in unchecked if name in names]
        for code, unchecked in record.checks_off.items()
    }
    not_in_model = set(classes.names[1:]) - set(names.values())
    drawn_in = {name for name in not_in_model if (mask.labels == classes.names.index(name)).any()}
    return replace(
        mask,
        flags=mask.flags + flags,
        confidence=confidence,
        checks_off=checks_off,
        unknown=frozenset(not_in_model - drawn_in),
        is_trained_on=record.may_be_trained_on(case),
    )

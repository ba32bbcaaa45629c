"""Reading one mask, with as much of what its model and its reviewer said as still holds."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Labels
from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.errors import InputError
from hqrf.core.flags import Flag, kind_of
from hqrf.core.geometry import Geometry
from hqrf.core.notices import warn
from hqrf.core.words import some_of
from hqrf.io.images.digests import voxel_digest
from hqrf.io.images.volumes import read_labels
from hqrf.study.case_records import CaseRecord
from hqrf.study.class_map import ClassMap
from hqrf.study.cohorts.manifest import import_flags
from hqrf.study.edits import Edit, SavedMask, find_edits
from hqrf.study.finishes import Slices
from hqrf.study.folder import MaskFolder
from hqrf.study.labels import Legend, to_classes
from hqrf.study.provenance import Provenance, Source
from hqrf.study.qc_file import ACCEPT
from hqrf.study.verdicts import (
    WHOLE_CASE,
    MaskDigests,
    Review,
    Verdicts,
    file_digest,
    structure_digests,
)


@dataclass(frozen=True)
class Mask:
    """A case's mask as indices of `classes`, and what is known of it, by class name."""

    path: Path
    labels: Labels
    grid: Geometry
    classes: Classes
    source: Source
    flags: tuple[Flag, ...]
    digest: str = ""
    predicted: Labels | None = None
    """The model's own mask, if that is known. An earlier release did not keep it."""
    predicted_digest: str = ""
    edits: Mapping[str, Edit] = field(default_factory=dict)
    """How the mask differs from `predicted`."""
    drawn: Mapping[str, Slices] = field(default_factory=dict)
    """The slices of a finished mask that a person drew."""
    confidence: Mapping[str, float] = field(default_factory=dict)
    confidence_by_side: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    checks_off: Mapping[str, Sequence[str]] = field(default_factory=dict)
    unknown: frozenset[str] = frozenset()
    """The classes that its model does not have, or for which its folder has no file."""
    is_trained_on: bool = False
    verdicts: Verdicts = field(default_factory=Verdicts)

    @property
    def untouched(self) -> frozenset[str]:
        """The classes whose voxels are known to be the model's."""
        names = () if self.predicted is None else self.classes.names[1:]
        return frozenset(names).difference(self.edits)

    @cached_property
    def digests(self) -> MaskDigests:
        """A verdict on the model's whole mask still holds for the classes that are untouched."""
        structures = structure_digests(self.labels, self.grid, self.classes.names)
        by_name = {name: [digest] for name, digest in structures.items()}
        by_name[WHOLE_CASE] = [self.digest, file_digest(self.path)]
        if self.predicted_digest not in ("", self.digest):
            for name in self.untouched if self.edits else [WHOLE_CASE]:
                by_name[name].append(self.predicted_digest)
        return MaskDigests(by_name)

    def values(self) -> Array:
        """The label value of each voxel, as `classes` number them."""
        is_ignored = self.labels == IGNORE
        if not is_ignored.any():
            return self.classes.to_values(self.labels)
        values = self.classes.to_values(np.where(is_ignored, 0, self.labels))
        return np.where(is_ignored, np.int32(self.classes.ignore or 0), values)


def read_mask(
    folder: MaskFolder, class_map: ClassMap, review: Review, case: Case, like: Geometry | None
) -> Mask:
    """Read a case's mask, which must lie on the grid `like` if that is given."""
    provenance = folder.provenance(case.name)
    mask, has_names = _read_voxels(provenance, class_map, like)
    doubts = list(_provenance_flags(folder, case, provenance, has_names))
    mask = replace(mask, flags=(*doubts, *import_flags(case), *mask.flags))
    if provenance.record:
        mask = _with_record(mask, case, provenance.record, class_map)
    if provenance.finished:
        drawn = provenance.finished.by_index(provenance.finished.drawn, mask.classes)
        mask = replace(mask, drawn={mask.classes.names[i]: own for i, own in drawn.items()})
    if case.name in review.by_case:
        mask = _with_verdicts(mask, case, review)
    for message in dict.fromkeys(flag.message for flag in (*doubts, *mask.verdicts.flags)):
        warn(f"case {case.name}: {message}")
    return mask


def _read_voxels(
    provenance: Provenance, class_map: ClassMap, like: Geometry | None
) -> tuple[Mask, bool]:
    """The mask with its edits and the flags of its file, and whether the file names its classes."""
    path, record, classes = provenance.path, provenance.record, class_map.classes
    index, compared = class_map.index_for(record), None
    if record and provenance.model_mask:
        own_classes = Classes.from_names(record.classes)
        compared = SavedMask.read(path, provenance.model_mask, own_classes, like)
    stored = compared.saved if compared else read_labels(path, like)
    legend = Legend(path, (), stored.names, stored.is_by_name)
    labels, name_flags = to_classes(stored, classes, index)
    mask = Mask(
        path,
        labels,
        stored.geometry,
        classes,
        provenance.source,
        flags=(*(_with_class_name(flag, classes) for flag in stored.doubts), *name_flags),
        predicted=labels if provenance.source == "model" else None,
        predicted_digest=record.digest if record else "",
        unknown=frozenset(classes.names[index] for index in legend.classes_without_file(classes)),
    )
    if record and compared:
        predicted = to_classes(compared.predicted, classes, index)[0]
        flags = (*mask.flags, *_exchange_flags(compared, class_map.reported_names(record)))
        edits = find_edits(labels, predicted, classes.names)
        mask = replace(mask, predicted=predicted, edits=edits, flags=flags)
    has_names = bool(legend.real_names)  # then its own values mean nothing
    digest = voxel_digest(mask.values() if has_names else stored.values, mask.grid)
    return replace(mask, digest=digest), has_names


def _with_class_name(flag: Flag, classes: Classes) -> Flag:
    """A flag about one file of a folder names the file; give it the class's own spelling."""
    index = classes.find(flag.name, exact=True) if flag.name else None
    return replace(flag, name=classes.names[index]) if index else flag


def _exchange_flags(compared: SavedMask, reported: Mapping[str, str]) -> Iterator[Flag]:
    for name, other in compared.exchanged.items():
        cause = f"Its {name} lies where the model had {other}, as if it had been renumbered."
        for own in dict.fromkeys(reported[one] for one in (name, other) if one in reported):
            yield Flag.of("classes_exchanged", cause, own)


def _provenance_flags(
    folder: MaskFolder, case: Case, provenance: Provenance, has_names: bool
) -> Iterator[Flag]:
    record, file = provenance.record, provenance.path.name
    if provenance.unread_files:
        others = some_of([path.name for path in provenance.unread_files])
        yield Flag.of("several_masks", f"{file} is read, and not {others}.")
    if record and record.renumbered and provenance.source == "edited" and not has_names:
        yield Flag.of("renumbered")
    if record is None and folder.run and not has_names:
        cause = f"{file} has no record, and is read with the last model's classes."
        yield Flag.of("foreign_mask", cause)
    try:
        if record and record.scan_has_changed(folder.as_segmented.get(case.name, case)):
            yield Flag.of("stale")
    except InputError:
        yield Flag.of("scan_unchecked")


def _with_record(mask: Mask, case: Case, record: CaseRecord, class_map: ClassMap) -> Mask:
    """Add the model's confidence and flags, for the classes that are still the model's."""
    names, classes = class_map.reported_names(record), class_map.classes
    is_stale = any(flag.code == "stale" for flag in mask.flags)
    untouched = frozenset() if is_stale else mask.untouched & set(names.values())

    def holds(flag: Flag) -> bool:
        if flag.name:
            return names.get(flag.name) in untouched
        return bool(untouched) or (kind_of(flag.code).survives_edit and not is_stale)

    flags = (replace(flag, name=names.get(flag.name, "")) for flag in record.flags if holds(flag))
    n_merged = Counter(names.values())  # a merged class has no one confidence

    def still_valid(confidence: Mapping[str, float]) -> dict[str, float]:
        return {
            names[name]: value
            for name, value in confidence.items()
            if names.get(name) in untouched and n_merged[names[name]] == 1
        }

    checks_off = {
        code: [names[name] for name in unchecked if name in names]
        for code, unchecked in record.checks_off.items()
    }
    not_in_model = set(classes.names[1:]) - set(names.values())
    drawn_in = {name for name in not_in_model if (mask.labels == classes.names.index(name)).any()}
    return replace(
        mask,
        flags=(*mask.flags, *flags),
        confidence=still_valid(record.confidence),
        confidence_by_side={s: still_valid(own) for s, own in record.confidence_by_side.items()},
        checks_off=checks_off,
        unknown=frozenset(not_in_model - drawn_in),
        is_trained_on=record.may_be_trained_on(case),
    )


def _with_verdicts(mask: Mask, case: Case, review: Review) -> Mask:
    """Add the verdicts. Accepting a class confirms that it is meant to lie where it does."""
    verdicts = Verdicts.of(review.rows_on(case.name, mask.path, mask.digests), mask.digests)
    flags = [
        flag
        for flag in mask.flags
        if flag.code != "classes_exchanged" or verdicts.on(flag.name) != ACCEPT
    ]
    return replace(mask, verdicts=verdicts, flags=(*flags, *verdicts.flags))

"""Reading one mask, with the confidence, flags and verdicts that still apply to it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Labels
from hqrf.core.case import Case
from hqrf.core.classes import Classes, values_in
from hqrf.core.errors import InputError
from hqrf.core.flags import Flag, kind_of
from hqrf.core.geometry import Geometry
from hqrf.core.notices import warn
from hqrf.core.words import some_of
from hqrf.io.images.digests import voxel_digest
from hqrf.io.images.volumes import LabelMap, read_labels
from hqrf.methods.finishing.drawing import filled
from hqrf.methods.finishing.sparseness import unfinished_classes
from hqrf.methods.finishing.weighing import confirmed_throughout
from hqrf.methods.strokes.recognising import is_made_of_lines
from hqrf.study.class_map import ClassMap
from hqrf.study.cohorts.manifest import import_flags
from hqrf.study.confirmed import (
    drawn_planes,
    find_confirmed,
    last_finished,
    stated_errors,
    unchanged_since,
    unfinished_in_workbench,
)
from hqrf.study.events import Prediction, Revision, Slices, Verdict
from hqrf.study.folder import MaskFolder
from hqrf.study.labels import Legend, to_classes
from hqrf.study.scans import has_changed
from hqrf.study.structures import structure_digests
from hqrf.study.verdicts import ACCEPT, WHOLE_CASE, MaskDigests, Verdicts
from hqrf.study.working_copy import Source, WorkingCopy, digests_of

_AROUND_ONE_SLICE = 8  # `finish` carries a lone slice to fewer slices than this


@dataclass(frozen=True)
class Mask:
    """A case's mask as indices of `classes`, and what is known of it, by class name."""

    path: Path
    labels: Labels
    grid: Geometry
    classes: Classes
    source: Source
    flags: tuple[Flag, ...]
    revision_digests: Sequence[str] = ()
    """The digests by which verdicts and adoptions name its revision."""
    prediction: Prediction | None = None
    """The record of the prediction that this mask stems from."""
    untouched: frozenset[str] = frozenset()
    """The classes whose voxels are known to be the model's."""
    drawn: Mapping[str, Slices] = field(default_factory=dict)
    """The slices of a finished mask that a person drew."""
    is_from_one_slice: bool = False
    """Whether it was finished from scribbles on one slice, so that its extent is unknown."""
    volume_errors: Mapping[str, float] = field(default_factory=dict)
    """The likely errors of volume that `finish` stated, as shares of each volume."""
    confidence: Mapping[str, float] = field(default_factory=dict)
    confidence_by_side: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    checks_off: Mapping[str, Sequence[str]] = field(default_factory=dict)
    unknown: frozenset[str] = frozenset()
    """The classes that were neither predicted nor drawn, and so have no volume rather than 0."""
    begun: frozenset[str] = frozenset()
    """The classes that the history shows to be unfinished. Others may only look unfinished."""
    verdicts: Verdicts = field(default_factory=Verdicts)

    @property
    def is_trained_on(self) -> bool:
        return bool(self.prediction and self.prediction.trained_on)

    def is_unfinished(self, name: str) -> bool:
        """Whether a class has no volume yet. If it only looks so, an ``accept`` overrides that."""
        is_flagged = any(flag.code == "unfinished" and flag.name == name for flag in self.flags)
        return is_flagged and (name in self.begun or self.verdicts.on(name) != ACCEPT)

    def values(self) -> Array:
        """The label value of each voxel, as `classes` number them."""
        is_ignored = self.labels == IGNORE
        if not is_ignored.any():
            return self.classes.to_values(self.labels)
        values = self.classes.to_values(np.where(is_ignored, 0, self.labels))
        return np.where(is_ignored, np.int32(self.classes.ignore or 0), values)


@dataclass(frozen=True)
class MaskReader:
    """Reads a folder's masks as the classes of `class_map`, with their verdicts or without."""

    folder: MaskFolder
    class_map: ClassMap
    with_verdicts: bool = False

    def read(self, case: Case, copy: WorkingCopy, like: Geometry | None) -> Mask:
        """Read a case's mask, which must lie on the grid `like` if that is given."""
        revision, classes = copy.revision, self.class_map.classes
        stored, index = _read_file(copy, like), self.class_map.index_for(revision)
        legend = Legend(copy.path, (), stored.names, stored.is_by_name)
        labels, name_flags = to_classes(stored, classes, index)
        doubts = list(self._origin_flags(case, copy, has_names=bool(legend.real_names)))
        file_flags = (_with_class_name(flag, classes) for flag in stored.doubts)
        drawn = self.class_map.by_index(
            revision, revision.finishing.drawn if revision.finishing else {}
        )
        mask = Mask(
            copy.path,
            labels,
            stored.geometry,
            classes,
            copy.source,
            (*doubts, *import_flags(case), *file_flags, *name_flags, *self._exchange_flags(copy)),
            revision_digests=digests_of(revision),
            drawn={classes.names[at]: slices for at, slices in drawn.items()},
            is_from_one_slice=_is_from_one_slice(revision, labels),
            volume_errors=stated_errors(copy, self.class_map)[0],
            unknown=frozenset(classes.names[at] for at in legend.classes_without_file(classes)),
        )
        mask = self._with_origin(mask, copy)
        begun = unfinished_in_workbench(copy, self.class_map)
        absent = begun - {classes.names[index] for index in _present(labels)} if begun else begun
        unfinished = [Flag.of("unfinished", name=name) for name in sorted(begun - absent)]
        unfinished += (flag for flag in unfinished_flags(mask) if flag not in unfinished)
        mask = replace(mask, flags=(*mask.flags, *unfinished), begun=frozenset(begun))
        if not mask.prediction:  # a class that nobody has drawn yet is not absent
            mask = replace(mask, unknown=mask.unknown | absent | self._never_drawn(mask, copy))
        if self.with_verdicts and (events := copy.history.events(Verdict)):
            verdicts = Verdicts.of(events, self.class_map, self.digests(copy, mask))
            mask = _with_verdicts(mask, verdicts)
        for message in dict.fromkeys(flag.message for flag in (*doubts, *mask.verdicts.flags)):
            warn(f"case {case.name}: {message}")
        return mask

    def digests(self, copy: WorkingCopy, mask: Mask) -> MaskDigests:
        """The digests by which verdicts name a mask and its classes."""
        revision, names = copy.revision, mask.classes.names
        by_name = dict(MaskDigests.of_copy(copy, self.class_map).by_name)
        if revision.segments:  # its label values mean nothing outside its file
            by_name[WHOLE_CASE] = [*by_name[WHOLE_CASE], voxel_digest(mask.values(), mask.grid)]
        if any(self.class_map.classes.merges()):  # such a class is judged as one structure
            for name, digest in structure_digests(mask.labels, mask.grid, names).items():
                by_name[name] = list(dict.fromkeys([digest, *by_name[name]]))
        return MaskDigests(by_name)

    def _origin_flags(self, case: Case, copy: WorkingCopy, has_names: bool) -> Iterator[Flag]:
        origin, file = copy.origin, copy.path.name
        if rivals := [path.name for path in copy.rivals]:
            yield Flag.of("several_masks", f"{file} is read, and not {some_of(rivals)}.")
        if origin is None and self.folder.run and not has_names:
            cause = f"{file} has no record, and is read with the last model's classes."
            yield Flag.of("foreign_mask", cause)
        try:
            as_segmented = self.folder.as_segmented.get(case.name, case)
            if origin and origin.scan and has_changed(origin.scan, as_segmented):
                yield Flag.of("stale")
        except InputError:
            yield Flag.of("scan_unchecked")

    def _exchange_flags(self, copy: WorkingCopy) -> Iterator[Flag]:
        for name, other in copy.revision.exchanged.items():
            reported = self.class_map.reported_names(copy.origin or copy.revision)
            cause = f"Its {name} lies where the model had {other}, as if it had been renumbered."
            for own in dict.fromkeys(reported[one] for one in (name, other) if one in reported):
                yield Flag.of("classes_exchanged", cause, own)

    def _never_drawn(self, mask: Mask, copy: WorkingCopy) -> set[str]:
        """The classes that were never drawn, if the finished mask holds only drawn classes."""
        if not ((last := last_finished(copy)) and last.finishing):
            return set()
        drawn = self.class_map.by_index(last, last.finishing.drawn).keys()
        if not (drawn and drawn >= {*_present(mask.labels)}):
            return set()
        return {mask.classes.names[index] for index in mask.classes.foreground_indices - drawn}

    def _answered(self, mask: Mask, copy: WorkingCopy) -> set[str]:
        """The classes that are confirmed throughout, or on enough slices to judge their error."""
        if not (copy.origin and copy.history.has_mask(copy.origin.digest)):
            return set(mask.classes.names)  # an earlier release kept nothing to compare it with
        evidence = find_confirmed(copy, mask.labels, mask.grid, self.class_map)
        whole = {mask.classes.names[index] for index in confirmed_throughout(mask.labels, evidence)}
        return whole | stated_errors(copy, self.class_map)[1]

    def _with_origin(self, mask: Mask, copy: WorkingCopy) -> Mask:
        """Add the model's confidence in untouched classes, and the flags that still apply."""
        if not (origin := copy.origin):
            return mask
        names, classes = self.class_map.reported_names(origin), mask.classes
        others = set(classes.names[1:]) - set(names.values())
        drawn_in = {name for name in others if (mask.labels == classes.names.index(name)).any()}
        mask = replace(mask, unknown=mask.unknown | (others - drawn_in))
        if not (said := origin.prediction):
            return mask
        untouched = frozenset(classes.names[1:])
        if copy.source != "model":
            untouched = frozenset(unchanged_since(origin, copy, self.class_map))
        is_stale = any(flag.code == "stale" for flag in mask.flags)
        valid = frozenset() if is_stale else untouched & set(names.values())
        doubted = set() if is_stale else set(names.values())
        if said.flags and doubted - untouched:
            doubted -= self._answered(mask, copy) - untouched
        n_merged = Counter(names.values())  # a merged class has no one confidence

        def holds(flag: Flag) -> bool:
            if flag.name:
                return names.get(flag.name) in doubted
            return bool(doubted) or (kind_of(flag.code).survives_edit and not is_stale)

        def still_valid(confidence: Mapping[str, float | None]) -> dict[str, float]:
            return {
                names[name]: value
                for name, value in confidence.items()
                if names.get(name) in valid and n_merged[names[name]] == 1 and value is not None
            }

        flags = (replace(flag, name=names.get(flag.name, "")) for flag in said.flags if holds(flag))
        return replace(
            mask,
            prediction=said,
            untouched=untouched,
            flags=(*mask.flags, *flags),
            confidence=still_valid(said.confidence),
            confidence_by_side={s: still_valid(own) for s, own in said.confidence_by_side.items()},
            checks_off={
                code: [names[name] for name in unchecked if name in names]
                for code, unchecked in said.checks_off.items()
            },
        )


def unfinished_flags(mask: Mask) -> list[Flag]:
    """A flag for each class that a person has outlined or scribbled, and not yet finished."""
    if mask.source == "model":
        return []
    if mask.source == "finished":
        indices = _present(mask.labels) if mask.is_from_one_slice else []
    elif not mask.prediction and is_made_of_lines(mask.labels):
        indices = _present(mask.labels)
    else:
        indices = unfinished_classes(mask.labels, mask.grid.affine, singly=mask.source == "edited")
    names = (mask.classes.names[index] for index in indices)
    return [Flag.of("unfinished", name=name) for name in names if name not in mask.untouched]


def _is_from_one_slice(revision: Revision, labels: Labels) -> bool:
    evidence = revision.evidence
    if not (revision.finishing and evidence) or evidence.model or evidence.confirmed:
        return False
    if len(planes := drawn_planes(revision)) != 1:
        return False
    axis = planes.pop().axis
    return len(filled(labels, axis)) < min(labels.shape[axis], _AROUND_ONE_SLICE)


def _present(labels: Labels) -> list[int]:
    return [index for index in values_in(labels) if index not in (0, IGNORE)]


def _read_file(copy: WorkingCopy, like: Geometry | None) -> LabelMap:
    """The file's voxels and segment names. For a restored file, the names are its revision's."""
    stored = copy.history.unsaved_masks.get(copy.revision.digest)
    is_read = stored and stored.source == str(copy.path) and stored.geometry is like
    stored = stored if stored and is_read else read_labels(copy.path, like)
    if stored.names:
        return stored
    return replace(stored, names=copy.revision.segments, is_by_name=copy.revision.is_by_name)


def _with_class_name(flag: Flag, classes: Classes) -> Flag:
    """Spell a flag's name as its class does. For a folder of masks, it is a file's name."""
    index = classes.find(flag.name, exact=True) if flag.name else None
    return replace(flag, name=classes.names[index]) if index else flag


def _with_verdicts(mask: Mask, verdicts: Verdicts) -> Mask:
    """Add the verdicts. Accepting a class confirms that it is meant to lie where it does.

    An ``accept`` on a `begun` class itself, unlike one on the whole case, marks it as finished.
    """

    def is_answered(flag: Flag) -> bool:
        own = verdicts.rows.get(flag.name)
        is_whole = flag.code == "unfinished" and flag.name in mask.begun and own and own.verdict
        is_answerable = bool(is_whole) or flag.code == "classes_exchanged"
        return is_answerable and verdicts.on(flag.name) == ACCEPT

    flags = [flag for flag in mask.flags if not is_answered(flag)]
    return replace(mask, verdicts=verdicts, flags=(*flags, *verdicts.flags))

"""A case's history as `finish` and the workbench use it: in class indices, on the scan's grid."""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hqrf.core.arrays import IGNORE, Labels
from hqrf.core.case import Case
from hqrf.core.classes import Classes, is_placeholder, smallest_type, values_in
from hqrf.core.errors import InputError
from hqrf.core.geometry import PLANES, Geometry
from hqrf.finishing.advice import Advice
from hqrf.finishing.work import Version
from hqrf.io.images.digests import mask_digest
from hqrf.io.images.volumes import LabelMap
from hqrf.methods.finishing.drawing import filled, thinnest_axis
from hqrf.methods.finishing.ends import open_ends
from hqrf.methods.finishing.evidence import Evidence, Plane, SlicePart, along
from hqrf.methods.finishing.finish import Completion
from hqrf.methods.finishing.sparseness import is_filled, is_sparse
from hqrf.methods.finishing.weighing import Doubt
from hqrf.study import events
from hqrf.study.class_map import ClassMap
from hqrf.study.confirmed import begun_in_workbench, confirmed_parts, planes_of
from hqrf.study.events import Finishing, Revision, Slices
from hqrf.study.labels import to_classes
from hqrf.study.scans import record_scan
from hqrf.study.working_copy import WorkingCopy

_KEPT = 0.05  # of the voxels that `finish` changed. Fewer may agree with its result by chance


@dataclass(frozen=True)
class Revisions:
    case: Case
    copy: WorkingCopy
    class_map: ClassMap
    grid: Geometry

    def base(self, labels: Labels) -> Version | None:
        """The mask in which the person made the latest changes.

        That is the nearest ancestor that is a model's mask, has recorded evidence, or was an input
        of `finish`. For such an input, `labels` show whether the person edited the input or its
        result. If an input was restored, its earlier result is not considered.
        """
        history = self.copy.history
        results = {one.parent: one for one in history.revisions if one.finishing}
        for revision in history.lineage(self.copy.revision):
            result = revision if revision.evidence else results.get(revision.number)
            with suppress(InputError):  # it was not kept, or is of an earlier scan
                if revision.prediction and revision.author != self.copy.revision.author:
                    return Version.undrawn(self._read(revision), revision.prediction.model)
                if result and result.evidence:
                    earlier = self._read(revision)
                    if result is not revision and _stems_from(
                        labels, later := self._read(result), earlier
                    ):
                        earlier = later
                    return self._version(earlier, result, result.evidence)
            if revision.parent and revision.digest == history.revisions[revision.parent - 1].digest:
                results = {}
        return None

    def recorded(self) -> Version | None:
        """The present revision, if its evidence was recorded with it."""
        revision = self.copy.revision
        if not revision.evidence:
            return None
        return self._version(self._read(revision), revision, revision.evidence)

    def first_mask(self) -> Labels | None:
        """The first revision that the mask stems from, if that is a whole mask and no drawing."""
        *_, first = self.copy.history.lineage(self.copy.revision)
        with suppress(InputError):  # it was not kept, or is of an earlier scan
            labels = self._read(first)
            if is_filled(labels != 0, self.grid.usual_axis) and not is_sparse(labels):
                return labels
        return None

    def advice(self, revision: Revision) -> Advice:
        done = revision.finishing
        assert done
        index = self.class_map.index_for(revision)
        return Advice.of(
            self.grid,
            self.class_map.classes.names,
            drawn={
                at: planes_of(slices)
                for at, slices in self.class_map.by_index(revision, done.drawn).items()
            },
            confirmed=confirmed_parts(revision, self.class_map),
            doubts=[
                Doubt(index[value], SlicePart(*part), reason)
                for value, part, reason in done.doubts
                if 0 < index.get(value, 0) < IGNORE
            ],
            errors=self.class_map.by_index(revision, done.volume_errors),
            next_slice=next(iter(planes_of(done.next_slice)), None),
        )

    def check_writable(self, labels: Labels) -> None:
        """Refuse classes that the model's label values cannot tell apart, or do not have."""
        origin = self.copy.origin
        named = self.class_map.renamed.apply(origin.classes) if origin else {}
        own = set(Classes.from_names(named).names[1:])
        is_merged = origin and len(set(self.class_map.reported_names(origin).values())) < len(own)
        if is_merged or not {*values_in(labels)} <= {*self._values, IGNORE}:
            raise InputError(
                "its classes cannot be written with its model's label values. Give a config that "
                "keeps the model's classes, and has unused values for any others."
            )

    def add_labels(self, labels: Labels) -> WorkingCopy:
        """Give a case that has no mask its labels as one."""
        mask = self._as_mask(labels)
        first = Revision("other", mask_digest(mask), note="a copy of the case's labels")
        return self.copy.save(first, mask)

    def add_finished(
        self, version: Version, found: Completion, doubts: Iterable[Doubt] = ()
    ) -> WorkingCopy:
        """Record a finished mask, with the errors and the next slice that were `found`."""
        values, names = self._values, self.class_map.classes.names
        begun = begun_in_workbench(self.copy, self.class_map)
        confirmed = {i: own for i, own in version.evidence.confirmed.items() if names[i] in begun}
        ends = open_ends(found.labels, confirmed, self.grid.spacing_mm)
        wanted = Counter(ends.values()).most_common(1)
        finishing = Finishing(
            {values[index]: error for index, error in found.errors.items() if index not in ends},
            _slices(filter(None, [wanted[0][0] if wanted else found.next_slice])),
            {values[index]: _slices(own) for index, own in found.drawn.items()},
            tuple((values[index], (*part,), why) for index, part, why in doubts),
            tuple(values[index] for index in ends),
        )
        return self.add(version, finishing=finishing)

    def add(
        self, version: Version, note: str = "", finishing: Finishing | None = None
    ) -> WorkingCopy:
        """Record what a person has drawn or `finish` has made, as the case's new working copy."""
        copy, history, origin = self.copy, self.copy.history, self.copy.origin
        mask, start = self._as_mask(version.labels), self._as_mask(version.start)
        marks = LabelMap(version.evidence.marks, self.grid, {}, "the marks of set voxels")
        confirmed = {
            self._values[index]: [(*part,) for part in sorted(own)]
            for index, own in version.evidence.confirmed.items()
        }
        evidence = events.Evidence(
            mask_digest(start), version.start_is_known, version.model, confirmed, mask_digest(marks)
        )
        revision = Revision(
            "finish" if finishing else "person",
            mask_digest(mask),
            parent=copy.revision.number if copy.hashes else 0,
            classes=self._classes(mask),
            note=note,
            scan=None if origin else record_scan(self.case),
            finishing=finishing,
            evidence=evidence,
        )
        for digest, volume in ((evidence.start, start), (evidence.marks, marks)):
            history = history if history.has_mask(digest) else history.with_mask(digest, volume)
        return copy.with_history(history).save(revision, mask)

    @cached_property
    def _values(self) -> Mapping[int, int]:
        """The label value with which each class index is written."""
        pairs = self.class_map.index_of(self.copy.origin.classes if self.copy.origin else {})
        return {i: value for value, i in sorted(pairs.items(), reverse=True) if i != IGNORE}

    def _classes(self, mask: LabelMap) -> dict[int, str]:
        """The classes to record: the origin's, and any drawn since. Empty if none has a name."""
        origin, models, classes = self.copy.origin, self.class_map.models, self.class_map.classes
        is_named = models or not all(map(is_placeholder, classes.names[1:]))
        first = origin.classes if origin else (models or classes).mapping if is_named else {}
        added = {v: classes.names[i] for i, v in self._values.items() if v and v not in first}
        drawn = values_in(mask.values) if first and added else ()
        return first | {value: added[value] for value in drawn if value in added}

    def _as_mask(self, labels: Labels) -> LabelMap:
        table = [self._values.get(index, 0) for index in range(len(self.class_map.classes.names))]
        if table != list(range(len(table))):
            labels = np.array(table, smallest_type(0, max(table)))[labels]
        return LabelMap(labels, self.grid, {}, "the mask")

    def _read(self, revision: Revision, digest: str = "") -> Labels:
        """A revision's mask, or another mask that has its label values."""
        stored = self.copy.history.read_mask(digest or revision.digest, self.grid)
        stored = LabelMap(stored.values, self.grid, revision.segments, stored.source)
        return to_classes(stored, self.class_map.classes, self.class_map.index_for(revision))[0]

    def _version(self, labels: Labels, revision: Revision, recorded: events.Evidence) -> Version:
        marks = np.zeros(self.grid.shape, np.uint8)
        if recorded.marks:
            marks = self.copy.history.read_mask(recorded.marks, self.grid).values.astype(np.uint8)
        evidence = Evidence(marks, confirmed_parts(revision, self.class_map))
        start = self._read(revision, recorded.start)
        return Version(labels, start, evidence, recorded.start_is_known, recorded.model)


def _stems_from(labels: Labels, result: Labels, given: Labels) -> bool:
    """Whether a mask keeps some of the changes of `finish`, outside the newly drawn slices."""
    changed, is_new = result != given, (labels != result) & (labels != given)
    axis = thinnest_axis(is_new, 2)
    kept = np.moveaxis(changed & (labels == result), axis, 0).sum(axis=(1, 2))
    kept[filled(is_new, axis)] = 0
    return bool(np.count_nonzero(kept) > 1 and kept.sum() > _KEPT * np.count_nonzero(changed))


def _slices(planes: Iterable[Plane]) -> Slices:
    planes = list(planes)
    return {name: own for axis, name in enumerate(PLANES) if (own := along(planes, axis))}

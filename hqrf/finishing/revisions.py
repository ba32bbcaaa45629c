"""A case's history as `finish` reads and writes it: in class indices, on the scan's grid."""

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
from hqrf.finishing.work import Version, Work, usual_axis
from hqrf.io.atomic import Staging
from hqrf.io.images.digests import mask_digest
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.volumes import LabelMap
from hqrf.methods.finishing.drawing import filled, thinnest_axis
from hqrf.methods.finishing.evidence import Evidence, Plane, SlicePart, along
from hqrf.methods.finishing.finish import Completion
from hqrf.methods.finishing.sparseness import is_filled, is_sparse
from hqrf.methods.finishing.weighing import Doubt
from hqrf.study import events
from hqrf.study.class_map import ClassMap
from hqrf.study.confirmed import confirmed_parts
from hqrf.study.events import Finishing, Revision, Slices
from hqrf.study.labels import to_classes
from hqrf.study.run import mask_path
from hqrf.study.scans import record_scan
from hqrf.study.working_copy import WorkingCopy

_KEPT = 0.05  # of the voxels that `finish` changed. Fewer may agree with its result by chance


@dataclass(frozen=True)
class Revisions:
    case: Case
    copy: WorkingCopy
    class_map: ClassMap
    grid: Geometry

    def base(self, labels: Labels) -> tuple[Version, str] | None:
        """The mask that the person went on from, and the hash of the model that began it, if any.

        That is the nearest ancestor which a model made, or which `finish` made or was given. The
        mask's own `labels` show whether they started from the given one or from its result. Going
        back to a revision discards what `finish` once made of it.
        """
        history = self.copy.history
        results = {one.parent: one for one in history.revisions if one.finishing}
        for revision in history.lineage(self.copy.revision):
            result = revision if revision.finishing else results.get(revision.number)
            with suppress(InputError):  # it was not kept, or is of an earlier scan
                if revision.prediction and revision.author != self.copy.revision.author:
                    return Version.undrawn(self._read(revision)), revision.prediction.model
                if result and (done := result.finishing):
                    earlier = self._read(revision)
                    if result is not revision and _stems_from(
                        labels, later := self._read(result), earlier
                    ):
                        earlier = later
                    start, evidence = self._read(result, done.start), self._evidence(result)
                    return Version(earlier, start, evidence, done.start_is_known), done.model
            if revision.parent and revision.digest == history.revisions[revision.parent - 1].digest:
                results = {}
        return None

    def first_mask(self) -> Labels | None:
        """The first revision that the mask stems from, if that is a whole mask and no drawing."""
        *_, first = self.copy.history.lineage(self.copy.revision)
        with suppress(InputError):  # it was not kept, or is of an earlier scan
            labels = self._read(first)
            if is_filled(labels != 0, usual_axis(self.grid)) and not is_sparse(labels):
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
                at: _planes(slices)
                for at, slices in self.class_map.by_index(revision, done.drawn).items()
            },
            confirmed=confirmed_parts(revision, self.class_map),
            doubts=[
                Doubt(index[value], SlicePart(*part), reason)
                for value, part, reason in done.doubts
                if 0 < index.get(value, 0) < IGNORE
            ],
            errors=self.class_map.by_index(revision, done.volume_errors),
            next_slice=next(iter(_planes(done.next_slice)), None),
        )

    def check_writable(self, labels: Labels) -> None:
        """Refuse classes that the model's label values cannot tell apart, or do not have."""
        origin = self.copy.origin
        own = set(Classes.from_names(origin.classes).names[1:]) if origin else set()
        is_merged = origin and len(set(self.class_map.reported_names(origin).values())) < len(own)
        if is_merged or not {*values_in(labels)} <= {*self._values, IGNORE}:
            raise InputError(
                "its classes cannot be written with its model's label values. Give a config that "
                "keeps the model's classes, and has unused values for any others."
            )

    def add(self, work: Work, begun: Labels, found: Completion, model: str) -> Revision:
        """Record the finished mask, and make it the case's working copy.

        `begun` is the mask that later rounds start from.
        """
        start, finished = self._as_mask(begun), self._as_mask(found.labels)
        marks = LabelMap(work.evidence.marks, self.grid, {}, "the marks of set voxels")
        confirmed = work.evidence.confirmed
        origin, values = self.copy.origin, self._values
        revision = Revision(
            "finish",
            mask_digest(finished),
            parent=self.copy.revision.number,
            classes=origin.classes if origin else self._first_classes(),
            scan=None if origin else record_scan(self.case),
            finishing=Finishing(
                mask_digest(start),
                work.masks.start_is_known,
                model,
                {values[index]: error for index, error in found.errors.items()},
                _slices(filter(None, [found.next_slice])),
                {values[index]: _slices(own) for index, own in found.drawn.items()},
                tuple((values[index], (*part,), why) for index, part, why in work.doubts),
            ),
            evidence=events.Evidence(
                {values[i]: [(*part,) for part in sorted(own)] for i, own in confirmed.items()},
                mask_digest(marks),
            ),
        )
        history = self.copy.history.with_mask(mask_digest(start), start)
        copy = self.copy.with_history(history.with_mask(mask_digest(marks), marks))
        path = mask_path(copy.history.folder, copy.history.case)
        with Staging() as staging:
            write_volume(path, finished.values, self.grid, staging.writing)
            copy.check_unchanged()
            copy.record(revision, finished, staging, path)
            copy.publish(staging, path)
        return revision

    @cached_property
    def _values(self) -> Mapping[int, int]:
        """The label value with which each class index is written."""
        pairs = self.class_map.index_of(self.copy.origin.classes if self.copy.origin else {})
        return {i: value for value, i in sorted(pairs.items(), reverse=True) if i != IGNORE}

    def _first_classes(self) -> dict[int, str]:
        """For a mask that no model made. Classes that nobody has named stay without names."""
        classes = self.class_map.models or self.class_map.classes
        is_named = self.class_map.models or not all(map(is_placeholder, classes.names[1:]))
        return classes.mapping if is_named else {}

    def _as_mask(self, labels: Labels) -> LabelMap:
        table = [self._values.get(index, 0) for index in range(len(self.class_map.classes.names))]
        values = np.array(table, smallest_type(0, max(table)))[labels]
        return LabelMap(values, self.grid, {}, "the finished mask")

    def _read(self, revision: Revision, digest: str = "") -> Labels:
        """A revision's mask, or another mask that has its label values."""
        stored = self.copy.history.read_mask(digest or revision.digest, self.grid)
        stored = LabelMap(stored.values, self.grid, revision.segments, stored.source)
        return to_classes(stored, self.class_map.classes, self.class_map.index_for(revision))[0]

    def _evidence(self, revision: Revision) -> Evidence:
        marks = np.zeros(self.grid.shape, np.uint8)
        if digest := revision.evidence.marks:
            marks = self.copy.history.read_mask(digest, self.grid).values.astype(np.uint8)
        return Evidence(marks, confirmed_parts(revision, self.class_map))


def _stems_from(labels: Labels, result: Labels, given: Labels) -> bool:
    """Whether a mask keeps some of what `finish` changed, away from where it was newly drawn."""
    changed, is_new = result != given, (labels != result) & (labels != given)
    axis = thinnest_axis(is_new, 2)
    kept = np.moveaxis(changed & (labels == result), axis, 0).sum(axis=(1, 2))
    kept[filled(is_new, axis)] = 0
    return bool(np.count_nonzero(kept) > 1 and kept.sum() > _KEPT * np.count_nonzero(changed))


def _planes(slices: Slices) -> frozenset[Plane]:
    return frozenset(Plane(PLANES.index(name), at) for name, own in slices.items() for at in own)


def _slices(planes: Iterable[Plane]) -> Slices:
    planes = list(planes)
    return {name: own for axis, name in enumerate(PLANES) if (own := along(planes, axis))}

"""A case's mask at one moment, with all that is needed to save a change to it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hqrf.core.arrays import IGNORE, Labels
from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry
from hqrf.finishing.batch import refuse_doubtful
from hqrf.finishing.revisions import Revisions
from hqrf.finishing.work import Version, find_work
from hqrf.io.guards import identity
from hqrf.methods.finishing.finish import Completion
from hqrf.review.standing import Standing
from hqrf.study.cohort import Masks
from hqrf.study.events import Verdict
from hqrf.study.verdicts import MaskDigests
from hqrf.study.working_copy import WorkingCopy


@dataclass(frozen=True)
class Drawing:
    """The `version` of a mask that is being drawn, and the working `copy` in which it is saved.

    A case without a mask starts from its labels, or else from nothing. `refusal` says why the mask
    cannot be changed, if that is so.
    """

    masks: Masks
    copy: WorkingCopy
    grid: Geometry
    version: Version
    refusal: str = ""

    @classmethod
    def read(cls, masks: Masks, grid: Geometry) -> Self:
        """Read the one case that `masks` were opened for."""
        copy = masks.folder.working_copy(masks.cases[0], grid)
        drawing = cls(masks, copy, grid, Version.undrawn(np.zeros(grid.shape, np.uint8)))
        try:
            if not copy.hashes:
                labels = drawing.reference
                return drawing if labels is None else drawing._weighed(labels, None)
            mask = masks.read_mask(drawing.case, grid)
            drawing = replace(drawing, version=Version.undrawn(_known(mask.labels)))
            drawing._revisions.check_writable(mask.labels)
            named = (path for one in masks.listed for path in (*one.images, one.labels) if path)
            inside = (path for path in named if path.parent.name == masks.folder.path.name)
            refuse_doubtful(mask, copy, set(map(identity, inside)))
            if version := drawing._revisions.recorded():
                return replace(drawing, version=version)
            return drawing._weighed(mask.labels, drawing._revisions.base(mask.labels))
        except InputError as error:
            return replace(drawing, refusal=str(error))

    def _weighed(self, labels: Labels, base: Version | None) -> Self:
        """Infer the evidence from what an outside editor has changed since `base`."""
        if not self.copy.is_the_models and (work := find_work(labels, self.grid, base, ())):
            given, start, is_known = work.masks.given, work.masks.start, work.masks.start_is_known
            model = base.model if base else ""
            return replace(self, version=Version(given, start, work.evidence, is_known, model))
        origin = self.copy.origin
        model = origin.prediction.model if origin and origin.prediction else ""
        return replace(self, version=Version.undrawn(_known(labels), model))

    @property
    def case(self) -> Case:
        return self.masks.cases[0]

    @property
    def classes(self) -> Classes:
        return self.masks.classes

    @property
    def number(self) -> int:
        """The number of its revision, or 0 if the case has no mask."""
        return self.copy.revision.number if self.copy.is_readable else 0

    @property
    def is_outdated(self) -> bool:
        """Whether slices are confirmed, and the rest has not been estimated from all of them."""
        has_confirmed = bool(self.number and self.version.evidence.confirmed)
        return has_confirmed and not (self.refusal or self.copy.revision.finishing)

    @property
    def is_adopted(self) -> bool:
        """Whether the case's labels are a copy of this very mask."""
        adoption = self.masks.references.adoptions.get(self.case.name)
        return bool(self.number and adoption and self.copy.has_digest(adoption.mask_digest))

    @cached_property
    def standing(self) -> Standing:
        class_map, events = self.masks.reader.class_map, self.copy.history.events(Verdict)
        if not (events and self.number):
            return Standing()
        return Standing.of(
            events, class_map, MaskDigests.of_copy(self.copy, class_map), self.copy.source
        )

    @cached_property
    def reference(self) -> Labels | None:
        """The case's own labels, with `IGNORE` where nothing was drawn."""
        return self.masks.references.labels(self.case, self.grid) if self.case.labels else None

    def save(self, version: Version, note: str) -> Self:
        """Save what a person has done. A mask in which nothing is left is removed."""
        if not (version.labels.any() or version.start.any() or version.evidence.confirmed):
            return replace(
                self, copy=self.copy.without_mask(), version=Version.undrawn(version.labels)
            )
        return self._saved(version, lambda revisions: revisions.add(version, note))

    def restore(self, number: int) -> Self | None:
        """Go back to a revision or, with 0, to no mask.

        Returns `None` if the caller must read the restored mask from its files.
        """
        drawing = replace(
            self, copy=self.copy.restore(number) if number else self.copy.without_mask()
        )
        is_alike = number and not self.refusal and drawing.copy.origin == self.copy.origin
        version = drawing._revisions.recorded() if is_alike else None
        return replace(drawing, version=version) if version else None

    def save_finished(self, found: Completion) -> Self:
        version = replace(self.version, labels=found.labels)
        return self._saved(version, lambda revisions: revisions.add_finished(version, found))

    def _saved(self, version: Version, add: Callable[[Revisions], WorkingCopy]) -> Self:
        if self.refusal:
            raise InputError(self.refusal)
        revisions = self._revisions
        if not self.copy.hashes and self.version.labels.any():
            revisions = replace(revisions, copy=revisions.add_labels(self.version.labels))
        return replace(self, copy=add(revisions), version=version)

    @property
    def _revisions(self) -> Revisions:
        return Revisions(self.case, self.copy, self.masks.reader.class_map, self.grid)


def _known(labels: Labels) -> Labels:
    return np.where(labels == IGNORE, np.uint8(0), labels)

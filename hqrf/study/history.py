"""One case's history in a folder of masks. It is read without reading any other case's.

records/history/<case>/<n>/events.json   the events of each save
records/masks/<case>.<digest>.nii.gz     the voxels of each revision
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self, TypeVar

from msgspec import structs

from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry
from hqrf.io.event_log import add_to_log, read_log
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.volumes import LabelMap, read_labels
from hqrf.study.events import Event, Revision
from hqrf.study.structures import digests_by_value

RECORDS_FOLDER = "records"
HISTORY_FOLDER = Path(RECORDS_FOLDER, "history")

_Kind = TypeVar("_Kind", bound=Event)


@dataclass(frozen=True)
class History:
    """The events of a case, from first to last. Adding to it gives a new history.

    New events and masks stay in memory until `save` is called, so a read-only folder can still be
    used.
    """

    folder: Path
    case: str
    saves: tuple[tuple[Event, ...], ...] = ()
    unsaved: tuple[Event, ...] = ()
    unsaved_masks: Mapping[str, LabelMap] = field(default_factory=dict)
    """By digest."""

    @classmethod
    def read(cls, folder: Path, case: str) -> Self:
        saves = read_log(folder / HISTORY_FOLDER / case, Event)
        return cls(folder, case, tuple(map(tuple, saves)))

    @property
    def log(self) -> Path:
        return self.folder / HISTORY_FOLDER / self.case

    def events(self, kind: type[_Kind]) -> list[_Kind]:
        every = (event for save in (*self.saves, self.unsaved) for event in save)
        return [event for event in every if isinstance(event, kind)]

    @cached_property
    def revisions(self) -> list[Revision]:
        return self.events(Revision)

    def lineage(self, revision: Revision) -> Iterator[Revision]:
        """A revision, its parent, that one's parent, and so on."""
        yield revision
        while 0 < revision.parent < revision.number <= len(self.revisions):
            yield (revision := self.revisions[revision.parent - 1])

    def origin(self, revision: Revision) -> Revision | None:
        """The nearest ancestor that records the scan and the classes.

        It is a model's mask or, without a model, the first that `finish` or the workbench saved.
        """
        return next((one for one in self.lineage(revision) if one.scan), None)

    def read_mask(self, digest: str, like: Geometry | None = None) -> LabelMap:
        """The stored voxels with this digest, which must lie on the grid `like` if it is given."""
        if unsaved := self.unsaved_masks.get(digest):
            unsaved.geometry.aligned_to(like or unsaved.geometry)
            return unsaved
        return read_labels(self.mask_path(digest), like)

    def mask_path(self, digest: str) -> Path:
        return self.folder / RECORDS_FOLDER / "masks" / f"{self.case}.{digest}.nii.gz"

    def has_mask(self, digest: str) -> bool:
        return digest in self.unsaved_masks or os.path.lexists(self.mask_path(digest))

    def structures(self, revision: Revision) -> dict[int, str] | None:
        """The digest of each label value's voxels; `None` if the voxels were not kept."""
        if revision.structures is None:
            with suppress(InputError):
                return digests_by_value(self.read_mask(revision.digest))
        return revision.structures

    def with_events(self, *events: Event) -> Self:
        return replace(self, unsaved=(*self.unsaved, *events))

    def with_mask(self, digest: str, mask: LabelMap) -> Self:
        return replace(self, unsaved_masks={**self.unsaved_masks, digest: mask})

    def with_revision(self, revision: Revision, mask: LabelMap | None = None) -> Self:
        """Number a revision and add it. Its `mask` may be left out if that is stored already."""
        added = self.with_events(structs.replace(revision, number=len(self.revisions) + 1))
        return added.with_mask(revision.digest, mask) if mask else added

    def with_copy_of(self, other: "History") -> Self:
        """Add all the saved events and masks of another history. This one must have no revision."""
        recorded = [one.evidence for one in other.revisions if one.evidence]
        own = (digest for one in recorded for digest in (one.start, one.marks))
        digests = filter(other.has_mask, {*own, *(one.digest for one in other.revisions)} - {""})
        masks = {digest: other.read_mask(digest) for digest in digests}
        events = (event for save in other.saves for event in save)
        return replace(self.with_events(*events), unsaved_masks=masks)

    def save(self) -> Self:
        """Write the new masks, and then the new events in one step.

        Raises `Conflict` if another job has saved since this history was read.
        """
        if not self.unsaved:
            return self
        for digest, mask in self.unsaved_masks.items():
            write_volume(self.mask_path(digest), mask.values, mask.geometry)
        events = tuple(
            structs.replace(one, structures=self.structures(one))
            if isinstance(one, Revision)
            else one
            for one in self.unsaved
        )
        add_to_log(self.log, len(self.saves) + 1, events)
        return type(self)(self.folder, self.case, (*self.saves, events))

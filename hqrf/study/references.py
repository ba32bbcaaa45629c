"""The reference labels with which masks are compared."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hqrf.core.arrays import IGNORE, Labels
from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.flags import Flag, barring
from hqrf.core.geometry import Geometry
from hqrf.core.notices import warn
from hqrf.imaging.slices import sparse_axis
from hqrf.io.images.digests import has_digest, have_same_voxels
from hqrf.io.images.volumes import read_labels
from hqrf.study.adopted import untouched_classes
from hqrf.study.cohorts.manifest import import_flags
from hqrf.study.drawn import Drawing
from hqrf.study.events import Adoption, Verdict
from hqrf.study.labels import to_classes
from hqrf.study.mask import Mask, MaskReader, unfinished_flags
from hqrf.study.structures import ABSENT, structure_digests
from hqrf.study.verdicts import ACCEPT, REJECT, MaskDigests, Verdicts
from hqrf.study.working_copy import WorkingCopy


@dataclass(frozen=True)
class Reference:
    """A case's labels as class indices, with the names of the classes that were not drawn."""

    labels: Labels
    undrawn: tuple[str, ...]
    flags: tuple[Flag, ...]
    leakage_flags: tuple[Flag, ...]
    """Flags for scores that would overrate the model, as on one of its training scans."""

    @property
    def is_sparse(self) -> bool:
        """Whether only some slices were drawn, so that the volumes are not the structures'."""
        return bool(barring("agreement of volumes", self.flags))

    @property
    def undrawn_flags(self) -> tuple[Flag, ...]:
        return tuple(Flag.of("not_labelled", f"{n} was not drawn.", n) for n in self.undrawn)


@dataclass(frozen=True)
class References:
    """Reads the cases' labels. `label_names` are the data set's own names for their values."""

    reader: MaskReader
    drawing: Drawing
    adoptions: Mapping[str, Adoption]
    label_names: Mapping[int, str] | None = None

    @property
    def classes(self) -> Classes:
        return self.reader.class_map.classes

    def read(self, case: Case, mask: Mask) -> Reference:
        """Read a case's labels on the grid of its `mask`."""
        labels, _, flags = self._read(case, mask.grid)
        leakage_flags = tuple(self._leakage_flags(case, mask, labels))
        labels = self.drawing.apply(case, labels)
        if sparse_axis(labels) is not None:
            if self.drawing.slices in ("some", "spaced") or (labels == IGNORE).any():
                flags.append(Flag.of("some_slices"))
            elif sparse_axis(mask.labels) is None:
                flags.append(Flag.of("sparse_labels"))
                warn(f"case {case.name}: {flags[-1].message}")
        undrawn = tuple(self.classes.names[index] for index in sorted(self.drawing.lacks(case)))
        return Reference(labels, undrawn, tuple(flags), leakage_flags)

    def labels(self, case: Case, grid: Geometry) -> Labels:
        """A case's labels on its scan's grid, with `IGNORE` on the slices that were not drawn."""
        return self.drawing.apply(case, self._read(case, grid)[0])

    def as_mask(self, case: Case, copy: WorkingCopy, like: Geometry | None) -> Mask | None:
        """A case's labels in place of its mask; `None` unless all classes and slices are drawn."""
        assert case.labels
        labels, grid, flags = self._read(case, like)
        if self.drawing.lacks(case) or sparse_axis(labels) is not None or (labels == IGNORE).any():
            return None
        flags += [*import_flags(case), *self._adoption_flags(case, labels, grid)]
        mask = Mask(case.labels, labels, grid, self.classes, "labels", tuple(flags))
        mask = replace(mask, flags=(*mask.flags, *unfinished_flags(mask)))
        return replace(mask, verdicts=self._verdicts_on(mask, copy))

    def hand_work(self, case: Case, copy: WorkingCopy) -> Literal["mask", "labels", "both"]:
        """Which of mask and labels holds corrections that the other lacks; ``mask`` if neither."""
        if not (case.labels and case.labels.exists()):
            return "mask"
        if not copy.hashes:
            return "labels"
        adoption = self.adoptions.get(case.name)
        is_by_hand = self.reader.folder.may_be_by_hand(copy.source)
        if adoption and has_digest(case.labels, adoption.copy_digest):
            return "labels" if adoption.kind != "accepted" and not is_by_hand else "mask"
        if have_same_voxels(case.labels, copy.path):
            return "mask"
        is_in_labels = adoption and copy.has_digest(adoption.mask_digest)
        return "both" if is_by_hand and not is_in_labels else "labels"

    def _verdicts_on(self, labels: Mask, copy: WorkingCopy) -> Verdicts:
        """The verdicts on a case's labels. A class that is rejected in its mask is rejected here.

        An accept holds only for the classes in which the labels have the accepted voxels.
        """
        history, class_map = copy.history, self.reader.class_map
        if not (self.reader.with_verdicts and (events := history.events(Verdict))):
            return Verdicts()
        on_mask = Verdicts.of(events, class_map, MaskDigests.of_copy(copy, class_map))
        own = structure_digests(labels.labels, labels.grid, self.classes.names)
        outlines = {name: frozenset({digest} - {ABSENT}) for name, digest in own.items()}
        digests = MaskDigests.of(history, class_map, outlines)
        on_labels = Verdicts.of(events, class_map, digests).standing
        standing = {name: ACCEPT if word == ACCEPT else "" for name, word in on_labels.items()}
        return Verdicts(standing | dict.fromkeys(on_mask.rejected, REJECT), on_mask.rows)

    def _read(self, case: Case, like: Geometry | None) -> tuple[Labels, Geometry, list[Flag]]:
        assert case.labels
        stored = read_labels(case.labels, like)
        index = self.classes.index_of(self.label_names)
        labels, name_flags = to_classes(stored, self.classes, index)
        return labels, stored.geometry, [*(f for f in stored.doubts if not f.name), *name_flags]

    def _leakage_flags(self, case: Case, mask: Mask, labels: Labels) -> Iterator[Flag]:
        assert case.labels
        if mask.is_trained_on:
            yield Flag.of("training_scan")
        adoption = self.adoptions.get(case.name)
        # If a model's mask equals an adopted correction, the model is right and its score is fair.
        may_be_the_source = adoption and (mask.source != "model" or adoption.kind == "accepted")
        if adoption and may_be_the_source and adoption.mask_digest in mask.revision_digests:
            yield Flag.of("adopted_labels", "Its labels were adopted from this mask.")
        elif self.reader.folder.may_be_by_hand(mask.source):
            yield Flag.of("edited_mask")
        elif case.labels.resolve() == mask.path.resolve():
            yield Flag.of("adopted_labels", "Its labels and its mask are the same file.")
        else:
            if mask.source == "model" and not adoption and np.array_equal(labels, mask.labels):
                warn(f"case {case.name}: its labels equal the model's mask. Are they a copy?")
            yield from self._adoption_flags(case, labels, mask.grid)

    def _adoption_flags(self, case: Case, labels: Labels, grid: Geometry) -> Iterator[Flag]:
        if case.labels and (adoption := self.adoptions.get(case.name)):
            names = untouched_classes(adoption, case.labels, labels, grid, self.classes)
            if len(names) == len(self.classes.foreground):
                yield Flag.of("adopted_labels", "Its labels are an adopted mask.")
            else:
                cause = "is a model's outline that nobody corrected."
                yield from (Flag.of("adopted_labels", f"{name} {cause}", name) for name in names)

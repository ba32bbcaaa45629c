"""The reference labels with which masks are compared."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from hqrf.core.arrays import IGNORE, Labels
from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.flags import Flag, barring
from hqrf.imaging.slices import sparse_axis
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import read_labels
from hqrf.io.results.adoptions import Adoptions
from hqrf.pipeline.drawn import Drawing
from hqrf.pipeline.labels import to_classes
from hqrf.pipeline.masks.folder import MaskFolder
from hqrf.pipeline.masks.mask import Mask

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Reference:
    """A case's labels as class indices, with the names of the classes that were not drawn."""

    labels: Labels
    undrawn: tuple[str, ...]
    flags: tuple[Flag, ...]
    leakage_flags: tuple[Flag, ...]
    """Why the mask may match these labels better than the model deserves."""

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

    folder: MaskFolder
    classes: Classes
    drawing: Drawing
    adoptions: Adoptions
    label_names: Mapping[int, str] | None = None

    def read(self, case: Case, mask: Mask) -> Reference:
        """Read a case's labels on the grid of its `mask`."""
        assert case.labels
        stored = read_labels(case.labels, mask.grid)
        index = self.classes.index_of(self.label_names)
        labels, name_flags = to_classes(stored, self.classes, index)
        flags = [*(flag for flag in stored.doubts if not flag.name), *name_flags]
        labels = self.drawing.apply(case, labels)
        if sparse_axis(labels) is not None:
            if self.drawing.slices != "all" or (labels == IGNORE).any():
                flags.append(Flag.of("some_slices"))
            elif sparse_axis(mask.labels) is None:
                flags.append(Flag.of("sparse_labels"))
                logger.warning("case %s: %s", case.name, flags[-1].message)
        undrawn = tuple(self.classes.names[index] for index in sorted(self.drawing.lacks(case)))
        return Reference(labels, undrawn, tuple(flags), tuple(self._leakage_flags(case, mask)))

    def are_newer_than(self, case: Case, mask: Mask) -> bool:
        """Whether a case's labels are an adopted copy that was corrected further than its mask."""
        adoption = self.adoptions.get(case.name)
        if not (adoption and case.labels and case.labels.exists()):
            return False
        return file_hash(case.labels) not in (adoption.labels, file_hash(mask.path))

    def _leakage_flags(self, case: Case, mask: Mask) -> Iterator[Flag]:
        assert case.labels
        if mask.is_trained_on:
            yield Flag.of("training_scan")
        adoption = self.adoptions.get(case.name)
        if adoption and adoption.favours(mask.path, case.labels):
            yield Flag.of("adopted_labels", "Its labels are an adopted mask.")
        elif self.folder.is_by_hand(mask.source):
            yield Flag.of("edited_mask")
        elif case.labels.resolve() == mask.path.resolve():
            yield Flag.of("adopted_labels", "Its labels are the model's own mask.")

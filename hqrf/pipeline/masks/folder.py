"""A folder of masks and its cases: where `evaluate`, `measure` and `report` start."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from hqrf.core.arrays import IGNORE, Labels
from hqrf.core.case import Case
from hqrf.core.classes import Classes, is_placeholder
from hqrf.core.errors import DataError, MachineError
from hqrf.core.flags import Flag, barring, kind_of
from hqrf.core.geometry import Geometry
from hqrf.core.words import some_of
from hqrf.imaging.slices import sparse_axis
from hqrf.io.cohorts.manifest import import_flags
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import read_geometry, read_labels
from hqrf.io.results.adoptions import Adoptions
from hqrf.io.results.case_records import CaseRecord
from hqrf.io.results.run import Run, mask_path
from hqrf.pipeline.drawn import Drawing
from hqrf.pipeline.labels import Legend, to_classes
from hqrf.pipeline.masks.provenance import Origin, Source, completed, find_origin, is_stale
from hqrf.pipeline.masks.verdicts import Review, Verdicts

logger = logging.getLogger(__name__)

TRAINING_SCAN = Flag.of("training_scan")
_OWN_LABELS = Flag.of("adopted_labels", "Its labels are an adopted mask.")
_EDITED = Flag.of("edited_mask")
_SAME_FILE = Flag.of("adopted_labels", "Its labels are the model's own mask.")
_SOME_SLICES = Flag.of("some_slices")
_SPARSE = Flag.of("sparse_labels")


@dataclass(frozen=True)
class Mask:
    """A case's class indices, and what is known of them. Classes go by their final names.

    `unknown` are the classes that its model does not have, or for which its folder has no file.
    """

    path: Path
    labels: Labels
    grid: Geometry
    source: Source
    flags: tuple[Flag, ...]
    confidence: Mapping[str, float] = field(default_factory=dict)
    checks_off: Mapping[str, Sequence[str]] = field(default_factory=dict)
    unknown: frozenset[str] = frozenset()
    is_trained_on: bool = False
    verdicts: Verdicts = field(default_factory=Verdicts)


@dataclass(frozen=True)
class Reference:
    """A case's labels as class indices. `flattery` says why its mask may match them too well."""

    labels: Labels
    undrawn: tuple[str, ...]
    doubts: tuple[Flag, ...]
    flattery: tuple[Flag, ...]

    @property
    def is_sparse(self) -> bool:
        """Whether only some slices were drawn, so that its volumes are not the structures'."""
        return bool(barring("agreement of volumes", self.doubts))

    @property
    def gaps(self) -> tuple[Flag, ...]:
        """A flag on each class that was not drawn."""
        return tuple(Flag.of("not_labelled", f"{n} was not drawn.", n) for n in self.undrawn)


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
    drawing: Drawing = field(default_factory=Drawing)
    adoptions: Adoptions = field(default_factory=dict)
    review: Review = field(default_factory=Review)
    covariates: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    def read_mask(self, case: Case, like: Geometry | None = None) -> Mask:
        """A case's mask, which must lie on the grid `like` if that is given."""
        origin = self.origin(case)
        record = origin.record
        stored = read_labels(origin.path, like)
        index = self._index(record)
        labels, guesses = to_classes(stored, self.classes, index)
        doubts = list(
            self._doubts(case, origin, record, not all(map(is_placeholder, stored.names.values())))
        )
        for doubt in doubts:
            logger.warning("case %s: %s", case.name, doubt.message)
        verdicts = self.review.of(case, origin)
        read = (replace(f, name=self._class_name(f.name)) if f.name else f for f in stored.doubts)
        flags = (*doubts, *import_flags(case), *read, *guesses, *verdicts.doubts)
        no_file = Legend(origin.path, (), stored.names, stored.is_by_name).lacking(self.classes)
        unknown = frozenset(self.classes.names[at] for at in no_file)
        mask = Mask(
            origin.path,
            labels,
            stored.geometry,
            origin.source,
            flags,
            unknown=unknown,
            verdicts=verdicts,
        )
        return self._as_recorded(mask, case, record, index) if record else mask

    def _as_recorded(
        self, mask: Mask, case: Case, record: CaseRecord, index: Mapping[int, int]
    ) -> Mask:
        """With as much of what the model said as still holds."""
        names, labels = self._final_names(record, index), mask.labels
        is_current = all(flag.code != "stale" for flag in mask.flags)
        is_intact = is_current and mask.source == "model"
        said = tuple(
            replace(flag, name=names.get(flag.name, ""))
            for flag in record.flags
            if is_intact or (is_current and kind_of(flag.code).survives_edit)
            if not flag.name or flag.name in names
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
        return replace(
            mask,
            flags=mask.flags + said,
            confidence=confidence,
            checks_off=off,
            unknown=unknown,
            is_trained_on=self._is_trained_on(case, record),
        )

    def read_reference(self, case: Case, mask: Mask) -> Reference:
        """A case's labels on the grid of its `mask`."""
        assert case.labels
        stored = read_labels(case.labels, mask.grid)
        labels, guesses = to_classes(stored, self.classes, self.classes.index_of(self.label_names))
        doubts = (*(doubt for doubt in stored.doubts if not doubt.name), *guesses)
        labels = self.drawing.apply(case, labels)
        if sparse_axis(labels) is not None:
            if self.drawing.slices != "all" or (labels == IGNORE).any():
                doubts += (_SOME_SLICES,)
            elif sparse_axis(mask.labels) is None:
                logger.warning("case %s: %s", case.name, _SPARSE.message)
                doubts += (_SPARSE,)
        undrawn = tuple(self.classes.names[at] for at in sorted(self.drawing.lacks(case)))
        flattery = tuple(self._flattery(case, mask))
        return Reference(labels, undrawn, doubts, flattery)

    def has_newer_labels(self, case: Case, mask: Mask) -> bool:
        """Whether a case's labels are an adopted mask that has been corrected further."""
        adoption = self.adoptions.get(case.name)
        if not (adoption and case.labels and case.labels.exists()):
            return False
        return file_hash(case.labels) not in (adoption.labels, file_hash(mask.path))

    def grid_of(self, case: Case) -> Geometry:
        """A grid that holds the mask and the labels, even if cropped; if it can be, the scan's."""
        paths = [self.origin(case).path, *filter(None, [case.labels])]
        own = list(map(read_geometry, paths))
        for path in (*case.images[:1], *paths):
            with suppress(DataError):
                grid = read_geometry(path)
                for one in own:
                    one.within(grid)
                return grid
        return own[-1]

    def origin(self, case: Case) -> Origin:
        """Whose a case's mask is, without reading it."""
        if case.name not in self.files:
            raise DataError(
                f"{mask_path(self.folder, case.name)} is missing. Predict this case, or leave it "
                "out with --split."
            )
        found = find_origin(self.folder, case.name, self.files[case.name])
        if found.record and self.run:
            return replace(found, record=completed(found.record, self.run))
        return found

    def is_by_hand(self, source: str) -> bool:
        """Among hqrf's masks, one without a record was put there by a person."""
        return source == "edited" or (source == "other" and self.run is not None)

    def _class_name(self, name: str) -> str:
        at = self.classes.find(name, exact=True)
        return self.classes.names[at] if at else name

    def _is_trained_on(self, case: Case, record: CaseRecord) -> bool:
        if record.trained_on is not None:
            return record.trained_on
        # The first release does not say, so any scan that a model would learn from counts.
        is_one_model = self.run is not None and "folds" not in self.run.settings
        return is_one_model and bool(case.labels) and case.split != "test"

    def _flattery(self, case: Case, mask: Mask) -> Iterator[Flag]:
        if mask.is_trained_on:
            yield TRAINING_SCAN
        adoption = self.adoptions.get(case.name)
        if adoption and case.labels and adoption.is_models(file_hash(case.labels), mask.path):
            yield _OWN_LABELS
        elif self.is_by_hand(mask.source):
            yield _EDITED
        elif case.labels and case.labels.resolve() == mask.path.resolve():
            yield _SAME_FILE

    def _index(self, record: CaseRecord | None) -> dict[int, int]:
        """From a mask's values, by way of its model's names and the folder's values."""
        if self.written is None:
            return self.classes.index_of(record.classes if record else None, exact=True)
        own = self.written.index_of(record.classes if record else None, exact=True)
        final = self.classes.index_of(self.written.mapping, exact=True)
        values = {v: self.written.values[at] if at != IGNORE else v for v, at in own.items()}
        index = {value: final[there] for value, there in values.items() if there in final}
        # A class that only the config has may have been drawn in by hand.
        known = {*own, *self.written.mapping}
        fresh = set(range(len(self.classes.names))) - {final.get(v) for v in self.written.mapping}
        return index | {v: at for v, at in final.items() if v not in known and at in fresh}

    def _final_names(self, record: CaseRecord, index: Mapping[int, int]) -> dict[str, str]:
        pairs = ((name, index.get(value, 0)) for value, name in record.classes.items())
        found = {name: self.classes.names[at] for name, at in pairs if 0 < at < IGNORE}
        return found if record.classes else {name: name for name in self.classes.names}

    def _doubts(
        self, case: Case, origin: Origin, record: CaseRecord | None, has_names: bool
    ) -> Iterator[Flag]:
        if origin.rivals:
            others = some_of([path.name for path in origin.rivals])
            yield Flag.of("several_masks", f"{origin.path.name} is read, and not {others}.")
        if record and record.renumbered and origin.source == "edited" and not has_names:
            yield Flag.of("renumbered")
        if record is None and self.run and not has_names:
            yield Flag.of(
                "foreign_mask",
                f"{origin.path.name} is not hqrf's, and is read with the last model's classes.",
            )
        try:
            if record and is_stale(record, self.segmented.get(case.name, case), self.run):
                yield Flag.of("stale")
        except MachineError:
            raise
        except DataError:
            yield Flag.of("scan_unchecked")

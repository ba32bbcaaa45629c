"""Finding what a person has drawn, by comparing a mask with the one that they started from."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hqrf.core.arrays import IGNORE, Labels
from hqrf.core.classes import values_in
from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry
from hqrf.core.scan import Scan
from hqrf.finishing.named_slices import (
    Named,
    plane_of,
    refuse_counting_from_one,
    refuse_other_plane,
)
from hqrf.imaging.reslicing import Reslicing
from hqrf.methods.finishing.drawing import filled
from hqrf.methods.finishing.evidence import (
    SET,
    STROKE,
    Evidence,
    Plane,
    SlicePart,
    along,
    main_axes,
)
from hqrf.methods.finishing.finish import Completion, complete
from hqrf.methods.finishing.mending import MaskPair
from hqrf.methods.finishing.sparseness import is_scribbled, is_sparse, redrawn_classes
from hqrf.methods.finishing.weighing import Doubt, Weighed, weigh

HOLDS_STROKES = (
    "the mask holds strokes, and not filled outlines. To make a mask from strokes, give --strokes "
    "(in Python, strokes=True); or else fill the outlines. If the structures are this thin, "
    "name the drawn slices with --slices."
)


@dataclass(frozen=True)
class Version:
    """A mask that a person continued to draw in, with the `evidence` that it had.

    `start` is the mask before any drawing. If that is not known, a later one stands in for it.
    `model` is the hash of the model that made it, if one did.
    """

    labels: Labels
    start: Labels
    evidence: Evidence
    start_is_known: bool = True
    model: str = ""

    @classmethod
    def undrawn(cls, labels: Labels, model: str = "") -> Self:
        return cls(labels, labels, Evidence.none(labels.shape), model=model)


@dataclass(frozen=True)
class Work:
    """The `evidence` on a mask, and the `doubts` about its latest changes.

    If those lie on `tilted` slices, the start is the mask that they were made in.
    """

    masks: MaskPair
    evidence: Evidence
    doubts: tuple[Doubt, ...] = ()
    tilted: Reslicing | None = None
    has_named_slices: bool = False

    @property
    def classes(self) -> set[int]:
        """The indices of the classes that were drawn, erased or confirmed."""
        given, start = (
            one[self.evidence.marks != 0] for one in (self.masks.given, self.masks.start)
        )
        return {*self.evidence.confirmed, *values_in(np.where(given, given, start))} - {0}

    def with_prediction(self, predicted: Labels) -> Self:
        """Start the drawn classes from a model's mask, and so too any that the mask lacks."""
        start = self.masks.start
        kept = list({*values_in(start)} - {0, *self.classes})
        start = np.where(np.isin(start, kept), start, predicted * ~np.isin(predicted, kept))
        return replace(self, masks=MaskPair(self.masks.given, start))

    def finish(self, scan: Scan) -> tuple[Labels, Completion]:
        """Finish the mask. Returns the start mask for later rounds, and the result."""
        masks = self.masks
        if not masks.start.any():
            self._check_drawing(scan)
        if self.tilted:
            masks = MaskPair(masks.given, _completed_on_tilted_slices(scan, self, self.tilted))
        return masks.start, self.complete(scan, masks)

    def complete(self, scan: Scan, masks: MaskPair) -> Completion:
        found = complete(scan.channels, scan.geometry.spacing_mm, masks, self.evidence)
        # Strokes improve the start most on the slices seen, so errors measured there are too low.
        return replace(found, errors={}) if (self.evidence.marks == STROKE).any() else found

    def _check_drawing(self, scan: Scan) -> None:
        """Refuse a drawing that is too sparse to finish without a model."""
        if not (self.tilted or self.has_named_slices):
            refuse_strokes(self.masks.given * (self.evidence.marks == SET), scan)
        planes = {part.plane for own in self.evidence.confirmed.values() for part in own}
        if len(self.tilted.drawn if self.tilted else planes) < 2:
            raise InputError(
                "only one slice is drawn and confirmed, or none, which does not show how far the "
                "structures reach. Draw or confirm another, or give a model."
            )


def refuse_strokes(drawn: Labels, scan: Scan) -> None:
    if is_scribbled(drawn, scan.channels, scan.geometry.usual_axis):
        raise InputError(HOLDS_STROKES)


def find_work(given: Labels, grid: Geometry, base: Version | None, slices: Named) -> Work | None:
    """Weigh a mask's changes from its `base`; `None` if nothing is drawn in it.

    Without a base, the mask must be a drawing on some slices, or have named `slices`, which are
    right as they stand. Voxels with the value `IGNORE` are unknown.
    """
    is_unknown = given == IGNORE
    given = np.where(is_unknown, base.labels if base else 0, given).astype(np.uint8)
    blank = Version.undrawn(np.zeros_like(given))
    tilted = Reslicing.find(given != (base or blank).labels, grid.affine)
    if base is None and (
        tilted or is_sparse(given) or _has_slices(is_unknown) or _are_all_named(given, grid, slices)
    ):
        base = blank
    if base is None:
        work = Work(MaskPair(given, given, start_is_known=False), blank.evidence)
        return _with_named(work, grid, slices, Weighed(blank.evidence)) if slices else None

    if tilted:
        latest = Weighed(Evidence((given != base.labels) * np.uint8(SET)))
        work = Work(MaskPair(given, base.labels), base.evidence | latest.evidence, tilted=tilted)
    else:
        base = _without(base, redrawn_classes(given, base.labels))
        latest = weigh(given, base.labels, grid.usual_axis)
        is_known = base.start_is_known and not (base.evidence.marks == STROKE).any()
        masks = MaskPair(given, base.start, is_known)
        work = Work(masks, base.evidence | latest.evidence, latest.doubts)
    work = _with_named(work, grid, slices, latest) if slices else work
    return work if work.evidence else None


def _has_slices(voxels: Labels) -> bool:
    """Whether some voxels fill a whole slice."""
    return any(np.moveaxis(voxels, axis, 0).all(axis=(1, 2)).any() for axis in range(3))


def _are_all_named(given: Labels, grid: Geometry, slices: Named) -> bool:
    """Whether all of a mask's voxels lie on named slices, even if those are adjacent."""
    named = _planes(grid, slices, grid.usual_axis)
    return any({*filled(given, axis)} <= {*along(named, axis)} for axis, _ in named)


def _planes(grid: Geometry, slices: Named, usual: int) -> set[Plane]:
    return {plane_of(grid, usual if axis is None else axis, number) for axis, number in slices}


def _without(base: Version, classes: list[int]) -> Version:
    """A version in which some classes were never drawn, as they were cleared to be drawn anew."""
    if not classes:
        return base
    is_cleared = np.isin(base.labels, classes)
    confirmed = {i: own for i, own in base.evidence.confirmed.items() if i not in classes}
    evidence = Evidence(base.evidence.marks * ~is_cleared, confirmed)
    return replace(base, labels=base.labels * ~is_cleared, evidence=evidence)


def _with_named(work: Work, grid: Geometry, slices: Named, latest: Weighed) -> Work:
    """Confirm the named slices for the classes that were drawn, or for all if none was."""
    drawn = [(one.owner, one.part) for one in latest.doubts if one.reason == "partial"]
    drawn += [(index, part) for index, own in latest.evidence.confirmed.items() for part in own]
    axes = main_axes({0: frozenset(part for _, part in drawn)}) or main_axes(
        work.evidence.confirmed
    )
    named = _planes(grid, slices, axes[0] if axes else grid.usual_axis)
    planes = {part.plane for _, part in drawn}
    refuse_other_plane(named, planes)
    refuse_counting_from_one(grid, named, planes, is_alone=not work.masks.start.any())

    parts = frozenset(SlicePart.whole(plane, grid.shape) for plane in named)
    classes = {index for index, _ in drawn} or work.classes or {*values_in(work.masks.given)} - {0}
    stated = Evidence(work.evidence.marks, dict.fromkeys(classes, parts))
    doubts = (one for one in work.doubts if not (one.owner in classes and one.part.plane in named))
    return replace(
        work, evidence=work.evidence | stated, doubts=tuple(doubts), has_named_slices=True
    )


def _completed_on_tilted_slices(scan: Scan, work: Work, tilted: Reslicing) -> Labels:
    """Weigh and complete a drawing on the slices that it was made on, and return to the grid."""
    given, start = tilted.apply(work.masks.given), tilted.apply(work.masks.start)
    is_undrawn = ~np.isin(np.arange(len(tilted.heights)), tilted.drawn)
    np.moveaxis(given, tilted.axis, 0)[is_undrawn] = np.moveaxis(start, tilted.axis, 0)[is_undrawn]
    channels = np.stack([tilted.apply(channel) for channel in scan.channels])
    evidence = weigh(given, start, tilted.axis).evidence
    found = complete(channels, scan.geometry.spacing_mm, MaskPair(given, start), evidence).labels
    count = scan.geometry.shape[tilted.axis]
    return np.where(tilted.undo(found != start, count), tilted.undo(found, count), work.masks.start)

"""Finishing a mask in which a person has drawn strokes, and not outlines."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import IGNORE, Labels, Mask, Spacing
from hqrf.core.errors import InputError
from hqrf.core.notices import warn
from hqrf.core.scan import Scan
from hqrf.finishing.work import Version, Work
from hqrf.methods.finishing.evidence import STROKE, Evidence, Plane, SlicePart
from hqrf.methods.finishing.finish import Completion, complete
from hqrf.methods.finishing.mending import MaskPair
from hqrf.methods.finishing.sparseness import is_filled
from hqrf.methods.finishing.weighing import weigh
from hqrf.methods.strokes.recognising import scribbled_slices
from hqrf.methods.strokes.scribbles import label_scribbles
from hqrf.methods.strokes.spreading import spread_edits

_CLEARANCE = 5  # voxels between a slice's own strokes and those copied from another slice


@dataclass(frozen=True, kw_only=True)
class Strokes(Work):
    """Work whose latest changes are strokes, drawn in the mask `before`.

    The region that a stroke spreads to is an estimate. It becomes a part of the next round's start
    mask, but is not confirmed.
    """

    before: Labels

    @classmethod
    def find(cls, given: Labels, outside: Mask, base: Version | None) -> Self | None:
        """Find the strokes, or return `None`. `outside` marks the strokes of the background."""
        base = base or Version.undrawn(np.zeros_like(given))
        given = np.where(given == IGNORE, base.labels, given)
        evidence = base.evidence | Evidence(((given != base.labels) | outside) * np.uint8(STROKE))
        if not evidence:
            return None
        masks = MaskPair(given, base.start, base.start_is_known)
        # An editor that was left open still holds the bare strokes, to which more were added.
        is_bare = not base.labels[base.evidence.marks != STROKE].any()
        return cls(masks, evidence, before=np.zeros_like(base.labels) if is_bare else base.labels)

    def with_prediction(self, predicted: Labels) -> Self:
        return replace(self, masks=MaskPair(self.masks.given, predicted), before=predicted)

    def finish(self, scan: Scan) -> tuple[Labels, Completion]:
        given, marks, spacing_mm = self.masks.given, self.evidence.marks, scan.geometry.spacing_mm
        if self.before.any():
            edited = np.where(marks, given, self.before)
            labels = spread_edits(scan.channels, spacing_mm, self.before, edited, marks != 0)
            labels = self.evidence.impose(labels, given)
            start = np.where(labels != self.before, labels, self.masks.start)
        else:
            start = labels = self._from_scribbles(scan)
        found = self.complete(scan, replace(self.masks, start=start))
        drawn = dict(found.drawn)
        strokes = np.where(marks == STROKE, given, IGNORE).astype(np.uint8)
        for axis, places in scribbled_slices(strokes, spacing_mm).items():
            for place in places:
                for index in {*np.unique(strokes.take(place, axis)).tolist()} - {0, IGNORE}:
                    drawn[index] = drawn.get(index, frozenset()) | {Plane(axis, place)}
        return start, replace(found, labels=labels, drawn=drawn)

    def _from_scribbles(self, scan: Scan) -> Labels:
        """Label the scribbled slices, and fill in the others as if those had been outlined."""
        given, grid = self.masks.given, scan.geometry
        if not given.any():
            raise InputError("only the background is marked. Draw a stroke in each structure too.")
        if is_filled(given != 0, grid.usual_axis):
            raise InputError(
                "the mask holds filled outlines, and there is no earlier mask to tell its strokes "
                "from. Leave out --strokes (in Python, give the earlier mask as `before`)."
            )
        scribbles = np.where(self.evidence.marks, given, IGNORE).astype(np.uint8)
        _lend_background(scribbles, grid.spacing_mm)
        found = label_scribbles(scan.channels, grid.spacing_mm, scribbles)
        blank = np.zeros_like(given)
        outlines = weigh(found.labels, blank, next(iter(found.slices))).evidence
        empty = frozenset(
            SlicePart.whole(Plane(axis, place), grid.shape)
            for axis, places in found.slices.items()
            for place in places
            if not found.labels.take(place, axis).any()
        )
        outlines |= Evidence(self.evidence.marks, dict.fromkeys(outlines.confirmed, empty))
        masks = MaskPair(found.labels, blank)
        return complete(scan.channels, grid.spacing_mm, masks, outlines).labels


def _lend_background(scribbles: Labels, spacing_mm: Spacing) -> None:
    """In place: give a slice without background strokes those of the nearest slice that has any."""
    axis, places = next(iter(scribbled_slices(scribbles, spacing_mm).items()))
    slices = np.moveaxis(scribbles, axis, 0)
    marked = [place for place in places if (slices[place] == 0).any()]
    if not marked:
        warn(
            "No stroke marks the background, so a class takes all the tissue that is like it. To "
            "limit that, draw around it with a value that the config names 'background'."
        )
        return
    for place in sorted({*places} - {*marked}):
        nearest = slices[min(marked, key=lambda other: abs(other - place))]
        is_clear = ndimage.distance_transform_edt(slices[place] == IGNORE) > _CLEARANCE
        slices[place][(nearest == 0) & is_clear] = 0

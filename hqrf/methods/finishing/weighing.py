"""Inferring from a changed mask which of its outlines are complete, as the file does not say."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from hqrf.core.arrays import Labels
from hqrf.core.classes import values_in
from hqrf.imaging.boxes import bounding_box
from hqrf.methods.finishing.absences import find_absences, next_turn
from hqrf.methods.finishing.drawing import find_cuts, thinnest_axis
from hqrf.methods.finishing.evidence import SET, Evidence, Plane, SlicePart
from hqrf.methods.finishing.outlines import Outline, Series, find_outlines, gone_over, is_cut_short

Reason = Literal["speck", "partial", "missing"]

_THROUGHOUT = 0.9  # of a class's voxels
_SUBSTANTIAL = 0.08  # of a class's largest outline


class Doubt(NamedTuple):
    """A `part` of a slice on which the class of the index `owner` was not taken as complete."""

    owner: int
    part: SlicePart
    reason: Reason


@dataclass(frozen=True)
class Weighed:
    """The `evidence` in a changed mask, and the `doubts` about slices that it does not confirm."""

    evidence: Evidence
    doubts: tuple[Doubt, ...] = ()


def weigh(given: Labels, before: Labels, usual_axis: int) -> Weighed:
    """Mark every changed voxel as set, and confirm the outlines that look complete.

    An outline looks complete if it was changed all round, and agrees with its neighbours. A class
    is confirmed to be absent where the classes that were drawn with it go on beyond its ends.
    """
    changed = given != before
    axis = thinnest_axis(changed[bounding_box(changed)], usual_axis)
    # Gaps between sagittal slices are not between limbs.
    cuts = find_cuts(given, before) if axis else {}
    everything = [
        Series(index, outlines)
        for index in sorted({*values_in(given[changed]), *values_in(before[changed])} - {0})
        for outlines in find_outlines(given, before, index, axis, cuts.get(index))
    ]
    worked = {one.part.plane for series in everything for one in _substantial(series)}
    complete: dict[int, list[Outline]] = defaultdict(list)
    doubts, judged = [], []
    kept = [[one for one in own.outlines if not _is_slip(one, own, worked)] for own in everything]
    changed_all_round = gone_over(kept)
    for series, meant in zip(everything, kept, strict=True):
        whole = [one for one in meant if one in changed_all_round]
        whole = [one for one in whole if not is_cut_short(one, meant, given)]
        complete[series.index] += whole
        doubts += [
            Doubt(series.index, one.part, "speck" if one.is_speck else "partial")
            for one in series.outlines
            if one not in whole and not one.gave_way
        ]
        if whole:
            judged.append(Series(series.index, meant))

    confirmed = {index: {one.part for one in own} for index, own in complete.items() if own}
    for index, part, is_absent in find_absences(judged, complete, given, before):
        if is_absent:
            confirmed[index].add(part)
        else:
            doubts.append(Doubt(index, part, "missing"))
    parts = {index: frozenset(own) for index, own in confirmed.items()}
    return Weighed(Evidence(changed * np.uint8(SET), parts), tuple(sorted(doubts)))


def confirmed_throughout(labels: Labels, evidence: Evidence) -> set[int]:
    """The classes that lie almost wholly on their confirmed slices."""
    return {
        index
        for index in evidence.confirmed
        if np.count_nonzero((own := labels == index) & evidence.confirmed_voxels(index))
        >= _THROUGHOUT * np.count_nonzero(own)
    }


def _substantial(series: Series) -> list[Outline]:
    """The outlines that are too large to be accidents, and so show that their slice was drawn."""
    largest = max(one.area for one in series.outlines)
    return [
        one for one in series.outlines if not one.is_speck and one.area >= _SUBSTANTIAL * largest
    ]


def _is_slip(outline: Outline, series: Series, worked: Collection[Plane]) -> bool:
    """Whether an outline is a stray mark off the drawing interval, and not a structure's tip."""
    axis, place = outline.part.plane
    places = sorted(plane.place for plane in worked if plane.axis == axis)
    if not places:
        return outline.is_speck
    if len(places) == 1 and not any(one.then.any() for one in series.outlines):
        return False  # a drawing needs a second slice, however small
    if place not in places:
        is_due = min(abs(place - one) for one in places) >= next_turn(places)
        if not is_due or (places[0] < place < places[-1] and outline.is_speck):
            return True
    if not outline.is_speck or outline.then.any():
        return False
    others = [one for one in series.outlines if not one.is_speck and one.area]
    if not others:
        return place not in places
    nearest = min(others, key=lambda one: abs(one.part.place - place))
    return not outline.now[bounding_box(nearest.now, 3)].any()

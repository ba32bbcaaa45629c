"""Whether a class that a drawn slice lacks is absent there, or was skipped."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Literal

import numpy as np

from hqrf.core.arrays import Labels
from hqrf.methods.finishing.drawing import BARE_LIMB, find_cuts
from hqrf.methods.finishing.evidence import Parts, Plane, SlicePart, along, main_axes
from hqrf.methods.finishing.outlines import Outline, Series
from hqrf.methods.finishing.sources import usual_gap

_HALF_DONE = 0.2  # a slice is half done above this ratio of skipped to drawn outlines
_TIP = 0.15  # of what is drawn on the nearest slice
_IN_TURN = 0.75  # of the usual gap

_Blank = Literal["skipped", "ended", "absent"]


def find_absences(
    several: Sequence[Series],
    complete: Mapping[int, Sequence[Outline]],
    given: Labels,
    before: Labels,
) -> Iterator[tuple[int, SlicePart, bool]]:
    """Yield each class and drawn slice that lacks it, and whether the class is absent there.

    The class is taken as skipped, and not absent, between two of its outlines, in a limb that was
    left blank, and just past its last outline on a slice that is only half done.
    """
    classes_on: dict[Plane, set[int]] = defaultdict(set)
    for index, outlines in complete.items():
        for one in outlines:
            classes_on[one.part.plane].add(index)
    blanks = [
        (series.index, part, "absent" if _model_lacks(before, series.index, part) else kind)
        for series in several
        for part, kind in _blank_slices(series, classes_on, given)
    ]
    skipped = Counter(part.plane for _, part, kind in blanks if kind == "skipped")
    done = Counter(one.part.plane for own in complete.values() for one in own)
    for index, part, kind in blanks:
        is_half_done = skipped[part.plane] > _HALF_DONE * done[part.plane]
        yield index, part, kind == "absent" or (kind == "ended" and not is_half_done)


def doubtful_absences(labels: Labels, confirmed: Parts) -> Iterator[tuple[int, SlicePart]]:
    """Yield each class and part of a slice where it is confirmed absent, but may be forgotten.

    That is between two of its confirmed outlines, or in a limb that was left blank.
    """
    for axis in main_axes(confirmed):
        places = along((part for own in confirmed.values() for part in own), axis)
        slices = labels.take(places, axis)  # the parts below count along these slices alone
        cuts = find_cuts(slices) if axis else {}
        for index, own in confirmed.items():
            edges = (0, cuts[index], len(labels)) if index in cuts else (0, len(labels))
            for limb in pairwise(edges):
                parts = [SlicePart(axis, places.index(at), *limb) for at in along(own, axis)]
                shown = [part.place for part in parts if (slices[part.box] == index).any()]
                for part in (part for part in parts if shown and part.place not in shown):
                    nearest = shown[0] if part.place < shown[0] else shown[-1]
                    if shown[0] < part.place < shown[-1] or _is_bare_limb(part, nearest, slices):
                        yield index, part._replace(place=places[part.place])


def next_turn(places: Sequence[int]) -> float:
    """The least distance from the last drawn slice at which the next one is expected."""
    return _IN_TURN * usual_gap(places) if len(places) > 1 else 1


def _blank_slices(
    series: Series, classes_on: Mapping[Plane, set[int]], given: Labels
) -> Iterator[tuple[SlicePart, _Blank]]:
    """The drawn slices that lack a class although they fit the interval at which it was drawn."""
    first, own = series.outlines[0].part, [one.part.place for one in series.outlines]
    present = [one.part.place for one in series.outlines if one.area] or own
    others = sorted({*along(classes_on, first.axis)} - {*own})
    turn = next_turn(own if len(own) > 1 else along(classes_on, first.axis))
    skips = any(present[0] < place < present[-1] for place in others)
    for place in others:
        part, nearest = first._replace(place=place), min(own, key=lambda one: abs(one - place))
        is_together = classes_on[part.plane] & classes_on.get(Plane(first.axis, nearest), set())
        if (given[part.box] == series.index).any():
            continue
        if present[0] < place < present[-1]:
            if is_together:
                yield part, "skipped"
        elif (skips or not is_together) and abs(place - nearest) < turn:
            continue  # the class has slices of its own, and this is not one of them
        elif any(min(place, nearest) < one < max(place, nearest) for one in others):
            yield part, "absent"
        else:
            yield part, "skipped" if _is_bare_limb(part, nearest, given) else "ended"


def _is_bare_limb(part: SlicePart, nearest: int, given: Labels) -> bool:
    """Whether a limb is almost blank on a slice where the other has more than a structure's tip."""
    here, there = (np.count_nonzero(given.take(at, part.axis)) for at in (part.place, nearest))
    return bool(np.count_nonzero(given[part.box]) < BARE_LIMB * here and here > _TIP * there)


def _model_lacks(before: Labels, index: int, part: SlicePart) -> bool:
    """Whether the earlier mask had the class in this limb, but not on this slice either."""
    in_limb = before[part.start : part.stop] == index
    return bool(in_limb.any() and not (before[part.box] == index).any())

"""The outlines of one class in one limb, and whether each of them was drawn completely."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median_high

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import Labels, Mask
from hqrf.imaging.boxes import bounding_box
from hqrf.methods.finishing.drawing import find_planes, is_speck
from hqrf.methods.finishing.evidence import SlicePart

_NEAR_VOXELS = 3  # an outline counts as redrawn where it passes this near to a change
_SHORT = 30  # voxels. An outline this long is judged half by itself, half by the others
# The least redrawn share of one outline, and of the median outline of its series. A careful
# correction redraws 0.9 to 1 of an outline; correcting half of a structure redraws 0.5 to 0.7.
_GONE_OVER, _MEDIAN_GONE_OVER = 0.75, 0.82
_SHRUNKEN = 0.7  # of the area that is interpolated from the neighbours
_WAIST = 0.5  # of that area too. With 0.7, complete outlines of thin fat seemed half done
_STEADY = 0.6  # neighbours that share less of the smaller one do not predict the slice between
_LEFT_BLANK = 0.3  # of the voxels that both neighbours have


@dataclass(frozen=True, eq=False)
class Outline:
    """A class on a `part` of a slice: as it is `now`, as it was `then`, and what was `drawn`.

    Both outlines have the shape of the part's box. `drawn` is 2-D, and may be cropped.
    """

    part: SlicePart
    now: Mask
    then: Mask
    drawn: Mask
    gave_way: bool
    """Whether it only lost voxels to other classes, and was neither painted nor erased."""

    @property
    def area(self) -> int:
        return int(np.count_nonzero(self.now))

    @property
    def is_speck(self) -> bool:
        return is_speck(self.drawn)


@dataclass(frozen=True)
class Series:
    """The `outlines` of the class `index` in one limb and along one axis, in ascending order."""

    index: int
    outlines: Sequence[Outline]


def find_outlines(
    given: Labels, before: Labels, index: int, usual_axis: int, cut: int | None
) -> Iterator[list[Outline]]:
    """The changed outlines of a class, as one ascending series for each limb and axis.

    `cut` lies between the limbs. A class that only lost voxels to other classes does not count as
    drawn.
    """
    now, then = given == index, before == index
    own = (now & ~then) | (then & (given == 0))
    if not own.any():
        return
    changed = now != then
    planes = find_planes(changed, usual_axis)
    limbs = [(0, len(given))] if cut is None else [(0, cut), (cut, len(given))]
    first = bounding_box(changed)[0].start
    for axis in sorted({plane.axis for plane in planes}):
        for start, stop in limbs if axis else [(0, len(given))]:
            rows = slice(max(start - first, 0), max(stop - first, 0)) if axis else slice(None)
            series = []
            for plane in sorted(planes):
                if plane.axis == axis and (drawn := planes[plane][rows]).any():
                    part = SlicePart(*plane, start, stop)
                    gave_way = not own[part.box].any()
                    series.append(Outline(part, now[part.box], then[part.box], drawn, gave_way))
            if series:
                yield series


def gone_over(several: Sequence[Sequence[Outline]]) -> set[Outline]:
    """The outlines, of several series, that were changed all round and not just in places.

    People draw consistently. So if most outlines of a series are only patched, none of them counts,
    and a short outline is judged partly by the others. If the person only erased, or only added, an
    outline must have moved everywhere.
    """
    outlines = [one for series in several for one in series]
    has_gained = any((one.now & ~one.then).any() for one in outlines)
    has_lost = any((one.then & ~one.now).any() for one in outlines)
    near = _NEAR_VOXELS if has_gained and has_lost else 1
    lengths = {one: _changed_length(one, near) for one in outlines}

    def share(outline: Outline, usual: float) -> float:
        changed, total = lengths[outline]
        return (changed + _SHORT * usual) / (total + _SHORT)

    found: set[Outline] = set()
    changed, total = (
        sum(own[i] for one, own in lengths.items() if not one.gave_way) for i in (0, 1)
    )
    overall = changed / max(total, 1)
    for series in several:
        median = median_high([share(one, overall) for one in series if not one.gave_way] or [0])
        if median >= _MEDIAN_GONE_OVER:
            found |= {one for one in series if share(one, median) >= _GONE_OVER}
    return found


def is_cut_short(outline: Outline, series: Sequence[Outline], given: Labels) -> bool:
    """Whether a new outline is small for its neighbours, and it or its whole slice is half done.

    A thin class moves too far between slices to be judged alone. All classes together move less.
    """
    at = series.index(outline)
    if outline.then.any() or at in (0, len(series) - 1):
        return False
    three = series[at - 1 : at + 2]
    places, own = [one.part.place for one in three], [one.now for one in three]
    labelled = [given[one.part.box] != 0 for one in three]
    return _relative_area(own, places) < _SHRUNKEN and any(
        _is_half_done(masks, places, ~labelled[1]) for masks in (own, labelled)
    )


def _is_half_done(masks: Sequence[Mask], places: Sequence[int], blank: Mask) -> bool:
    """Whether the middle mask of three is far smaller than the others, or lacks their overlap."""
    lower, middle, higher = masks
    smaller, shared = min(lower.sum(), higher.sum()), lower & higher
    area = _relative_area(masks, places)
    is_waist = area < _WAIST and middle.sum() < smaller
    is_steady = shared.sum() > _STEADY * smaller
    has_hole = area < _SHRUNKEN and is_steady and blank[shared].mean() > _LEFT_BLANK
    return bool(is_waist or has_hole)


def _relative_area(masks: Sequence[Mask], places: Sequence[int]) -> float:
    """The area of the middle mask of three, over the area interpolated from the others."""
    areas = [np.count_nonzero(one) for one in masks]
    return float(areas[1] / max(np.interp(places[1], places[::2], areas[::2]), 1))


def _changed_length(outline: Outline, near: float) -> tuple[int, int]:
    """How many of the voxels along an outline lie `near` a changed one, and how many there are."""
    box, axis = bounding_box(outline.now | outline.then, 1), outline.part.axis
    now, then = (one[box].squeeze(axis) for one in (outline.now, outline.then))
    edge = now & ~ndimage.binary_erosion(now, border_value=1)
    distances = ndimage.distance_transform_edt(now == then)[edge]
    return int(np.count_nonzero(distances <= near)), distances.size

"""From a mask with drawn slices to a whole one."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hqrf.core.arrays import IGNORE, Floats, Labels, Spacing
from hqrf.methods.finishing.drawing import Drawn, Plane, along, held_planes, main_axis
from hqrf.methods.finishing.mending import Masks, Mended, Task, mend
from hqrf.methods.finishing.remaining import gains, total_error
from hqrf.methods.finishing.sources import usual_gap

_LONE_REACH = 3  # slices. A lone one is often an end of the structure, and unlike the rest
# Outlines are carried beyond the last slice for at most so many slices, or voxels' widths.
_LONGEST_REACH, _LONGEST_REACH_VOXELS = 9, 30
_BESIDE_OUTLINE = -0.6  # the score at two cells from it


@dataclass(frozen=True)
class Completion:
    """The finished `labels`, and the slice that is most worth drawing next.

    `errors` has the likely error of each drawn class's volume, as a share of it.
    """

    labels: Labels
    errors: Mapping[int, float]
    next_slice: Plane | None


def complete(channels: Floats, spacing_mm: Spacing, masks: Masks, drawn: Drawn) -> Completion:
    """Keep the `drawn` slices of the given mask, and estimate the others.

    The result depends on these slices and on the mask at the start, not on earlier results.
    """
    labels, first = masks.start.copy(), main_axis(drawn, 2)
    held = {index: held_planes(drawn, index) for index in drawn}
    errors: dict[int, float] = {}
    worth = np.zeros(labels.shape[first])
    for axis in dict.fromkeys((first, 2, 1, 0)):
        slices = {i: own for i, planes in held.items() if (own := along(planes, axis))}
        if not slices:
            continue
        given, start = (np.moveaxis(one, axis, 0).copy() for one in (masks.given, labels))
        turned = replace(masks, given=given, start=start)
        tasks = list(_tasks(turned, drawn, slices, axis, spacing_mm))
        mended = mend(np.moveaxis(channels, axis + 1, 1), turned, tasks)
        labels = np.moveaxis(_merge(turned, mended, slices), 0, axis)
        for task in (task for task in tasks if task.index in mended):
            one = mended[task.index]
            volume = max(int(np.count_nonzero(labels == task.index)), 1)
            errors.setdefault(task.index, min(total_error(one.errors, task.slices) / volume, 1.0))
            if axis == first:
                worth += gains(one.errors, task.slices) / max(volume, one.errors.sum())
    labels = np.ascontiguousarray(labels)
    _restore(labels, masks.given, held)
    return Completion(labels, errors, Plane(first, int(worth.argmax())) if worth.any() else None)


def _tasks(
    masks: Masks, drawn: Drawn, held: Mapping[int, list[int]], axis: int, spacing_mm: Spacing
) -> Iterator[Task]:
    """A class is known on its own slices, and known to be absent from held ones that lack it."""
    known = {}
    for index, slices in held.items():
        empty = (one for one in slices if not (masks.given[one] == index).any())
        known[index] = sorted({*along(drawn[index], axis), *empty})
    gaps = {index: usual_gap(slices) for index, slices in known.items() if len(slices) > 1}
    longest = max(round(_LONGEST_REACH_VOXELS * min(spacing_mm) / spacing_mm[axis]), _LONGEST_REACH)
    for index, slices in known.items():
        reach = gaps.get(index, round(np.median(list(gaps.values()) or [_LONE_REACH])))
        yield Task(index, slices, min(reach, longest))


def _merge(masks: Masks, mended: Mapping[int, Mended], held: Mapping[int, list[int]]) -> Labels:
    """Give each voxel to the class that scores highest, if it lies inside its outline.

    No gap opens between two classes where the mask had none. A class that was not mended gives way
    only to one that was drawn over it.
    """
    start = masks.start
    labels, best_class, n_near = start.copy(), np.zeros_like(start), np.zeros_like(start)
    best = np.full(start.shape, -1, np.float16)
    for index, one in mended.items():
        labels[one.box][start[one.box] == index] = 0
        gives_way = np.zeros(IGNORE + 1, bool)
        drawn_over = start[held[index]][masks.given[held[index]] == index]
        gives_way[[0, *mended]] = gives_way[drawn_over] = True
        wins = (one.scores > best[one.box]) & gives_way[start[one.box]]
        best_class[one.box][wins], best[one.box][wins] = index, one.scores[wins]
        n_near[one.box] += one.scores > _BESIDE_OUTLINE
    is_taken = (best > 0) | ((n_near > 1) & (labels == 0) & (start != 0))
    return np.where(is_taken, best_class, labels)


def _restore(labels: Labels, given: Labels, held: Drawn) -> None:
    """In place: on its held slices, give each class exactly the voxels that it was given."""
    for index, planes in held.items():
        for axis, place in planes:
            found, wanted = (np.moveaxis(one, axis, 0)[place] for one in (labels, given))
            differs = (found == index) != (wanted == index)
            found[differs] = wanted[differs]

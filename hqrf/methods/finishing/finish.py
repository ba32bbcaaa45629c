"""Completing a mask from the voxels that were set and the slices that were confirmed."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import IGNORE, Floats, Labels, Spacing
from hqrf.core.classes import values_in
from hqrf.imaging.boxes import bounding_box, box_start, enclosing, shifted
from hqrf.methods.finishing.drawing import find_planes, is_speck, thinnest_axis
from hqrf.methods.finishing.evidence import (
    SET,
    Evidence,
    Parts,
    Plane,
    SlicePart,
    along,
    joined,
    main_axes,
)
from hqrf.methods.finishing.mending import MaskPair, Mended, Task, mend
from hqrf.methods.finishing.mirroring import mirror_skipped_limbs
from hqrf.methods.finishing.remaining import gains, total_error
from hqrf.methods.finishing.sources import usual_gap

_LONE_REACH = 3  # slices. A single drawn slice is often an end, and unlike the rest
# Outlines extend past the last drawn slice by at most the longer of these two distances.
_LONGEST_REACH, _LONGEST_REACH_VOXELS = 9, 30
_SCORE_STEPS = 2048  # whole numbers take half the memory of floats
_BESIDE_OUTLINE = -0.6  # the score two cells outside an outline


@dataclass(frozen=True)
class Completion:
    """The finished `labels`, and the slice that is most worth drawing next.

    `errors` has the likely error of a class's volume, as a share of it, if its confirmed slices
    allow that to be judged. `drawn` has the slices on which a class was wholly or partly drawn.
    """

    labels: Labels
    errors: Mapping[int, float]
    next_slice: Plane | None
    drawn: Mapping[int, frozenset[Plane]]


def complete(
    channels: Floats, spacing_mm: Spacing, masks: MaskPair, evidence: Evidence
) -> Completion:
    """Keep what the `evidence` knows of the given mask, and estimate the rest.

    Confirmed outlines are interpolated first. Where set voxels then differ from that estimate,
    the difference is carried to the slices around.
    """
    confirmed, labels = evidence.confirmed, masks.start.copy()
    edited = _edited_slices(masks.given, masks.start, evidence)
    passes: list[tuple[int, list[Mended]]] = []
    outlines, guessed = mirror_skipped_limbs(channels, masks.given, evidence)
    for axis in main_axes(confirmed):
        tasks = _tasks(outlines, joined(confirmed, guessed), edited, axis, spacing_mm)
        tasks = _with_earlier_reach(tasks, masks, evidence, axis)
        current = replace(masks, given=outlines, start=labels)
        labels, mended = _mend_along(axis, channels, current, tasks)
        passes.append((axis, mended))

    differing = _edited_slices(masks.given, labels, evidence)
    # On those slices, the person also saw the changes of earlier rounds, and left them.
    seen = np.where(masks.given != masks.start, masks.given, labels)
    for axis in main_axes(differing):
        kept = Evidence(evidence.marks, differing).impose(labels, seen)
        kept = evidence.impose(kept, masks.given)
        parts = joined(differing, {index: confirmed.get(index, frozenset()) for index in differing})
        tasks = _tasks(kept, parts, {}, axis, spacing_mm)
        tasks = [one for one in tasks if along(differing[one.index], axis)]
        labels, _ = _mend_along(axis, channels, MaskPair(kept, labels), tasks)
        labels = Evidence(evidence.marks, parts).impose(labels, kept)

    labels = evidence.impose(labels, masks.given)
    errors = _volume_errors(labels, passes, edited, values_in(masks.start))
    errors = {index: error for index, error in errors.items() if index not in guessed}
    drawn = _drawn_planes(masks, joined(confirmed, edited, differing))
    return Completion(labels, errors, _next_slice(labels, passes), drawn)


def _drawn_planes(masks: MaskPair, parts: Parts) -> dict[int, frozenset[Plane]]:
    """The slices of those parts in which the given or the starting mask has the class."""

    def has_class(index: int, part: SlicePart) -> bool:
        return bool(((masks.given[part.box] == index) | (masks.start[part.box] == index)).any())

    return {i: frozenset(p.plane for p in own if has_class(i, p)) for i, own in parts.items()}


def _edited_slices(given: Labels, estimate: Labels, evidence: Evidence) -> Parts:
    """The unconfirmed slices where a class's set voxels differ from the estimate, specks aside."""
    differs, found = (evidence.marks == SET) & (given != estimate), {}
    usual_axis = next(iter(main_axes(evidence.confirmed)), None)
    usual_axis = thinnest_axis(differs, 2) if usual_axis is None else usual_axis
    box = bounding_box(differs)
    owners = np.zeros(given.shape, np.uint8)  # the class that was painted or erased at each voxel
    owners[box] = np.where(given[box], given[box], estimate[box]) * differs[box]
    for index in filter(None, values_in(owners[box][differs[box]])):
        planes = find_planes((owners == index) & ~evidence.confirmed_voxels(index), usual_axis)
        meant = [plane for plane, drawn in planes.items() if not is_speck(drawn)]
        found[index] = frozenset(SlicePart.whole(plane, given.shape) for plane in meant)
    return joined(found)


def _tasks(
    given: Labels, confirmed: Parts, edited: Parts, axis: int, spacing_mm: Spacing
) -> list[Task]:
    """One task for each class, or for each of its limbs if they are confirmed on other slices."""
    found = []
    for index, own in confirmed.items():
        parts = [part for part in own if part.axis == axis]
        drawn = [*parts, *(part for part in edited.get(index, ()) if part.axis == axis)]
        present = [part.place for part in drawn if (given[part.box] == index).any()]
        for rows, slices in _limbs(parts):
            found.append(Task(index, slices, _LONE_REACH, rows, present))
    gaps = [usual_gap(one.slices) for one in found if len(one.slices) > 1]
    lone = round(np.median(gaps or [_LONE_REACH]))
    longest = max(round(_LONGEST_REACH_VOXELS * min(spacing_mm) / spacing_mm[axis]), _LONGEST_REACH)
    return [
        replace(one, reach=min(usual_gap(one.slices) if len(one.slices) > 1 else lone, longest))
        for one in found
    ]


def _with_earlier_reach(
    tasks: Sequence[Task], masks: MaskPair, evidence: Evidence, axis: int
) -> list[Task]:
    """Without a model, confirming a slice between two others must not shorten the estimate."""
    modelled = values_in(masks.start)
    if all(one.index in modelled for one in tasks):
        return list(tasks)
    boxes = ndimage.find_objects(np.where(evidence.marks, np.uint8(0), masks.given), IGNORE)

    def overhang(task: Task) -> int:
        if task.index in modelled or not (box := boxes[task.index - 1]):
            return 0
        return int(max(task.slices[0] - box[axis].start + 1, box[axis].stop - task.slices[-1]))

    return [replace(one, reach=max(one.reach, overhang(one))) for one in tasks]


def _limbs(parts: Sequence[SlicePart]) -> Iterator[tuple[slice, list[int]]]:
    """The ranges from left to right that are confirmed on the same slices, with those slices."""
    stretches: list[tuple[slice, list[int]]] = []
    for start, stop in pairwise(sorted({end for one in parts for end in (one.start, one.stop)})):
        places = sorted({one.place for one in parts if one.start <= start and stop <= one.stop})
        if stretches and stretches[-1][1] == places:
            start = stretches.pop()[0].start
        stretches.append((slice(start, stop), places))
    for rows, places in stretches:
        if places:
            yield (rows if parts[0].axis else slice(0, None)), places


def _mend_along(
    axis: int, channels: Floats, masks: MaskPair, tasks: Sequence[Task]
) -> tuple[Labels, list[Mended]]:
    given, start = (np.moveaxis(one, axis, 0).copy() for one in (masks.given, masks.start))
    turned = replace(masks, given=given, start=start)
    mended = mend(np.moveaxis(channels, axis + 1, 1), turned, tasks)
    return np.ascontiguousarray(np.moveaxis(_merge(turned, mended), 0, axis)), mended


def _merge(masks: MaskPair, mended: Sequence[Mended]) -> Labels:
    """Give each voxel to the class that scores highest, if it lies inside its outline.

    No gap opens between two classes where the mask had none. A class that was not estimated loses
    voxels only to a class that was drawn over it.
    """
    merged, region = masks.start.copy(), enclosing(one.box for one in mended)
    start, labels = masks.start[region], merged[region]
    best_class, n_near = np.zeros((2, *start.shape), np.uint8)
    best = np.full(start.shape, -_SCORE_STEPS, np.int16)
    for one in mended:
        index, slices, box = one.task.index, [*one.task.slices], shifted(one.box, box_start(region))
        labels[box][start[box] == index] = 0
        gives_way = np.zeros(IGNORE + 1, bool)
        gives_way[[0, *(other.task.index for other in mended)]] = True
        gives_way[masks.start[slices][masks.given[slices] == index]] = True
        scores = np.ceil(one.scores * _SCORE_STEPS).astype(np.int16)
        wins = (scores > best[box]) & gives_way[start[box]]
        best_class[box][wins], best[box][wins] = index, scores[wins]
        n_near[box] += one.scores > _BESIDE_OUTLINE
    is_taken = (best > 0) | ((n_near > 1) & (labels == 0) & (start != 0))
    labels[is_taken] = best_class[is_taken]
    return merged


def _volume_errors(
    labels: Labels,
    passes: Sequence[tuple[int, list[Mended]]],
    edited: Parts,
    modelled: Collection[int],
) -> dict[int, float]:
    """The likely error of volume of each class, if it can be judged in every limb that has it."""
    errors: dict[int, float] = {}
    for axis, mended in passes:
        for index in {one.task.index for one in mended} - errors.keys():
            own = [one for one in mended if one.task.index == index]
            voxels = np.moveaxis(labels == index, axis, 0)
            partial, has_model = edited.get(index, ()), index in modelled
            judged = [one.task.rows for one in own if _can_judge(one.task, partial, has_model)]
            volume = np.count_nonzero(voxels)
            if volume and volume == sum(np.count_nonzero(voxels[:, rows]) for rows in judged):
                error = sum(total_error(one.errors, one.task.slices) for one in own)
                errors[index] = min(float(error / volume), 1.0)
    return dict(sorted(errors.items()))


def _can_judge(task: Task, edited: Collection[SlicePart], has_model: bool) -> bool:
    """Whether two or more slices are confirmed, outnumber the partial ones, and show the class.

    Without a model two must show it, as a single outline does not give a structure's length.
    """
    n_outlines = len({*task.slices} & {*task.present})
    return len(task.slices) > max(len(edited), 1) and n_outlines >= (1 if has_model else 2)


def _next_slice(labels: Labels, passes: Sequence[tuple[int, list[Mended]]]) -> Plane | None:
    """The slice, along the main axis, that would lower the classes' errors most."""
    if not passes:
        return None
    axis, mended = passes[0]
    volumes = np.bincount(labels[labels != 0], minlength=IGNORE)
    worth = np.zeros(labels.shape[axis])
    for one in mended:
        volume = max(volumes[one.task.index], one.errors.sum(), 1)
        worth += gains(one.errors, one.task.slices) / volume
    return Plane(axis, int(worth.argmax())) if worth.any() else None

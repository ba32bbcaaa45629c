"""Interpolating the classes drawn along one axis. Volumes are ``[slice, row, column]``."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hqrf.core.arrays import Array, Box, Floats, Labels, Mask
from hqrf.core.parallel import share
from hqrf.imaging.boxes import bounding_box, box_shape, enclosing, grow, overlap
from hqrf.imaging.filters import interpolate
from hqrf.methods.finishing.appearance import learned_change
from hqrf.methods.finishing.carrying import carry
from hqrf.methods.finishing.remaining import slice_errors
from hqrf.methods.finishing.sources import Sources, find_sources, with_models_ends
from hqrf.methods.finishing.stack import Stack
from hqrf.methods.finishing.structure import DrawnStructure, to_scores

_WORKING_SIDE = 170  # cells. A wider region is worked on in cells of several voxels
_MARGIN_CELLS = 16
_NO_CHANGE = 0.05  # of a score: an eighth of a cell
_RETURN_SLICES = 2  # the distance from a drawn slice at which a better model has full weight
_LARGEST_SHIFT = 0.6  # the most that is added to all scores to reach an area


@dataclass(frozen=True)
class Task:
    """A class to interpolate within some `rows`, from its drawn `slices` in ascending order.

    Changes extend `reach` slices past the outermost. `present` has the drawn slices that show the
    class, in any limb.
    """

    index: int
    slices: Sequence[int]
    reach: int
    rows: slice
    present: Sequence[int]

    def voxels(self, labels: Labels) -> Mask:
        found = np.zeros(labels.shape, bool)
        found[:, self.rows] = labels[:, self.rows] == self.index
        return found

    def areas(self, labels: Labels) -> Array:
        """The class's voxels in each slice."""
        return np.array([np.count_nonzero(one[self.rows] == self.index) for one in labels])


@dataclass(frozen=True)
class Mended:
    """The `scores` of a class's voxels within a `box`, and each slice's likely error in voxels."""

    task: Task
    box: Box
    scores: Floats
    errors: Array


@dataclass(frozen=True)
class MaskPair:
    """The mask that a person has `given`, and the one that they had at the `start`.

    If the start is not known, the given mask stands in for it.
    """

    given: Labels
    start: Labels
    start_is_known: bool = True


def mend(channels: Floats, masks: MaskPair, tasks: Sequence[Task]) -> list[Mended]:
    """Estimate each task's class, unless it is absent from its drawn slices in both masks."""
    plans = [plan for task in tasks if (plan := _Plan.of(masks, task))]
    if not plans:
        return []
    shape, around = masks.given.shape, enclosing(plan.box for plan in plans)
    cell = max(round(math.sqrt(math.prod(box_shape(around)[1:])) / _WORKING_SIDE), 1)
    margin = (0, _MARGIN_CELLS * cell, _MARGIN_CELLS * cell)
    region = (slice(0, shape[0]), *grow(around, margin, shape)[1:])
    routes = [(one, to) for plan in plans for to, own in plan.sources.items() for one in own.slices]
    stack = Stack.of(channels[:, *region], cell, routes)

    def mend_class(plan: _Plan) -> Mended:
        box, cells = _whole_cells(grow(plan.box, margin, shape), region, cell)
        return _mend_class(stack, masks, plan, box, cells)

    return list(share(mend_class, plans))


@dataclass(frozen=True)
class _Plan:
    """The `sources` of the slices in which a class may change, and its `box` there.

    `areas` are its voxels in each slice at the start.
    """

    task: Task
    box: Box
    sources: Mapping[int, Sources]
    areas: Array

    @property
    def has_model(self) -> bool:
        return bool(self.areas.any())

    @classmethod
    def of(cls, masks: MaskPair, task: Task) -> Self | None:
        before, given = task.areas(masks.start), task.areas(masks.given)
        filled = {index for index in task.slices if before[index] or given[index]}
        if not filled:
            return None
        found = find_sources(
            [*task.slices],
            len(before),
            task.reach,
            bridge_all=not before.any(),
            present=task.present,
        )
        sources = {
            index: with_models_ends(own, index, task.reach, before, given)
            for index, own in found.items()
            if filled & {index, *own.slices}
        }
        slices = [*filled, *sources, *(one for own in sources.values() for one in own.slices)]
        span = slice(min(slices), max(slices) + 1)
        boxes = (
            bounding_box(task.voxels(one)) for one in (masks.start[span], masks.given[[*filled]])
        )
        return cls(task, (span, *enclosing(boxes)[1:]), sources, before)


def _whole_cells(box: Box, region: Box, cell: int) -> tuple[Box, Box]:
    """The cells of a `region` that cover a `box`: as voxels of the scan, and as cells."""
    voxels, cells = [box[0]], [box[0]]
    for side, outer in zip(box[1:], region[1:], strict=True):
        first, stop = (side.start - outer.start) // cell, -((outer.start - side.stop) // cell)
        voxels.append(slice(outer.start + first * cell, min(outer.start + stop * cell, outer.stop)))
        cells.append(slice(first, stop))
    return tuple(voxels), tuple(cells)


def _mend_class(stack: Stack, masks: MaskPair, plan: _Plan, box: Box, cells: Box) -> Mended:
    structure = _structure(masks, plan, box, cells, stack.cell)
    estimate = carry(stack, structure)
    scores = estimate.scores + learned_change(stack, structure, estimate.scores)
    undrawn, own_error = structure.undrawn, 1 - structure.dice(estimate.scores)
    # Blending thin outlines that do not quite overlap shrinks them, and the trees shrink them
    # further. So the worse the drawn slices predict each other, the more the area is pulled towards
    # the mean area of the outlines.
    weight = min(2 * own_error, 1) * structure.correction_weight
    scores[undrawn] += _shift_to_area(scores[undrawn], estimate.areas[undrawn].sum(), weight)
    # With distance from the drawn slices, blend back towards the model's mask if it was more
    # accurate on them than interpolation, or if its outline changes too fast to interpolate.
    for index in undrawn:
        error = max(own_error, estimate.misses[index] - structure.models_error)
        advantage = min((0.01 + structure.models_error) / (0.01 + error), 1)
        distance = min(abs(index - one) for one in structure.sources[index].slices)
        kept = 1 - advantage ** (distance / min(plan.task.reach / 2, _RETURN_SLICES))
        scores[index] += kept * (structure.before[index] - scores[index])

    was_inside = plan.task.voxels(masks.start[box[0]])[:, *box[1:]]
    errors = slice_errors(structure, estimate, scores, plan.areas / stack.cell**2)
    for index, drawn in structure.drawn.items():
        scores[index] = drawn
    fine = _in_voxels(scores, box, stack.cell)
    # Where the outline has not moved, keep its voxels, which are finer than the cells.
    is_same = _in_voxels(np.abs(scores - structure.before), box, stack.cell) < _NO_CHANGE
    fine = np.where(is_same, np.where(was_inside, np.maximum(fine, _NO_CHANGE), -1), fine)
    rows = overlap(box[1:2], (slice(*plan.task.rows.indices(masks.start.shape[1])),))[0]
    fine = fine[:, rows.start - box[1].start : rows.stop - box[1].start]
    return Mended(plan.task, (box[0], rows, box[2]), fine, errors * stack.cell**2)


def _structure(masks: MaskPair, plan: _Plan, box: Box, cells: Box, cell: int) -> DrawnStructure:
    given, start = (
        plan.task.voxels(one[box[0]])[:, *box[1:]] for one in (masks.given, masks.start)
    )
    first = box[0].start
    places = [one - first for one in plan.task.slices if first <= one < box[0].stop]
    drawn = dict(zip(places, to_scores(given[places], cell), strict=True))
    before = to_scores(start, cell)
    if not masks.start_is_known:  # estimate a drawn slice's start from its neighbours
        for place in places:
            if near := list({place - 1, place + 1}.intersection(range(len(before))) - {*places}):
                before[place] = before[near].mean(axis=0)
    sources = {
        target - first: replace(own, slices=tuple(one - first for one in own.slices))
        for target, own in plan.sources.items()
    }
    return DrawnStructure(cells, drawn, before, plan.has_model, sources)


def _shift_to_area(scores: Floats, expected: float, weight: float) -> float:
    """The shift of all scores that moves their area by the share `weight` towards `expected`."""
    count = round(weight * expected + (1 - weight) * np.count_nonzero(scores > 0))
    ranked = np.sort(scores[scores > -_LARGEST_SHIFT])[::-1]
    if not weight or count <= 0:
        return 0.0
    if count >= ranked.size:
        return _LARGEST_SHIFT
    return max(-float(ranked[count - 1] + ranked[count]) / 2, -_LARGEST_SHIFT)


def _in_voxels(cells: Floats, box: Box, cell: int) -> Floats:
    n_slices, *sides = box_shape(box)
    centres = ((np.arange(size) + 0.5) / cell - 0.5 for size in sides)
    return interpolate(cells, [np.arange(n_slices), *centres])

"""Spread a stroke over the wrong part of a mask that it runs through."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import Array, Box, Floats, Labels, Mask, Spacing
from hqrf.imaging.boxes import bounding_box, box_start, grow
from hqrf.imaging.filters import blur
from hqrf.methods.strokes.maps import channel_scales, distance
from hqrf.methods.strokes.shipped import log_odds, shipped_boosters
from hqrf.methods.strokes.stroke_features import N_FEATURES, Surroundings

_THICK = 1.5  # a voxel that is this much longer than wide makes its slices the working plane
_LEAST_REACH, _MOST_REACH = 16, 64  # pixels from the stroke
_MOST_SLICES = 8  # on each side of the stroke
_GROWTH = 10  # pixels by which a region may grow from one estimate to the next
_FEWEST_PIXELS = 4  # of a change that is carried on to the next slice
_SUREST = 3  # log-odds; more would let one pixel outweigh its neighbours in the smoothing
_CORNERS = np.ones((3, 3), bool)


class Stage(IntEnum):
    """Each stage has trees of its own."""

    FIRST = 0
    REFINED = 1
    NEXT_SLICE = 2


class PixelCandidates(NamedTuple):
    """The features of the `wanted` pixels of a slice, at `place` in the scan's stack of slices."""

    stage: Stage
    table: Floats
    wanted: Mask
    place: tuple[int, slice, slice]


PixelScorer = Callable[[PixelCandidates], Floats]
"""Gives the log-odds that each wanted pixel has the stroke's class. Training passes its own."""


def _shipped_trees(candidates: PixelCandidates) -> Floats:
    boosters = shipped_boosters("strokes", (N_FEATURES,) * len(Stage))
    return log_odds(boosters[candidates.stage], candidates.table)


def spread_stroke(
    channels: Array,
    spacing_mm: Spacing,
    labels: Labels,
    stroke: Mask,
    index: int,
    fixed: Mask,
    classify: PixelScorer = _shipped_trees,
) -> Labels:
    """A copy of the labels in which the stroke, and the region that it marks, have class `index`.

    Class 0 erases. The stroke's own voxels always take its class; other `fixed` voxels never
    change. Where the stroke runs over its own class, it marks no error and does not spread.
    """
    corrected = labels.copy()
    _Spreader(channels, spacing_mm, corrected, fixed, classify).apply(stroke, index)
    return corrected


def spread_edits(
    channels: Array, spacing_mm: Spacing, before: Labels, edited: Labels, fixed: Mask | None = None
) -> Labels:
    """Take every voxel that differs from `before` as part of a stroke, and spread each stroke.

    Those voxels keep their edited class, and so do the `fixed` ones. Long strokes go first.
    """
    differs = edited != before
    labels, strokes = edited.copy(), []
    spreader = _Spreader(
        channels, spacing_mm, labels, differs if fixed is None else differs | fixed
    )
    for index in np.unique(edited[differs]).tolist():
        pieces, _ = ndimage.label(differs & (edited == index), np.ones((3, 3, 3)))
        for number, box in enumerate(ndimage.find_objects(pieces), 1):
            strokes.append((index, box, pieces[box] == number))
    for index, box, piece in sorted(strokes, key=lambda one: -np.count_nonzero(one[2])):
        stroke = np.zeros(labels.shape, bool)
        stroke[box] = piece
        labels[box][piece] = before[box][piece]  # the error that the stroke marks
        spreader.apply(stroke, index)
    return labels


def working_axis(stroke: Mask, spacing_mm: Spacing) -> int:
    """The axis across thick slices; among thin ones, that along which the stroke is flattest.

    A stroke that crosses thick slices is thus taken as a short stroke on each of them.
    """
    if max(spacing_mm) >= _THICK * sorted(spacing_mm)[1]:
        return int(np.argmax(spacing_mm))
    return min((2, 1, 0), key=lambda axis: np.unique(np.nonzero(stroke)[axis]).size)


@dataclass(frozen=True)
class _Spreader:
    """Changes `labels` in place."""

    channels: Array
    spacing_mm: Spacing
    labels: Labels
    fixed: Mask
    classify: PixelScorer = _shipped_trees

    def apply(self, stroke: Mask, index: int) -> None:
        box = bounding_box(stroke)
        wrong = stroke[box] & (self.labels[box] != index)
        axis = working_axis(wrong, self.spacing_mm)
        start = np.array(box_start(box))
        slices = np.unique(np.nonzero(wrong)[axis])
        for number in slices.tolist():
            pixels = np.argwhere(wrong.take(number, axis)) + np.delete(start, axis)
            ways = [step for step in (-1, 1) if number + step not in slices]
            self._spread(axis, number + int(start[axis]), pixels, index, ways)
        self.labels[box][wrong] = index

    def _spread(self, axis: int, own: int, pixels: Array, index: int, ways: list[int]) -> None:
        """Correct the slice `own` around these pixels, and then the next slices each way."""
        labels, fixed = np.moveaxis(self.labels, axis, 0), np.moveaxis(self.fixed, axis, 0)
        channels = np.moveaxis(self.channels, axis + 1, 1)
        stroke = np.zeros(labels.shape[1:], bool)
        stroke[*pixels.T] = True
        reach = _reach(labels[own], stroke)
        box = _around(own, pixels, reach, labels.shape)
        around = Surroundings(
            channels[:, *box],
            channel_scales(channels[:, own]),
            labels[box].copy(),
            fixed[box],
            self.spacing_mm[axis] / min(self.spacing_mm),
            own - box[0].start,
            stroke[box[1:]].copy(),
            index,
        )

        def estimate(stage: Stage, number: int, source: int, region: Mask) -> Mask:
            is_class = around.labels[number] == index
            wanted = ~is_class & ~around.fixed[number] & (around.apart < reach)
            if stage != Stage.FIRST:
                wanted &= distance(region) < _GROWTH
            scores = np.where(is_class, np.float32(1), np.float32(-_SUREST))
            if wanted.any():
                table = around.table(number, source, region, wanted)
                place = (box[0].start + number, box[1], box[2])
                scores[wanted] = self.classify(PixelCandidates(stage, table, wanted, place)).clip(
                    -_SUREST, _SUREST
                )
            found = wanted & (blur(scores, 0.7) > 0)
            return _touching(found | around.stroke if number == source else found, region)

        region = estimate(Stage.FIRST, around.own, around.own, around.stroke)
        on_own = estimate(Stage.REFINED, around.own, around.own, region)
        labels[box][around.own][on_own] = index
        for step in ways:
            region = on_own
            for number in range(around.own + step, len(around.labels) if step > 0 else -1, step):
                region = estimate(Stage.NEXT_SLICE, number, number - step, region)
                if np.count_nonzero(region) < _FEWEST_PIXELS:
                    break
                labels[box][number][region] = index


def _reach(labels: Labels, stroke: Mask) -> int:
    """How far a stroke may spread: further if it is long, or deep inside the wrong label."""
    box = bounding_box(stroke[..., None], _MOST_REACH // 3)[:2]
    labels, stroke = labels[box], stroke[box]
    depth = distance(labels != np.bincount(labels[stroke]).argmax())[stroke].mean()
    return int(min(_LEAST_REACH + 2.5 * depth + 0.1 * np.count_nonzero(stroke), _MOST_REACH))


def _around(own: int, pixels: Array, reach: int, shape: tuple[int, ...]) -> Box:
    sides = map(slice, pixels.min(axis=0).tolist(), (pixels.max(axis=0) + 1).tolist())
    return grow((slice(own, own + 1), *sides), (_MOST_SLICES, reach, reach), shape)


def _touching(found: Mask, region: Mask) -> Mask:
    """The connected pieces of `found` that overlap the region."""
    pieces, count = ndimage.label(found, _CORNERS)
    is_kept = np.zeros(count + 1, bool)
    is_kept[pieces[region & found]] = True
    return np.asarray(is_kept[pieces])

"""Label whole slices from scribbles, with no model of the anatomy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import IGNORE, Array, Box, Floats, Labels, Mask, Spacing
from hqrf.forest.boosting import sigmoid
from hqrf.imaging.boxes import bounding_box
from hqrf.imaging.filters import blur, resize
from hqrf.imaging.regions import joined_to_edge
from hqrf.methods.strokes.maps import channel_scales, distance, edge_steps, geodesic
from hqrf.methods.strokes.recognising import scribbled_slices
from hqrf.methods.strokes.scribble_features import N_FEATURES, Features, ScribbledSlice
from hqrf.methods.strokes.shipped import CERTAIN, log_odds, shipped_boosters

_MOST_PIXELS = 320  # along a slice; a larger one is reduced
_AIR = 0.1  # of the signal of bright tissue
_MARGIN = 14  # pixels around a first, rough estimate
_USUAL_COMPACTNESS = 0.1  # mean depth over the root of the area: 0.19 for a disc, 0.06 for a wall
_FAVOUR = (0.9, 2.2)  # the least and greatest factor of a structure's odds


@dataclass(frozen=True)
class Scribbled:
    """The `labels` of the scribbled `slices`, which are listed by axis; the others hold 0."""

    labels: Labels
    slices: Mapping[int, list[int]]


class ClassCandidates(NamedTuple):
    """The features of the `wanted` cases ``[class, row, column]`` of one slice."""

    stage: int
    table: Floats
    wanted: Mask
    classes: Labels
    place: tuple[int, slice, slice]


ClassScorer = Callable[[ClassCandidates], Floats | None]
"""Gives the log-odds of each wanted case. Training gives `None` at a stage without trees."""


def _shipped_trees(candidates: ClassCandidates) -> Floats:
    return log_odds(shipped_boosters("scribbles", N_FEATURES)[candidates.stage], candidates.table)


def label_scribbles(
    channels: Array, spacing_mm: Spacing, scribbles: Labels, classify: ClassScorer = _shipped_trees
) -> Scribbled:
    """Give a class to every voxel of the slices that hold scribbles.

    In `scribbles`, `IGNORE` is untouched and 0 is the background. Scribbled voxels keep their
    class. A slice gets only the classes that were scribbled on it. Air is background, whether or
    not it was marked.
    """
    slices = scribbled_slices(scribbles, spacing_mm)
    labels = np.zeros_like(scribbles)
    for axis, numbers in reversed(slices.items()):  # the main axis decides where slices cross
        marks = np.moveaxis(scribbles, axis, 0)
        numbers = [n for n in numbers if ((marks[n] != 0) & (marks[n] != IGNORE)).any()]
        if not numbers:
            continue
        images = np.moveaxis(channels, axis + 1, 1)[:, numbers]
        found = _label_slices(images, np.delete(spacing_mm, axis), marks[numbers], classify)
        np.moveaxis(labels, axis, 0)[numbers] = found
    return Scribbled(np.where(scribbles != IGNORE, scribbles, labels), slices)


def _label_slices(
    channels: Array, pixel_mm: Array, scribbles: Labels, classify: ClassScorer
) -> Labels:
    """The class of each pixel ``[slice, row, column]``."""
    extent_mm = pixel_mm * scribbles.shape[1:]
    cell_mm = max(pixel_mm.min(), extent_mm.max() / _MOST_PIXELS)
    shape = (len(scribbles), *np.rint(extent_mm / cell_mm).clip(1).astype(int).tolist())
    scaled = channels * channel_scales(channels)[..., None]
    images = blur(np.stack([resize(channel, shape) for channel in scaled], axis=1), 0.5)
    marks = _resized_scribbles(scribbles, shape)
    air = _air(images, marks)
    box = _extent(images, marks, air)
    outside = (air[box] | _far_rim(marks[box])) & (marks[box] == IGNORE)
    parts = zip(images[:, :, *box[1:]], marks[box], outside, strict=True)
    slices = [ScribbledSlice(*part) for part in parts]

    labels = np.zeros_like(scribbles)
    for number, chances in enumerate(_estimate(slices, box, classify)):
        whole = np.zeros((len(chances), *shape[1:]), np.float32)
        whole[1:, *box[1:]] = _favour_compact(chances)[1:] * ~air[box][number]
        whole[0] = 1 - whole.sum(axis=0)
        whole = resize(whole, (len(whole), *scribbles.shape[1:]))
        labels[number] = slices[number].classes[whole.argmax(axis=0)]
    return labels


def _estimate(slices: list[ScribbledSlice], box: Box, classify: ClassScorer) -> list[Floats]:
    """The probabilities of each slice's classes. Each stage reads those of the stage before."""
    features, chances = Features(slices), list[Floats]()
    for stage in range(len(N_FEATURES)):
        found = []
        for number, (table, wanted, leads) in enumerate(features.tables(chances)):
            own = slices[number]
            odds = classify(
                ClassCandidates(stage, table, wanted, own.classes, (number, box[1], box[2]))
            )
            if odds is None:
                continue
            scores = np.where(leads, CERTAIN, -CERTAIN).astype(np.float32)
            scores[wanted] = odds.clip(-CERTAIN, CERTAIN)
            shares = np.where(own.scribbles == IGNORE, sigmoid(blur(scores, 0.6)), own.seeds)
            found.append(shares / shares.sum(axis=0))
        if not found:
            break
        chances = found
    return chances


def _favour_compact(chances: Floats) -> Floats:
    """Raise the odds of round structures, which people outline more widely than the trees do."""
    leaders, weighted = chances.argmax(axis=0), chances.copy()
    for number in np.unique(leaders[leaders > 0]):
        region = leaders == number
        areas = np.bincount(ndimage.label(region, np.ones((3, 3)))[0][region])
        compactness = distance(~region).sum() / (areas**1.5).sum()
        weighted[number] *= np.clip((compactness / _USUAL_COMPACTNESS) ** 1.5, *_FAVOUR)
    return blur(weighted / weighted.sum(axis=0), 0.8)


def _resized_scribbles(scribbles: Labels, shape: tuple[int, ...]) -> Labels:
    """Scribbles on another grid, where no thin stroke is lost."""
    ratios = np.divide(scribbles.shape, shape)
    nearest = (((np.arange(n) + 0.5) * r).astype(int) for n, r in zip(shape, ratios, strict=True))
    resized = scribbles[np.ix_(*nearest)]
    places = np.argwhere(scribbles != IGNORE)
    places = places[np.argsort(scribbles[*places.T] > 0, kind="stable")]  # classes overwrite 0
    resized[*((places + 0.5) / ratios).astype(int).T] = scribbles[*places.T]
    return np.asarray(resized, np.uint8)


def _air(images: Floats, scribbles: Labels) -> Mask:
    """Pixels that are darker than every class, and joined to the edge of their slice."""
    signal = blur(np.abs(images).max(axis=1), 1)
    classes = np.setdiff1d(scribbles, [0, IGNORE])
    darkest = min((np.median(signal[scribbles == index]) for index in classes), default=1)
    is_dark = signal < min(_AIR, 0.35 * darkest)
    return np.array([joined_to_edge(own) for own in is_dark])


def _far_rim(scribbles: Labels) -> Mask:
    """The pixels on the edge of each slice, except near the strokes of a structure."""
    rim = np.array([distance((own != 0) & (own != IGNORE)) > 10 for own in scribbles])
    rim[:, 1:-1, 1:-1] = False
    return rim


def _extent(images: Floats, scribbles: Labels, air: Mask) -> Box:
    """A box around the pixels that are nearer to a structure's strokes than to the background."""
    inside = np.zeros(scribbles.shape, bool)
    outside = air | _far_rim(scribbles) | (scribbles == 0)
    for number, (image, own) in enumerate(zip(images, scribbles, strict=True)):
        steps, strokes = edge_steps(image, 60), (own != 0) & (own != IGNORE)
        inside[number] = geodesic(strokes, steps) <= geodesic(outside[number], steps)
    return bounding_box(inside, (len(inside), _MARGIN, _MARGIN))

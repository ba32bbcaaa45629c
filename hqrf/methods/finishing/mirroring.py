"""Outlines for a limb that was skipped on a slice, from the other limb's mirror image."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import Floats, Labels
from hqrf.imaging.boxes import bounding_box
from hqrf.imaging.flow import warp
from hqrf.methods.finishing.drawing import BARE_LIMB
from hqrf.methods.finishing.evidence import Evidence, Parts, Plane, SlicePart, along, joined
from hqrf.methods.finishing.stack import Stack
from hqrf.methods.finishing.structure import to_scores

_MARGIN_VOXELS = 24
_FEWEST_CLASSES = 2  # a single structure may well end sooner in one limb than in the other


def mirror_skipped_limbs(
    channels: Floats, given: Labels, evidence: Evidence
) -> tuple[Labels, Parts]:
    """The mask with each skipped limb filled in, and the parts of slices that were filled."""
    labels, guessed = given.copy(), []
    for (skipped, paired), classes in _skipped_limbs(given, evidence).items():
        rows, axis = slice(skipped.start, skipped.stop), skipped.axis
        shift = _mirror_shift(np.moveaxis(given, axis, 0)[paired], classes, rows)
        image = np.moveaxis(channels, axis + 1, 0)[skipped.place]
        drawn = np.moveaxis(given, axis, 0)[skipped.place]
        found = _mirrored(image, drawn, classes, shift, rows)
        own, marks = (one[skipped.box].squeeze(axis) for one in (labels, evidence.marks))
        is_free = (marks == 0) & np.isin(own, [0, *classes])
        own[is_free] = found[is_free]
        guessed.append(dict.fromkeys(classes, frozenset([skipped])))
    return labels, joined(*guessed)


def _skipped_limbs(given: Labels, evidence: Evidence) -> dict[tuple[SlicePart, int], list[int]]:
    """Each side of a slice on which only the other limb is confirmed, and that limb's classes.

    Each key also has the index of the nearest slice on which both limbs are confirmed.
    """
    sides: dict[tuple[Plane, bool], list[tuple[int, SlicePart, int]]] = defaultdict(list)
    for index, own in evidence.confirmed.items():
        halves = {part for part in own if part.axis and part.stop - part.start < len(given)}
        halves = {part for part in halves if (given[part.box] == index).any()}
        paired = {part for part in halves if _other_side(part, len(given)) in halves}
        for part in sorted(halves - paired):
            if places := along(paired, part.axis):
                nearest = min(places, key=lambda place: abs(place - part.place))
                other = _other_side(part, len(given))
                sides[part.plane, part.start > 0].append((index, other, nearest))
    return {
        drawn[0][1:]: [index for index, _, _ in drawn]
        for drawn in sides.values()
        if len(drawn) >= _FEWEST_CLASSES and _is_bare(drawn[0][1], given, evidence)
    }


def _is_bare(side: SlicePart, given: Labels, evidence: Evidence) -> bool:
    """Whether almost none of a slice's confirmed outlines lie on this side of it."""
    confirmed = np.zeros(len(given), int)
    for index, own in evidence.confirmed.items():
        for part in (part for part in own if part.plane == side.plane):
            confirmed[part.start : part.stop] += (given[part.box] == index).sum(axis=(1, 2))
    return bool(confirmed[side.start : side.stop].sum() < BARE_LIMB * confirmed.sum())


def _other_side(part: SlicePart, width: int) -> SlicePart:
    start, stop = (0, part.start) if part.start else (part.stop, width)
    return part._replace(start=start, stop=stop)


def _mirror_shift(labels: Labels, classes: Sequence[int], rows: slice) -> tuple[int, int]:
    """The shift that moves the other limb, once the slice is flipped, onto the one in `rows`."""
    own, other = np.zeros(labels.shape, bool), np.isin(labels, classes)
    own[rows], other[rows] = other[rows], False
    step = np.subtract(ndimage.center_of_mass(own), ndimage.center_of_mass(other[::-1]))
    return round(step[0]), round(step[1])


def _mirrored(
    image: Floats, labels: Labels, classes: Sequence[int], shift: tuple[int, int], rows: slice
) -> Labels:
    """The labels in these `rows` of a slice, carried there by flow from its mirror image."""
    flipped = np.roll(labels[::-1], shift, (0, 1))[None, rows]
    pair = np.stack([np.roll(image[:, ::-1], shift, (1, 2)), image], axis=1)[:, :, rows]
    found, box = np.zeros_like(flipped), bounding_box(np.isin(flipped, classes), _MARGIN_VOXELS)
    if found[box].size:
        flow = Stack.of(pair[:, :, *box[1:]], 1, [(0, 1)]).matches[0, 1].flow
        scores = warp(to_scores(flipped[box] == np.reshape(classes, (-1, 1, 1)), 1), flow)
        found[box] = np.take(classes, scores.argmax(axis=0)) * (scores.max(axis=0) > 0)
    return np.asarray(found[0])

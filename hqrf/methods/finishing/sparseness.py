"""Telling a whole mask from outlines on some slices, and outlines from strokes."""

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import IGNORE, Array, Floats, Labels, Mask
from hqrf.imaging.boxes import bounding_box
from hqrf.imaging.regions import class_boxes, count_pairs
from hqrf.imaging.reslicing import Reslicing
from hqrf.methods.finishing.drawing import filled, is_speck, patched, thinnest_axis
from hqrf.methods.strokes.recognising import count_contacts, holds_strokes

_APART = 0.6  # the least share of the drawn slices that stand alone or in pairs
_FEWEST_CLEARED = 3  # slices of a class. Fewer were erased as mistakes, and not to be drawn again
_CLEARED = 0.25  # the least share of a mask that is erased when it is drawn anew
_WIDEST_STROKE, _STROKE_SHARE = 9, 0.05  # in voxels, and as a share of a slice's width
_WIDEST_DAB = 14  # voxels of a large brush, where strokes were asked for
_TOUCHING = 0.05  # of the drawn voxels
_IN_STROKES = 0.9  # of the drawn voxels
_ON_AN_EDGE = 1.1  # the least ratio of the gradient on true outlines to that further out


def is_sparse(labels: Labels) -> bool:
    """Whether a mask, or else most of its classes, was drawn on separate slices."""
    labels = np.where(labels == IGNORE, 0, labels)
    if _count_layers(labels != 0) > 0:
        return True
    boxes = enumerate(class_boxes(int(labels.max()) + 1, labels), start=1)
    counts = [_count_layers(labels[box] == index) for index, box in boxes if labels[box].size]
    return 2 * sum(count > 1 for count in counts) > len(counts)


def unfinished_classes(labels: Labels, affine: Array, *, singly: bool) -> list[int]:
    """The classes that are outlined on several separate slices, with nothing in between.

    `affine` places the mask, so that the patient's planes are found in a tilted scan. Unless
    `singly` is set, most classes must be drawn that way, since intervertebral discs also look like
    separate slices.
    """
    labels = np.where(labels == IGNORE, 0, labels)
    boxes = enumerate(class_boxes(int(labels.max()) + 1, labels), start=1)
    voxels = ((index, labels[box] == index) for index, box in boxes)
    counts = {index: _count_layers(own) for index, own in voxels if _hangs_together(own)}
    tilted = Reslicing.find(labels != 0, affine)
    if (tilted and len(tilted.drawn) > 2) or (
        max(counts.values(), default=0) > 1 and is_sparse(labels)
    ):
        return list(counts)
    return [index for index, count in counts.items() if singly and count > 2]


def _hangs_together(voxels: Mask) -> bool:
    """Whether most voxels have a neighbour, as in a drawing and unlike scattered noise."""
    return 2 * sum(count_pairs(voxels, axis) for axis in range(3)) > int(np.count_nonzero(voxels))


def redrawn_classes(given: Labels, before: Labels) -> list[int]:
    """The classes that were cleared from several slices, and drawn anew on separate ones."""
    is_cleared, is_new = (before != 0) & (given == 0), (given != before) & (given != 0)
    is_all_redrawn = is_new.any() and is_cleared.sum() > _CLEARED * np.count_nonzero(before)
    is_all_redrawn = is_all_redrawn and is_sparse(given) and not is_sparse(before)
    found = []
    for index, box in enumerate(class_boxes(int(given.max()) + 1, given, before), start=1):
        now, then = given[box] == index, before[box] == index
        if is_all_redrawn and now.any():
            found.append(index)
        elif (now & ~then).any() and _count_layers(now) > 1 and _count_layers(then) == 0:
            axis = thinnest_axis(now, 2)
            if len({*filled(then, axis)} - {*filled(now, axis)}) >= _FEWEST_CLEARED:
                found.append(index)
    return found


def is_scribbled(labels: Labels, channels: Floats, usual_axis: int) -> bool:
    """Whether a drawing is made of strokes: thin, separate lines that follow no image edge."""
    drawn = (labels != 0) & (labels != IGNORE)
    if count_contacts(labels * drawn) > _TOUCHING * np.count_nonzero(drawn):
        return False
    if holds_strokes(labels * drawn):
        return True
    box = bounding_box(drawn, _WIDEST_STROKE)
    axis = thinnest_axis(drawn[box], usual_axis) if is_sparse(labels) else usual_axis
    places = filled(drawn[box], axis)
    slices = np.moveaxis(drawn[box], axis, 0)[places]
    width = round(_STROKE_SHARE * np.delete(labels.shape, axis).min())
    if (
        not places
        or _share_wider_than(slices, min(max(width, 3), _WIDEST_STROKE)) > 1 - _IN_STROKES
    ):
        return False
    image = np.moveaxis(channels[:, *box], axis + 1, 1)[:, places]
    return not _follows_edges(
        np.concatenate(list(slices)), image.reshape(len(image), -1, image.shape[-1])
    )


def _follows_edges(drawn: Mask, image: Floats) -> bool:
    """Whether the channels of a 2-D image change more along an outline than a little outside it."""
    gradients = [
        np.hypot(ndimage.sobel(one, 0), ndimage.sobel(one, 1)) / (one.std() or 1) for one in image
    ]
    gradient, distances = np.sum(gradients, axis=0), ndimage.distance_transform_cdt(~drawn)
    on_outline = gradient[(distances <= 1) & ~ndimage.binary_erosion(drawn)]
    beyond = gradient[(distances >= 3) & (distances <= 4)]
    return bool(not beyond.size or on_outline.mean() >= _ON_AN_EDGE * beyond.mean())


def is_filled(drawn: Mask, axis: int) -> bool:
    """Whether most of a drawing lies in areas that are far wider than any stroke."""
    slices = np.moveaxis(drawn[bounding_box(drawn)], axis, 0)
    return bool(slices.size) and _share_wider_than(slices, _WIDEST_DAB) > 0.5


def _share_wider_than(slices: Mask, width: int) -> float:
    """The share of the voxels that lie in a square which is wider than this."""
    opened = ndimage.grey_opening(slices.view(np.uint8), (1, width + 1, width + 1), mode="constant")
    return np.count_nonzero(opened) / np.count_nonzero(slices)


def _count_layers(drawn: Mask) -> int:
    """The number of separate runs of slices; 0 unless most slices stand alone or in pairs."""
    box = bounding_box(drawn)
    axis = thinnest_axis(drawn[box], 2)
    if drawn.shape[axis] < 3 or not drawn[box].size:
        return 0
    slices = np.moveaxis(drawn[box], axis, 0)
    places = patched(drawn[box], axis) or filled(drawn[box], axis)
    places = [place for place in places if not is_speck(slices[place])] or places
    sizes = [len(run) for run in np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)]
    thin = sum(size for size in sizes if size <= min(len(sizes), 2))
    return len(sizes) if thin >= _APART * len(places) else 0

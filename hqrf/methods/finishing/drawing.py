"""The layout of a drawing: which slices hold it, and where the limbs are separated."""

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import IGNORE, Array, Labels, Mask
from hqrf.imaging.boxes import bounding_box, box_shape
from hqrf.imaging.regions import count_pairs
from hqrf.methods.finishing.evidence import Plane

BARE_LIMB = 0.1
"""A limb with less than this share of what is drawn on a slice was skipped there."""

_CLICK_VOXELS = 5  # the width of the dot that one click of a small brush leaves
_MOST_CLICKS = 2
_MOST = 0.6  # of the classes
_SMALLER_LIMB = 0.1  # of a class's voxels
_BETWEEN_LIMBS = 0.02  # a class's largest section at the cut, as a share of that in a limb


def thinnest_axis(drawn: Mask, usual_axis: int) -> int:
    """The axis across which some voxels are thinnest. `usual_axis` settles a tie."""
    return min((usual_axis, 2, 1, 0), key=lambda axis: count_pairs(drawn, axis))


def find_planes(drawn: Mask, usual_axis: int) -> dict[Plane, Mask]:
    """The slices that hold all the drawn voxels, each with the voxels that it accounts for.

    A drawing on one slice shows as lines on the slices that cross it. So the slices with filled
    patches are taken first, and the axis is then chosen again for the remaining voxels.
    """
    box, axis, planes = bounding_box(drawn), usual_axis, {}
    rest = drawn[box].copy()
    while rest.any():
        axis = thinnest_axis(rest, axis)
        axis, places = _next_slices(rest, axis, usual_axis)
        slices = np.moveaxis(rest, axis, 0)
        for place in places:
            planes[Plane(axis, place + box[axis].start)] = slices[place].copy()
            slices[place] = False
    return planes


def _next_slices(drawn: Mask, thinnest: int, usual_axis: int) -> tuple[int, list[int]]:
    """The slices with patches; else those of `usual_axis`, if none touch; else the fullest one."""
    if places := patched(drawn, thinnest):
        return thinnest, places
    if np.all(np.diff(places := filled(drawn, usual_axis)) > 1):
        return usual_axis, places
    counts = [np.moveaxis(drawn, axis, 0).sum(axis=(1, 2)) for axis in range(3)]
    axis = max((usual_axis, 2, 1, 0), key=lambda one: counts[one].max())
    return axis, [int(counts[axis].argmax())]


def filled(mask: Array, axis: int) -> list[int]:
    """The slices along an axis that hold anything."""
    return np.flatnonzero(np.moveaxis(mask, axis, 0).any(axis=(1, 2))).tolist()


def patched(mask: Mask, axis: int) -> list[int]:
    """The slices along an axis that hold a square of four voxels, and not merely lines."""
    slices = np.moveaxis(mask, axis, 0)
    pairs = slices[:, 1:] & slices[:, :-1]
    return filled(pairs[:, :, 1:] & pairs[:, :, :-1], 0)


def is_speck(drawn: Mask) -> bool:
    """Whether all that is drawn on a slice is a dot or two, such as a click leaves."""
    pieces, count = ndimage.label(drawn, np.ones((3, 3)))
    widths = (max(box_shape(box)) for box in ndimage.find_objects(pieces))
    return count <= _MOST_CLICKS and all(width <= _CLICK_VOXELS for width in widths)


def find_cuts(*masks: Labels) -> dict[int, int]:
    """For each class that lies in two limbs, the index along the first axis that separates them.

    If most classes lie in two limbs, so may the others, and they take the usual cut.
    """
    profiles = sum(
        np.stack([np.bincount(row.ravel(), minlength=IGNORE + 1) for row in one]) for one in masks
    )
    counts = {i: own for i, own in enumerate(np.transpose(profiles)[:IGNORE]) if i and own.any()}
    cuts = {index: cut for index, own in counts.items() if (cut := _find_gap(own))}
    if len(cuts) > _MOST * len(counts):
        return dict.fromkeys(counts, int(np.median(list(cuts.values())))) | cuts
    return cuts


def _find_gap(counts: Array) -> int | None:
    """The middle of the widest gap between two sizeable parts of a profile of counts."""
    shares = counts.cumsum() / counts.sum()
    left, right = np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1]
    is_between = counts < _BETWEEN_LIMBS * np.minimum(left, right)
    gaps, _ = ndimage.label(is_between & (np.abs(shares - 0.5) < 0.5 - _SMALLER_LIMB))
    if not gaps.any():
        return None
    return int(np.median(np.flatnonzero(gaps == np.bincount(gaps)[1:].argmax() + 1)))

"""Tell scribbles from filled outlines, and find the slices on which they were drawn."""

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import IGNORE, Array, Labels, Mask, Spacing
from hqrf.imaging.boxes import bounding_box, box_shape, box_start
from hqrf.imaging.regions import count_pairs

_IN_SLICE = np.zeros((3, 3, 3), bool)
_IN_SLICE[1] = True
_SHORTEST_CROSSING = 8  # the shortest stroke, in voxels, that counts along a second axis
# Squares of 3 voxels cover up to 4% of thin scribbles, and at least 37% of a thin layer of fat.
_THIN_SHARE, _EVEN_SHARE = 0.15, 0.9
_WIDE_SHARE = 0.3  # the most that squares of 5 voxels cover of scribbles that are 3 voxels wide
_CONTACT_SHARE = 0.02
# Limits on the share of voxels with a neighbour along an axis: dots have less, solid masks more.
_SCATTERED_SHARE, _SOLID_SHARE = 0.25, 0.85
_FEWEST_VOXELS = 30  # fewer could as well be a tiny structure


def scribbled_slices(scribbles: Labels, spacing_mm: Spacing) -> dict[int, list[int]]:
    """The slices that hold strokes, by their axis. `IGNORE` marks untouched voxels.

    The first axis is the one across whose slices the strokes are longest. A slice along another
    axis counts only if it holds a stroke that those slices cut into short bits.
    """
    box = bounding_box(scribbles != IGNORE)
    scribbles = scribbles[box]
    if not scribbles.size:
        return {}
    places = np.argwhere(scribbles != IGNORE) + box_start(box)
    pieces, sizes = zip(*(_pieces(scribbles, axis) for axis in range(3)), strict=True)

    def rank(axis: int) -> tuple[float, ...]:  # a straight line lies in two planes
        n_slices = np.unique(places[:, axis]).size
        return np.log(sizes[axis]).sum(), round(spacing_mm[axis], 2), -n_slices, axis

    main = max(range(3), key=rank)
    found, is_left = {}, np.ones(len(places), bool)
    for axis in sorted({0, 1, 2} - {main}, key=lambda axis: -sizes[axis].max()):
        is_cut = is_left & (sizes[axis] >= _SHORTEST_CROSSING) & (sizes[axis] > 3 * sizes[main])
        shares = np.bincount(pieces[axis], is_cut) / np.bincount(pieces[axis])
        is_crossing = shares[pieces[axis]] > 0.7
        found[axis] = np.unique(places[is_crossing, axis]).tolist()
        is_left &= ~(np.isin(places[:, axis], found[axis]) & (sizes[axis] > sizes[main]))
    found = {main: np.unique(places[is_left, main]).tolist()} | found
    return {axis: numbers for axis, numbers in found.items() if numbers}


def holds_strokes(labels: Labels) -> bool:
    """Whether a mask, in which 0 is untouched, consists of lines rather than filled outlines.

    Lines up to two voxels wide always count. Those of a wider brush resemble a thin wall, so they
    count only if they are evenly wide, and of several classes that do not touch.
    """
    labels = labels[bounding_box(labels > 0)]
    if not labels.size:
        return False
    share = _share_in_squares(labels > 0, 3)
    if share < _THIN_SHARE:
        return True
    if share < _EVEN_SHARE or np.unique(labels[labels > 0]).size < 2:
        return False
    if _share_in_squares(labels > 0, 5) > _WIDE_SHARE:
        return False
    return bool(count_contacts(labels) < _CONTACT_SHARE * np.count_nonzero(labels))


def count_contacts(labels: Labels) -> int:
    """How many neighbouring voxels have two different classes, as the median of the three axes.

    Outlines share borders within their slices. Strokes touch along one axis at most.
    """
    turned = (np.moveaxis(labels, axis, 0) for axis in range(3))
    contacts = sorted(((a[1:] != a[:-1]) & (a[1:] > 0) & (a[:-1] > 0)).sum() for a in turned)
    return int(contacts[1])


def is_made_of_lines(labels: Labels) -> bool:
    """Whether a mask is surely scribbles: lines up to two voxels wide, in several directions.

    Unlike `holds_strokes`, it is quick for a solid mask, and false for small or tubular structures.
    """
    drawn = (labels != 0) & (labels != IGNORE)
    count, most_pairs = np.count_nonzero(drawn), max(count_pairs(drawn, axis) for axis in range(3))
    if count < _FEWEST_VOXELS or not _SCATTERED_SHARE < most_pairs / count < _SOLID_SHARE:
        return False
    return _share_in_squares(drawn[bounding_box(drawn)], 3) < _THIN_SHARE


def _share_in_squares(region: Mask, side: int) -> float:
    """The share of a region that squares of this side can cover, in the plane where most is."""
    sizes = ((1, side, side), (side, 1, side), (side, side, 1))
    opened = (ndimage.grey_opening(region, size, mode="constant") for size in sizes)
    return max(map(np.count_nonzero, opened)) / np.count_nonzero(region)


def _pieces(scribbles: Labels, axis: int) -> tuple[Array, Array]:
    """For each scribbled voxel, the number and the extent of its stroke in an axis's slices."""
    is_set: Mask = scribbles != IGNORE
    pieces, _ = ndimage.label(is_set, np.moveaxis(_IN_SLICE, 0, axis))
    extents = np.array([max(box_shape(box)) for box in ndimage.find_objects(pieces)])
    return pieces[is_set] - 1, extents[pieces[is_set] - 1]

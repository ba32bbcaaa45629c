"""Finding a scan's margin: the zeros that fill it where nothing was acquired.

Many scanners also set the air to zero. That must not count as margin, or a wasted leg would seem to
be cut off. A margin is recognised by its straight edge or, if the air around the body has noise, by
touching the tissue.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from hqrf.core.arrays import Array, Mask
from hqrf.core.scan import Scan
from hqrf.imaging import filters
from hqrf.imaging.body import TISSUE, bright_end
from hqrf.imaging.regions import joined_to_edge

_NEAR = 5  # voxels from the skin
_ZEROED_AIR = 0.5  # with a higher share of zeros near the skin, the air was set to zero
_SHORTEST_CUT = 6  # voxels
_DEEPER = 3  # layers of voxels. A round outline has twice as many there as in its outermost
_ABRUPT = 0.7


def find_margin(scan: Scan) -> Mask:
    """The voxels that lie outside what was acquired. NaN counts as zero."""
    is_empty = np.asarray(~scan.channels.any(axis=0))
    if scan.valid is not None:
        is_empty |= ~scan.valid
    signal = np.abs(scan.channels).sum(axis=0)
    is_tissue = signal > TISSUE * bright_end(signal[::4, ::4])
    margin = np.zeros(is_empty.shape, bool)
    for z in np.flatnonzero(is_empty.any(axis=(0, 1))):
        margin[..., z] = _in_slice(is_empty[..., z], is_tissue[..., z])
    return margin


def _in_slice(is_empty: Mask, is_tissue: Mask) -> Mask:
    # Faint noise is rounded to zero too, but seldom in whole squares.
    zeros = joined_to_edge(_grown(~_grown(~is_empty)))
    if zeros.all() or not zeros.any():
        return zeros
    margin, body = _beyond_cuts(~zeros), ~joined_to_edge(~is_tissue)
    near = _grown(body, _NEAR) & ~body & ~margin
    is_air_zeroed = np.count_nonzero(zeros & near) > _ZEROED_AIR * np.count_nonzero(near)
    if not is_air_zeroed and (zeros & ~margin & _grown(body)).any():
        nearest = ndimage.distance_transform_edt(zeros, None, False, return_indices=True)
        margin |= zeros & body[tuple(nearest)]
    return margin


def _grown(mask: Mask, steps: int = 1) -> Mask:
    for _ in range(steps):
        mask = filters.dilate(mask[None])[0]
    return mask


def _beyond_cuts(filled: Mask) -> Mask:
    """What lies beyond the straight edges at which the `filled` voxels end abruptly."""
    is_rim = filled & _grown(~np.pad(filled, 1), _DEEPER + 1)[1:-1, 1:-1]
    rim, beyond = np.argwhere(is_rim), np.zeros(filled.shape, bool)
    if np.linalg.matrix_rank(rim - rim[:1]) < 2:
        return beyond
    hull, (x, y) = ConvexHull(rim), np.ogrid[: filled.shape[0], : filled.shape[1]]
    lengths: Array = np.linalg.norm(np.subtract(*rim[hull.simplices.T]), axis=1)
    for a, b, shift in hull.equations[lengths >= _SHORTEST_CUT]:
        depths = (1e-6 - rim @ (a, b) - shift) / max(abs(a), abs(b))  # in rows, or in columns
        layers = np.bincount(depths.astype(int), minlength=_DEEPER + 1)
        if layers[0] >= max(_ABRUPT * layers[_DEEPER], _SHORTEST_CUT):
            beyond |= a * x > 1e-6 - shift - b * y
    return beyond

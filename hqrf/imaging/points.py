"""An image's values at scattered points, for searches that move the same points many times."""

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.jit import kernel, read_only


def values_at(volume: Floats, to_cells: Array, points: Array) -> Floats:
    """Interpolate linearly at ``points[axis, point]``. The affine `to_cells` maps them to indices.

    The outermost cells keep their value up to the volume's faces. Beyond those, it is NaN.
    """
    return _values_at(read_only(volume), read_only(to_cells), read_only(points))


@kernel
def _values_at(volume: Floats, to_cells: Array, points: Array) -> Floats:
    count = points.shape[1]
    flat, strides = volume.ravel(), (volume.shape[1] * volume.shape[2], volume.shape[2], 1)
    # First find each point's lowest corner and its weights, in loops that vectorise.
    corners, shares = np.zeros(count, np.uint32), np.empty((3, count), np.float32)
    for axis in range(3):
        a, b, c, shift = to_cells[axis]
        last = volume.shape[axis] - 1.0
        for i in range(count):
            place = a * points[0, i] + b * points[1, i] + c * points[2, i] + shift
            nearest = min(max(0.0, place), last)
            low = min(np.floor(nearest), max(last - 1, 0.0))
            corners[i] += np.int32(low * strides[axis])
            shares[axis, i] = nearest - low if abs(place - nearest) <= 0.5 else np.nan
    dx = np.uint32(strides[0] * (volume.shape[0] > 1))
    dy = np.uint32(strides[1] * (volume.shape[1] > 1))
    dz = np.uint32(volume.shape[2] > 1)
    out, dyz = np.empty(count, np.float32), np.uint32(dy + dz)
    for i in range(count):
        at, x, y, z = corners[i], shares[0, i], shares[1, i], shares[2, i]
        near = _mix(_mix(flat[at], flat[at + dz], z), _mix(flat[at + dy], flat[at + dyz], z), y)
        at += dx
        far = _mix(_mix(flat[at], flat[at + dz], z), _mix(flat[at + dy], flat[at + dyz], z), y)
        out[i] = _mix(near, far, x)
    return out


@kernel
def _mix(one: np.float32, other: np.float32, share: np.float32) -> np.float32:
    return one + share * (other - one)

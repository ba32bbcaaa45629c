"""Optical flow between two slices, and distances to an outline within a slice.

A slice is indexed ``[channel, row, column]``. A flow holds, for each cell of one slice, the step in
rows and in columns to the matching place of another.
"""

import numpy as np

from hqrf.core.arrays import Floats, Mask, Shape
from hqrf.core.jit import kernel
from hqrf.imaging.filters import blur, resize

_SMALLEST_SIDE = 10
_STIFFNESS = 0.15  # the weight of smoothness against the images' match; 0.05 to 0.3 do as well
_NOISE = 0.1  # a difference above this costs its absolute value, not its square
_WARPS, _SWEEPS, _OVER_RELAXATION = 3, 8, 1.7


def pyramid(image: Floats) -> list[Floats]:
    """Copies of a slice at half its size, a quarter and so on. A tiny slice stays as it is."""
    levels = [np.ascontiguousarray(image, np.float32)]
    while min(levels[-1].shape[1:]) >= 2 * _SMALLEST_SIDE:
        channels, rows, columns = levels[-1].shape
        half = (channels, (rows + 1) // 2, (columns + 1) // 2)
        levels.append(resize(blur(levels[-1], 0.6), half))
    return levels[1:] or levels


def find_flow(fixed: list[Floats], moving: list[Floats], shape: Shape) -> Floats:
    """The flow, on a slice of this `shape`, with which `warp` aligns `moving` to `fixed`.

    Both are `pyramid`s, with values of about 0 to 1. This is Horn and Schunck's method, from coarse
    to fine, with a robust measure of the difference.
    """
    flow = np.zeros((2, *fixed[-1].shape[1:]), np.float32)
    for target, source in zip(reversed(fixed), reversed(moving), strict=True):
        flow = _enlarged(flow, target.shape[1:])
        for _ in range(_WARPS):
            _relax(flow, _equations(target, warp(source, flow), flow))
    return _enlarged(flow, shape)


def warp(maps: Floats, flow: Floats) -> Floats:
    """The `maps`, read where the flow points. Beyond their edge they repeat the last value."""
    return _warp(np.array(maps, np.float32, order="C"), np.array(flow, np.float32, order="C"))


def signed_distances(masks: Mask, limit: float) -> Floats:
    """The signed distance to each mask's outline, in cells: positive inside, at most `limit`."""
    return _signed_distances(np.array(masks, bool, order="C"), float(limit))


def _enlarged(flow: Floats, shape: Shape) -> Floats:
    growth = np.divide(shape, flow.shape[1:], dtype=np.float32)
    return resize(flow, (2, *shape)) * growth[:, None, None]


@kernel
def _warp(maps: Floats, flow: Floats) -> Floats:
    count, rows, columns = maps.shape
    out = np.empty((count, flow.shape[1], flow.shape[2]), np.float32)
    for row in range(flow.shape[1]):
        for column in range(flow.shape[2]):
            y = min(max(row + flow[0, row, column], 0), rows - 1)
            x = min(max(column + flow[1, row, column], 0), columns - 1)
            top, left = int(y), int(x)
            bottom, right = min(top + 1, rows - 1), min(left + 1, columns - 1)
            down, along = y - top, x - left
            for n in range(count):
                upper = (1 - along) * maps[n, top, left] + along * maps[n, top, right]
                lower = (1 - along) * maps[n, bottom, left] + along * maps[n, bottom, right]
                out[n, row, column] = (1 - down) * upper + down * lower
    return out


@kernel
def _equations(fixed: Floats, warped: Floats, flow: Floats) -> Floats:
    """Each cell's two linear equations: the 3 entries of their inverse, then their constants."""
    channels, rows, columns = fixed.shape
    out, both = np.empty((rows, columns, 5), np.float32), fixed + warped
    for y in range(rows):
        for x in range(columns):
            yy, xy, xx, pull_y, pull_x = 4.0, 0.0, 4.0, 0.0, 0.0  # a cell has 4 neighbours
            for n in range(channels):
                dy = (both[n, min(y + 1, rows - 1), x] - both[n, max(y - 1, 0), x]) / 4
                dx = (both[n, y, min(x + 1, columns - 1)] - both[n, y, max(x - 1, 0)]) / 4
                error = warped[n, y, x] - fixed[n, y, x]
                weight = 1 / (np.sqrt(error**2 + _NOISE**2) * channels * _STIFFNESS)
                error -= dy * flow[0, y, x] + dx * flow[1, y, x]
                yy, xy, xx = yy + weight * dy * dy, xy + weight * dy * dx, xx + weight * dx * dx
                pull_y, pull_x = pull_y + weight * dy * error, pull_x + weight * dx * error
            scale = 1 / (yy * xx - xy * xy)
            out[y, x, 0], out[y, x, 1], out[y, x, 2] = xx * scale, -xy * scale, yy * scale
            out[y, x, 3], out[y, x, 4] = pull_y, pull_x
    return out


@kernel
def _relax(flow: Floats, equations: Floats) -> None:
    """Bring the flow nearer to the solution of the equations, in place."""
    (_, rows, columns), u, v = flow.shape, flow[0], flow[1]
    for _ in range(_SWEEPS):
        for y in range(rows):
            up, down = max(y - 1, 0), min(y + 1, rows - 1)
            for x in range(columns):
                left, right, own = max(x - 1, 0), min(x + 1, columns - 1), equations[y, x]
                p = u[up, x] + u[down, x] + u[y, left] + u[y, right] - own[3]
                q = v[up, x] + v[down, x] + v[y, left] + v[y, right] - own[4]
                u[y, x] += _OVER_RELAXATION * (own[0] * p + own[1] * q - u[y, x])
                v[y, x] += _OVER_RELAXATION * (own[1] * p + own[2] * q - v[y, x])


@kernel
def _signed_distances(masks: Mask, limit: float) -> Floats:
    """Faster than SciPy's distance transform, which cannot stop searching at a limit."""
    count, rows, columns = masks.shape
    out, steps = np.empty(masks.shape, np.float32), np.empty((rows, columns), np.float32)
    for n in range(count):
        mask = masks[n]
        steps[0] = limit + 1  # along a column, to the nearest cell across the outline
        for y in range(1, rows):
            for x in range(columns):
                steps[y, x] = min(steps[y - 1, x] * (mask[y, x] == mask[y - 1, x]), limit) + 1
        for y in range(rows - 2, -1, -1):
            for x in range(columns):
                ahead = steps[y + 1, x] * (mask[y, x] == mask[y + 1, x]) + 1
                steps[y, x] = min(ahead, steps[y, x])
        for y in range(rows):
            _distances_along_row(mask[y], steps[y], limit, out[n, y])
    return out


@kernel
def _distances_along_row(mask: Mask, steps: Floats, limit: float, out: Floats) -> None:
    """Fill `out`, given the `steps` from each cell to the outline along its column."""
    count, signs = len(mask), np.where(mask, np.float32(1), np.float32(-1))
    signed, squares = signs * steps * steps, steps * steps
    is_far = abs(signs.sum()) == count and steps.min() > limit
    for aside in range(1, 0 if is_far else min(int(steps.max()) + 1, count)):
        extra, zero = np.float32(aside * aside), np.float32(0)
        for own, other in ((0, aside), (aside, 0)):
            best, sign, there = squares[own:], signs[own:], signed[other:]
            for x in range(count - aside):
                best[x] = min(best[x], extra + max(sign[x] * there[x], zero))
    for x in range(count):
        out[x] = signs[x] * min(np.sqrt(squares[x]) - 0.5, limit)

"""Simulated habits of drawing. Most copy part of the true labels into a mask.

Arrays have their slices first. `start` is a model's mask, or is empty.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

Habit = Callable[[np.ndarray, np.ndarray, list[int]], np.ndarray]


def tidy(start: np.ndarray, truth: np.ndarray, slices: list[int]) -> np.ndarray:
    """Every class is right on every drawn slice."""
    mask = start.copy()
    mask[slices] = truth[slices]
    return mask


def stray_click(start: np.ndarray, truth: np.ndarray, slices: list[int]) -> np.ndarray:
    """Tidy, with nine voxels of the first class amid the labels of a slice between two others."""
    mask, middle = tidy(start, truth, slices), (slices[0] + slices[1]) // 2
    row, column = _centre(truth[middle - 1 : middle + 2].any(axis=0))
    mask[middle, row - 1 : row + 2, column - 1 : column + 2] = np.unique(truth)[1]
    return mask


def crossing_slice(start: np.ndarray, truth: np.ndarray, slices: list[int]) -> np.ndarray:
    """Tidy, with one more slice at a right angle to the others."""
    mask, column = tidy(start, truth, slices), _centre(truth.any(axis=0))[1]
    mask[:, :, column] = truth[:, :, column]
    return mask


def half_of_the_classes(start: np.ndarray, truth: np.ndarray, slices: list[int]) -> np.ndarray:
    """Every second class is forgotten on the middle slice."""
    mask, middle = forgotten_slice(start, truth, slices), slices[len(slices) // 2]
    return _draw_classes(mask, truth, [middle], np.unique(truth)[1::2])


def forgotten_side(start: np.ndarray, truth: np.ndarray, slices: list[int]) -> np.ndarray:
    """One side, which in a scan of the thighs is one leg, is forgotten on the middle slice."""
    mask, middle = tidy(start, truth, slices), slices[len(slices) // 2]
    mask[middle, _middle_row(truth) :] = start[middle, _middle_row(truth) :]
    return mask


def forgotten_slice(start: np.ndarray, truth: np.ndarray, slices: list[int]) -> np.ndarray:
    """The middle slice is not drawn at all, which shows how much that slice is worth."""
    return tidy(start, truth, [index for index in slices if index != slices[len(slices) // 2]])


def patchy(start: np.ndarray, truth: np.ndarray, slices: list[int]) -> np.ndarray:
    """Each structure is corrected on one side of a random line through its centre."""
    mask, rng = start.copy(), np.random.default_rng(0)
    rows, columns = np.indices(truth.shape[1:])
    for index in slices:
        for value in np.unique(truth)[1:]:
            pieces, count = ndimage.label((start[index] == value) | (truth[index] == value))
            for piece in (pieces == number for number in range(1, count + 1)):
                (row, column), angle = ndimage.center_of_mass(piece), rng.uniform(0, 2 * np.pi)
                piece &= (rows - row) * np.cos(angle) + (columns - column) * np.sin(angle) > 0
                mask[index][piece] = truth[index][piece]
    return mask


def largest_errors(start: np.ndarray, truth: np.ndarray, slices: list[int]) -> np.ndarray:
    """Only the largest patch that each structure lacks, or has in excess, is corrected."""
    mask = start.copy()
    for index in slices:
        for value in np.unique(truth)[1:]:
            found, wanted = start[index] == value, truth[index] == value
            patch = max(_largest(found & ~wanted), _largest(wanted & ~found), key=np.sum)
            mask[index][patch] = truth[index][patch]
    return mask


def one_sided(start: np.ndarray, truth: np.ndarray, slices: list[int]) -> np.ndarray:
    """Only one side, which in a scan of the thighs is one leg, is corrected."""
    mask = tidy(start, truth, slices)
    mask[:, _middle_row(truth) :] = start[:, _middle_row(truth) :]
    return mask


def erase_only(start: np.ndarray, truth: np.ndarray, slices: list[int]) -> np.ndarray:
    """What is wrong is erased, and nothing is added."""
    return np.where(tidy(start, truth, slices) == start, start, 0)


def own_slices(start: np.ndarray, truth: np.ndarray, slices: list[int]) -> np.ndarray:
    """Every second class is drawn on the slices after those of the others."""
    values, after = np.unique(truth)[1:], [index + 1 for index in slices if index + 1 < len(truth)]
    return _draw_classes(
        _draw_classes(start, truth, slices, values[::2]), truth, after, values[1::2]
    )


def shifted(truth: np.ndarray) -> np.ndarray:
    """Each slice, moved by a voxel in a direction of its own."""
    rng = np.random.default_rng(0)
    return np.stack([np.roll(one, rng.choice([-1, 1]), rng.integers(2)) for one in truth])


def widened(truth: np.ndarray) -> np.ndarray:
    """Each outline, grown by a voxel into the background."""
    cross = ndimage.generate_binary_structure(2, 1)[None]
    return np.where(truth, truth, ndimage.grey_dilation(truth, footprint=cross))


def _draw_classes(
    start: np.ndarray, truth: np.ndarray, slices: list[int], values: np.ndarray
) -> np.ndarray:
    mask = start.copy()
    cleared = np.where(np.isin(start[slices], values), 0, start[slices])
    mask[slices] = np.where(np.isin(truth[slices], values), truth[slices], cleared)
    return mask


def _centre(region: np.ndarray) -> tuple[int, int]:
    """The point of a 2-D region that is nearest to its centre of mass."""
    points = np.argwhere(region)
    row, column = points[np.argmin(((points - points.mean(axis=0)) ** 2).sum(axis=1))]
    return int(row), int(column)


def _middle_row(truth: np.ndarray) -> int:
    rows = np.flatnonzero(truth.any(axis=(0, 2)))
    return int(rows[0] + rows[-1]) // 2


def _largest(region: np.ndarray) -> np.ndarray:
    pieces, count = ndimage.label(region)
    return pieces == np.bincount(pieces.ravel())[1:].argmax() + 1 if count else region

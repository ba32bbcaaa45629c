"""Pair each class of a left limb with its mirror image in a right one."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy  # which loads `optimize` on first use, so that a prediction does not wait for it

from hqrf.core.arrays import Array, Labels
from hqrf.imaging.image import Image
from hqrf.imaging.limbs import SIDES, LimbSettings

_STRAY = 0.03  # of a class's volume: less than this on one side is spill across the cut
_TURNS = np.exp(1j * np.radians(np.arange(-70, 71, 10)))  # rotations of one limb against the other
_ALIKE = 0.25  # in limb widths: two classes that differ by more are no pair
_HEIGHT_WEIGHT, _VOLUME_WEIGHT = 0.5, 0.1

Layout = Array
"""``[class, figure]`` in one limb: the volume, and, in limb widths, the mean offset along x and y
from the limb's axis, the mean distance from that axis, and the height. NaN for an absent class."""


def class_layout(image: Image, labels: Labels, n_foreground: int, settings: LimbSettings) -> Layout:
    step = max(image.shape[0] // settings.n_cells, 1)
    tissue = (image.channels[:, ::step, ::step].mean(axis=0) > settings.tissue_threshold) + 1e-9
    sparse = labels[::step, ::step]
    size = np.multiply(image.spacing_mm, (step, step, 1)) / settings.width_mm
    x, y, z = np.indices(sparse.shape) * size[:, None, None, None]
    x, y = (along - np.average(along, (0, 1), tissue) for along in (x, y))
    layout = np.full((n_foreground, 5), np.nan)
    for index, row in enumerate(layout, 1):
        if (own := sparse == index).any():
            row[:] = own.sum() * size.prod(), *(a[own].mean() for a in (x, y, np.hypot(x, y), z))
    return layout


def pair_classes(pairs: Sequence[Mapping[str, Layout]]) -> dict[str, tuple[int, ...]]:
    """`LimbModel.classes`, from the layouts of some scans' two limbs."""
    right, left = (np.nansum([pair[side][:, 0] for pair in pairs], axis=0) for side in SIDES)
    only_right, only_left = (
        np.flatnonzero(a < _STRAY * b) for a, b in ((left, right), (right, left))
    )
    partners = {int(index): int(index) for index in range(len(right)) if index not in only_left}
    partners |= dict.fromkeys(only_right.tolist(), -1)
    if only_right.size and only_left.size:
        tables = [_distances(pair["right"][only_right], pair["left"][only_left]) for pair in pairs]
        distances = np.ma.masked_invalid(tables).mean(axis=0).filled(1)
        for row, column in zip(*scipy.optimize.linear_sum_assignment(distances), strict=True):
            if distances[row, column] < _ALIKE:
                partners[int(only_right[row])] = int(only_left[column])
    alone = [(-1, index) for index in only_left.tolist() if index not in partners.values()]
    columns = np.add([*partners.items(), *alone], 1).T.tolist()
    return dict(zip(SIDES, map(tuple, columns), strict=True))


def side_of(alone: Mapping[str, Layout], pairs: Sequence[Mapping[str, Layout]]) -> str:
    """The side of a scan's only limb, from its layout as either side and those of some pairs."""

    def mismatch(side: str) -> float:
        own = alone[side][~np.isnan(alone[side][:, 0])]
        own[:, 4] -= own[:, 4].mean()
        found = []
        for pair in pairs:
            other = pair[side][~np.isnan(alone[side][:, 0])]
            other[:, 4] -= np.ma.masked_invalid(other[:, 4]).filled(0).mean()
            found.append(np.nan_to_num(_distances(own, other).diagonal(), nan=1).mean())
        return float(min(found))

    return min(SIDES, key=mismatch)


def _distances(first: Layout, second: Layout) -> Array:
    """The distance between each two classes of two limbs, at the best-fitting rotation."""
    rest, other = (
        np.stack([np.log(own[:, 0]) * _VOLUME_WEIGHT, own[:, 3], own[:, 4] * _HEIGHT_WEIGHT])
        for own in (first, second)
    )
    fixed = np.square(rest[:, :, None] - other[:, None]).sum(axis=0)
    places, others = (layout[:, 1] + 1j * layout[:, 2] for layout in (first, second))

    def total(table: Array) -> float:
        known = np.nan_to_num(table, nan=1)
        return float(known[scipy.optimize.linear_sum_assignment(known)].sum())

    tables = [np.sqrt(fixed + np.abs(places[:, None] - turn * others) ** 2) for turn in _TURNS]
    return np.asarray(min(tables, key=total))

"""An atlas that is the average of several labelled scans, so that it shows none of them.

The scans are registered to the first one with the help of their labels. Each bit of a descriptor,
and each label, is then decided by the majority.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Floats, Labels
from hqrf.core.classes import values_in
from hqrf.imaging.image import Image
from hqrf.imaging.overlap import defined_mean, dice_per_class
from hqrf.imaging.probabilities import Probabilities
from hqrf.imaging.registration.atlas import Atlas
from hqrf.imaging.registration.descriptors import OUTSIDE, Descriptors, encode
from hqrf.imaging.registration.grid import Grid
from hqrf.imaging.registration.label_summary import foreground
from hqrf.imaging.registration.pose import turn_matrix
from hqrf.imaging.registration.prior import deformed, place, refine
from hqrf.imaging.registration.pyramid import ScanPyramid, build_pyramid
from hqrf.imaging.registration.settings import RegistrationSettings
from hqrf.imaging.registration.votes import LabelVotes
from hqrf.imaging.registration.warp import Warp

BLENDED = 3
"""The number of subjects in an atlas."""

_SHADES = (0.5 + 1.5 * (np.arange(IGNORE + 1) * 0.618 % 1)).astype(np.float32)
"""A brightness for each class, such that neighbouring indices differ."""
_FIRST_WEIGHT = 1.05  # of the first scan's labels, which decides a tie
_TURN_STEP_DEGREES = 5


@dataclass(frozen=True)
class LabelledScan:
    """An image with its labels, from which the `undrawn` classes are missing."""

    image: Image
    labels: Labels
    undrawn: frozenset[int]
    settings: RegistrationSettings

    @cached_property
    def pyramid(self) -> ScanPyramid:
        return build_pyramid(self.image, self.settings)

    @cached_property
    def atlas(self) -> Atlas:
        return replace(Atlas.of(self.pyramid, self.labels, self.settings), undrawn=self.undrawn)

    @cached_property
    def own_warp(self) -> Warp:
        """From the scan's `atlas` to its `pyramid`."""
        return Atlas.place_of(self.pyramid, self.labels, self.settings)

    @cached_property
    def filled_labels(self) -> Labels:
        """The labels, with the gaps between drawn slices filled as in the `atlas`."""
        labels = self.labels.copy()
        labels[Atlas.box_of(self.pyramid, self.labels, self.settings)] = self.atlas.labels
        return labels

    def as_shades(self, classes: Sequence[int]) -> "LabelledScan":
        """The scan with a picture of some of its classes in place of its image."""
        shades = np.where(np.isin(np.arange(IGNORE + 1), classes), _SHADES, np.float32(1e-6))
        picture = shades[self.filled_labels] * self.image.channels.any(axis=0)
        return replace(self, image=Image(picture[None], self.image.spacing_mm))

    def label_grid(self) -> Grid:
        """The voxels, in the coordinates of the `pyramid`."""
        return Grid(self.labels.shape, self.pyramid.spacing_mm, -self.pyramid.origin_mm)


def align(first: LabelledScan, other: LabelledScan) -> Warp:
    """The warp from the first scan's atlas to another scan that lays the labels best on its own."""
    settings = first.settings
    shared = sorted({*values_in(first.labels)} & {*values_in(other.labels)} - {0, IGNORE})
    if not shared:
        found = place(other.pyramid, settings, first.atlas)
        return refine(other.pyramid, settings, first.atlas, found)
    atlas, pyramid = first.as_shades(shared).atlas, other.as_shades(shared).pyramid
    by_moments = _pose_from_moments(first, other, shared)
    starts = (
        place(pyramid, settings, atlas),
        deformed(pyramid, atlas, by_moments, range(settings.n_rough), settings),
    )
    warps = (refine(pyramid, replace(settings, n_restarts=2), atlas, one) for one in starts)
    return max(warps, key=lambda warp: _label_dice(first.atlas, other, warp, shared))


def blend(scans: Sequence[LabelledScan], warps: Sequence[Warp], n_foreground: int) -> Atlas:
    """The average of some scans on the first one's grid. `warps` `align` the others to it."""
    first = scans[0]
    if len(scans) == 1:
        return first.atlas
    pairs = list(zip(scans, [first.own_warp, *warps], strict=True))
    levels = range(len(first.settings.levels_mm))
    descriptors = tuple(_median_descriptors(pairs, level) for level in levels)
    return replace(first.atlas, descriptors=descriptors, labels=_majority(pairs, n_foreground))


def _pose_from_moments(first: LabelledScan, other: LabelledScan, classes: Sequence[int]) -> Warp:
    """The turn that matches the classes' centres, and the size that matches their spread."""
    atlas, settings = first.atlas, first.settings
    own, own_arms = _points(atlas.labels, Grid.over(atlas.extent_mm, atlas.labels.shape), classes)
    their, their_arms = _points(other.filled_labels, other.label_grid(), classes)
    widest = settings.turn_degrees
    angles = sorted(np.arange(-widest, widest + 1, _TURN_STEP_DEGREES).tolist(), key=abs)
    turns = (turn_matrix(degrees, settings.turn_axis) for degrees in angles)
    turn = min(turns, key=lambda turn: np.square(own_arms @ turn.T - their_arms).sum().round(3))
    half_voxel = np.array(settings.slice_mm) / 2  # a single slice has no spread
    linear = turn * ((their @ turn).std(axis=0) + half_voxel) / (own.std(axis=0) + half_voxel)
    return Warp.affine(np.column_stack([linear, their.mean(axis=0) - linear @ own.mean(axis=0)]))


def _points(labels: Labels, grid: Grid, classes: Sequence[int]) -> tuple[Array, Array]:
    """``[voxel, axis]`` of some classes in mm, and ``[class, axis]`` from their common centre."""
    is_chosen = np.isin(labels, classes)
    points, owners = (
        (np.argwhere(is_chosen) + 0.5) * grid.cell_mm + grid.corner_mm,
        labels[is_chosen],
    )
    centres = np.array([points[owners == index].mean(axis=0) for index in classes])
    return points, centres - points.mean(axis=0)


def _label_dice(atlas: Atlas, scan: LabelledScan, warp: Warp, classes: Sequence[int]) -> float:
    grid, points = scan.label_grid(), warp.on(Grid.over(atlas.extent_mm, atlas.labels.shape))
    cells = ((points.reshape(3, -1).T - grid.corner_mm) / grid.cell_mm).astype(int)
    found = scan.filled_labels.take(np.ravel_multi_index(tuple(cells.T), grid.shape, mode="clip"))
    dice = dice_per_class(found.reshape(atlas.labels.shape), atlas.labels, max(classes) + 1)
    return float(defined_mean(dice[np.subtract(classes, 1)]))


def _median_descriptors(pairs: Sequence[tuple[LabelledScan, Warp]], level: int) -> Descriptors:
    """The median of three scans. Where one is missing, the mean image of the two stands in for it.

    A cell that only one scan shows is left out.
    """
    first = pairs[0][0]
    grid, settings = first.atlas.grid(level), first.settings
    images, seen = zip(*(s.pyramid.read(level, warp, grid) for s, warp in pairs), strict=True)
    weights: Floats = np.array(seen, np.float32)[:, None] + np.float32(1e-3)
    mean = (weights * images).sum(axis=0) / weights.sum(axis=0)
    of_mean = encode(mean, np.sum(seen, axis=0) > 1, grid.cell_mm, settings)
    own = [encode(one, at, grid.cell_mm, settings) for one, at in zip(images, seen, strict=True)]
    a, b, c = (np.where(one < OUTSIDE, one, of_mean) for one in own)
    return np.where(of_mean < OUTSIDE, a & b | b & c | a & c, OUTSIDE)


def _majority(pairs: Sequence[tuple[LabelledScan, Warp]], n_foreground: int) -> Labels:
    """The labels by vote. A scan has no say where the first has a class that it lacks."""
    first = pairs[0][0]
    own = first.atlas.labels
    grid = Grid.over(first.atlas.extent_mm, own.shape)
    votes = LabelVotes.empty(grid.shape, min(4, n_foreground))
    for scan, warp in pairs:
        points, labels = warp.on(grid), scan.filled_labels
        has_say = scan.label_grid().contains(points) & ~np.isin(own, list(scan.undrawn))
        weights = has_say * np.float32(_FIRST_WEIGHT if scan is first else 1)
        labels = labels * ~np.isin(labels, list(first.undrawn))
        votes.add(labels, scan.label_grid(), points, weights, truncated_vote_weight=1)
    labels = Probabilities(votes.fields(n_foreground), grid.shape).labels()
    is_outvoted = foreground(own) & ~np.isin(own, values_in(labels))  # a class that would vanish
    return np.where(is_outvoted | (own == IGNORE), own, labels)

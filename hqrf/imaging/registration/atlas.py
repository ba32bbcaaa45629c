"""A labelled scan, reduced to what registration needs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from hqrf.core import records
from hqrf.core.arrays import IGNORE, Array, Labels, Mask, Shape
from hqrf.core.records import Record, require
from hqrf.imaging import filters
from hqrf.imaging.boxes import bounding_box, box_shape, box_start, enclosing, grow, overlap
from hqrf.imaging.image import Image
from hqrf.imaging.registration.descriptors import OUTSIDE, Descriptors, chance_mismatch
from hqrf.imaging.registration.grid import Grid
from hqrf.imaging.registration.label_summary import foreground
from hqrf.imaging.registration.pyramid import build_pyramid
from hqrf.imaging.registration.settings import RegistrationSettings
from hqrf.imaging.registration.warp import Warp


@dataclass(frozen=True)
class Atlas:
    """The `labels` and each level's `descriptors`, over one box of `extent_mm`.

    `handedness` is −1 along an axis where the atlas stands for its mirror image, and 1 elsewhere.
    The atlas does not vote on the `undrawn` classes.
    """

    descriptors: tuple[Descriptors, ...]
    labels: Labels
    extent_mm: Array
    handedness: tuple[int, ...] = (1, 1, 1)
    undrawn: frozenset[int] = frozenset()

    @classmethod
    def of(cls, image: Image, labels: Labels, settings: RegistrationSettings) -> "Atlas":
        """The atlas of a scan that has a labelled structure.

        It keeps only the descriptors in and next to the labels, as no others are compared.
        """
        pyramid = build_pyramid(image, settings)
        spacing, box = pyramid.spacing_mm, bounding_box(foreground(labels))
        margins = tuple(np.ceil(settings.margin_mm / spacing).astype(int).tolist())
        box = overlap(grow(box, margins, labels.shape), enclosing([box, pyramid.box]))
        extent_mm = spacing * box_shape(box)
        corner_mm = spacing * box_start(box) - pyramid.origin_mm
        shift = Warp.affine(np.column_stack([np.eye(3), corner_mm]))
        descriptors = []
        for level in range(len(settings.levels_mm)):
            cell_mm = np.maximum(settings.cell_mm(level), pyramid.spacing_mm)
            grid = Grid.between(np.zeros(3), extent_mm, cell_mm)
            descriptors.append(pyramid.descriptors(level, shift, grid, settings))
        filled = _fill_gaps(labels[box], spacing, 2 * settings.margin_mm)
        pairs = zip(cls(tuple(descriptors), filled, extent_mm).near, descriptors, strict=True)
        return cls(tuple(np.where(near, own, OUTSIDE) for near, own in pairs), filled, extent_mm)

    def grid(self, level: int) -> Grid:
        return Grid.over(self.extent_mm, self.descriptors[level].shape)

    @cached_property
    def near(self) -> tuple[Mask, ...]:
        """Each level's cells that lie on or near a labelled structure."""
        shapes = [descriptors.shape for descriptors in self.descriptors]
        drawn = foreground(self.labels)

        def around(shape: Shape) -> Mask:
            return filters.dilate(filters.resize(drawn, shape) > 0)

        finer = around(shapes[min(1, len(shapes) - 1)])
        return (around(shapes[0]), *(filters.resize(finer, shape) > 0.5 for shape in shapes[1:]))

    @cached_property
    def chance_mismatch(self) -> tuple[float, ...]:
        """For each level, the mean mismatch between two cells that are chosen at random."""
        return tuple(
            chance_mismatch(w[near]) for w, near in zip(self.descriptors, self.near, strict=True)
        )

    def mirrored(self, axis: int) -> "Atlas":
        """The mirror image, with the same classes: for anatomy whose sides are labelled alike."""
        signs = tuple(-s if side == axis else s for side, s in enumerate(self.handedness))
        return replace(self, handedness=signs)

    def to_record(self) -> Record:
        return {
            **{
                f"descriptors_{level}": descriptors
                for level, descriptors in enumerate(self.descriptors)
            },
            "labels": self.labels,
            "extent_mm": self.extent_mm,
            "undrawn": sorted(self.undrawn),
        }

    @classmethod
    def from_record(cls, record: Record, settings: RegistrationSettings, n_classes: int) -> "Atlas":
        """`n_classes` counts the background."""
        levels = range(len(settings.levels_mm))
        descriptors = [
            records.array(record, f"descriptors_{n}", np.uint64, None, None, None) for n in levels
        ]
        require(
            all(w.size and w.max() <= OUTSIDE for w in descriptors), "descriptors at every level"
        )
        labels = records.array(record, "labels", np.uint8, None, None, None)
        require(((labels < n_classes) | (labels == IGNORE)).all(), "an atlas of known classes")
        require(foreground(labels).any(), "an atlas with a labelled structure")
        extent = records.array(record, "extent_mm", np.float64, 3)
        for level, found in enumerate(descriptors):
            cell_mm = extent / found.shape / settings.cell_mm(level)
            fits = (cell_mm < 20) & ((cell_mm > 0.6) | (np.array(found.shape) == 1) & (cell_mm > 0))
            require(fits.all(), "an atlas with the cells of its registration")
        undrawn = frozenset(records.values(record, "undrawn", int))
        return cls(
            tuple(map(np.array, descriptors)), np.array(labels), np.array(extent), undrawn=undrawn
        )


def _fill_gaps(labels: Labels, spacing_mm: Array, reach_mm: float) -> Labels:
    """A copy of the labels in which each `IGNORE` voxel takes the nearest label within reach."""
    gaps = labels == IGNORE
    if not gaps.any():
        return labels.copy()
    distances, nearest = ndimage.distance_transform_edt(gaps, spacing_mm, return_indices=True)
    return np.where(distances <= max(reach_mm, 2 * spacing_mm.max()), labels[*nearest], labels)

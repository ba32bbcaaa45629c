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
from hqrf.imaging.registration.description import describe
from hqrf.imaging.registration.grid import Grid
from hqrf.imaging.registration.scheme import Scheme
from hqrf.imaging.registration.summary import foreground
from hqrf.imaging.registration.warp import Warp
from hqrf.imaging.registration.words import UNSEEN, Words, chance


@dataclass(frozen=True)
class Atlas:
    """The `labels` and each level's `words`, all over one box of `extent_mm` around the labels.

    `handedness` is −1 along an axis where the atlas stands for its mirror image, and 1 elsewhere.
    It has no say on the `undrawn` classes.
    """

    words: tuple[Words, ...]
    labels: Labels
    extent_mm: Array
    handedness: tuple[int, ...] = (1, 1, 1)
    undrawn: frozenset[int] = frozenset()

    @classmethod
    def of(cls, image: Image, labels: Labels, scheme: Scheme) -> "Atlas":
        """Of a scan with a labelled structure."""
        description = describe(image, scheme)
        spacing, box = description.spacing_mm, bounding_box(foreground(labels))
        margins = tuple(np.ceil(scheme.margin_mm / spacing).astype(int).tolist())
        box = overlap(grow(box, margins, labels.shape), enclosing([box, description.box]))
        extent_mm = spacing * box_shape(box)
        corner_mm = spacing * box_start(box) - description.origin_mm
        shift = Warp.affine(np.column_stack([np.eye(3), corner_mm]))
        words = []
        for level in range(len(scheme.levels_mm)):
            cell_mm = np.maximum(scheme.cell_mm(level), description.spacing_mm)
            grid = Grid.between(np.zeros(3), extent_mm, cell_mm)
            words.append(description.words(level, shift, grid, scheme))
        return cls(tuple(words), _bridged(labels[box], spacing, 2 * scheme.margin_mm), extent_mm)

    def grid(self, level: int) -> Grid:
        return Grid.over(self.extent_mm, self.words[level].shape)

    @cached_property
    def near(self) -> tuple[Mask, ...]:
        """Each level's cells that lie on or near a labelled structure."""
        shapes = [words.shape for words in self.words]
        drawn = foreground(self.labels)

        def around(shape: Shape) -> Mask:
            return filters.dilate(filters.resize(drawn, shape) > 0)

        finer = around(shapes[min(1, len(shapes) - 1)])
        return (around(shapes[0]), *(filters.resize(finer, shape) > 0.5 for shape in shapes[1:]))

    @cached_property
    def chance(self) -> tuple[float, ...]:
        """Each level's mismatch between unrelated cells."""
        return tuple(chance(w[near]) for w, near in zip(self.words, self.near, strict=True))

    def mirrored(self, axis: int) -> "Atlas":
        """The mirror image, with the same classes: for anatomy whose sides are labelled alike."""
        signs = tuple(-s if side == axis else s for side, s in enumerate(self.handedness))
        return replace(self, handedness=signs)

    def to_record(self) -> Record:
        return {
            **{f"words_{level}": words for level, words in enumerate(self.words)},
            "labels": self.labels,
            "extent_mm": self.extent_mm,
            "undrawn": sorted(self.undrawn),
        }

    @classmethod
    def from_record(cls, record: Record, scheme: Scheme, n_classes: int) -> "Atlas":
        """`n_classes` counts the background."""
        levels = range(len(scheme.levels_mm))
        words = [records.array(record, f"words_{n}", np.uint64, None, None, None) for n in levels]
        require(all(w.size and w.max() <= UNSEEN for w in words), "words at every level")
        labels = records.array(record, "labels", np.uint8, None, None, None)
        require(((labels < n_classes) | (labels == IGNORE)).all(), "an atlas of known classes")
        require(foreground(labels).any(), "an atlas with a labelled structure")
        extent = records.array(record, "extent_mm", np.float64, 3)
        for level, found in enumerate(words):
            cell_mm = extent / found.shape / scheme.cell_mm(level)
            fits = (cell_mm < 20) & ((cell_mm > 0.6) | (np.array(found.shape) == 1) & (cell_mm > 0))
            require(fits.all(), "an atlas with the cells of its scheme")
        undrawn = frozenset(records.values(record, "undrawn", int))
        return cls(tuple(map(np.array, words)), np.array(labels), np.array(extent), undrawn=undrawn)


def _bridged(labels: Labels, spacing_mm: Array, reach_mm: float) -> Labels:
    """A copy in which a voxel that nobody labelled has the nearest label within reach."""
    gaps = labels == IGNORE
    if not gaps.any():
        return labels.copy()
    distances, nearest = ndimage.distance_transform_edt(gaps, spacing_mm, return_indices=True)
    return np.where(distances <= max(reach_mm, 2 * spacing_mm.max()), labels[*nearest], labels)

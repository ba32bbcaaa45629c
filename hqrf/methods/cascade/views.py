"""The training scans and their augmented copies, with their state on disk between layers."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Box, Floats, Ints, Labels, Mask, Shape
from hqrf.imaging import filters
from hqrf.imaging.augment import augment
from hqrf.imaging.belief import Belief, Field
from hqrf.imaging.image import Image
from hqrf.io.store.cache import Cache, key_of
from hqrf.methods.cascade.features.levels import VOXEL, Level, build_levels
from hqrf.methods.cascade.layer import Revision
from hqrf.methods.cascade.plan import FOLDS, Plan
from hqrf.methods.cascade.scene import Body, Scene, hand_down
from hqrf.methods.examples import Example

_log = logging.getLogger(__name__)

FEATURE_VERSION = 1
"""Raise this with any edit that changes a level, a map or a feature."""


@dataclass(frozen=True)
class History:
    """The last finished layer: its number, cell and blends."""

    number: int
    cell: Shape
    blends: tuple[float, ...]


@dataclass(frozen=True)
class View:
    """A training scan, or a copy of it. With too few subjects `fold` is `None`, and slabs serve."""

    example: Example
    number: int
    strength: float
    """Of the augmentation; 0 for the scan itself."""
    n_layers: int
    """How many of the layers learn from it."""
    fold: int | None
    scratch: Cache

    @property
    def is_copy(self) -> bool:
        return self.strength > 0

    def build(self, plan: Plan, seed: int) -> None:
        """Write the levels that the view will serve; for a copy, its labels too."""
        cells = [scale.cell for scale in plan.scales[: self.n_layers]]
        if not self.is_copy:
            cache_levels(self.example, cells)
            return
        rng = np.random.default_rng([seed, 0, self.number])
        source = self.example.image(), self.example.labels()
        image, labels = augment(*source, plan.mirror, self.strength, rng)
        self.scratch.save(f"{self.number}-labels", labels)
        if VOXEL in cells:
            self.scratch.save(f"{self.number}-image", image.channels)
        _save_levels(image, cells, self.scratch, str(self.number))

    def level(self, cell: Shape) -> Level:
        cache, key = self._home
        channels = cache.load(f"{key}-image" if cell == VOXEL else _name(key, cell, "channels"))
        spacing = np.multiply(self.example.spacing_mm, cell)
        return Level(cell, spacing, channels, cache.load(_name(key, cell, "edges")))

    def labels(self) -> Labels:
        cache, key = self._home
        return cache.load(f"{key}-labels")

    def scene(self, cell: Shape, coarsest: Shape, history: History | None) -> Scene:
        level = self.level(cell)
        cache, key = self._home
        body = Body(self.level(coarsest), cache.load(_name(key, coarsest, "depth")))
        return Scene(level, body, self.belief(history, level) if history else None)

    def belief(self, history: History, level: Level) -> Belief:
        """The out-of-bag probabilities after a layer, on a level's grid."""
        fields = []
        starts = self.scratch.load(f"{self.number}-{history.number}-starts").tolist()
        for index, (blend, start) in enumerate(zip(history.blends, starts, strict=True)):
            pair = self.scratch.load(f"{self.number}-{history.number}-{index}")
            fields.append(Revision(*(Field(side, tuple(start)) for side in pair)).blended(blend))
        return hand_down(fields, self.level(history.cell), level)

    def save(self, layer: int, revisions: Sequence[Revision]) -> None:
        for index, revision in enumerate(revisions):
            pair = np.stack([revision.before.values, revision.after.values])
            self.scratch.save(f"{self.number}-{layer}-{index}", pair)
            self.scratch.remove(f"{self.number}-{layer - 2}-{index}")
        starts = np.array([revision.before.start for revision in revisions])
        self.scratch.save(f"{self.number}-{layer}-starts", starts)

    def fold_of(self, cells: Ints, shape: Shape) -> Array:
        """The fold of each of ``cells[axis, cell]`` on a grid of this shape."""
        if self.fold is not None:
            return np.full(cells.shape[1], self.fold)
        axis = 2 if self.example.shape[2] >= 4 * FOLDS else 1
        return np.asarray(cells[axis] * 4 * FOLDS // shape[axis] % FOLDS)

    @property
    def _home(self) -> tuple[Cache, str]:
        if self.is_copy:
            return self.scratch, str(self.number)
        return self.example.cache, self.example.key


def make_views(examples: Sequence[Example], plan: Plan, scratch: Cache, seed: int) -> list[View]:
    """The scans themselves and then ever stronger copies. A subject's views share a fold."""
    subjects = sorted({example.subject for example in examples})
    order = np.random.default_rng([seed, 1]).permutation(len(subjects)).tolist()
    folds: dict[str, int] = {s: place % FOLDS for s, place in zip(subjects, order, strict=True)}
    if len(subjects) < FOLDS:
        _log.warning(
            "only %d labelled subject(s): slabs of the scans serve as folds, so the out-of-bag "
            "Dice says little about other subjects. Label at least %d.",
            *(len(subjects), FOLDS),
        )
        folds = {}
    strengths = [0.0] * len(examples) + [(n + 1) / plan.copies for n in range(plan.copies)]
    return [
        View(
            example,
            number,
            strength,
            plan.layers_for(strength),
            folds.get(example.subject),
            scratch,
        )
        for number, (example, strength) in enumerate(zip(itertools.cycle(examples), strengths))
    ]


def cache_levels(example: Example, cells: Sequence[Shape]) -> None:
    """Put a scan's levels into its cache, unless they are there."""
    cells = [*cells, VOXEL]
    names = [_name(example.key, cell, "edges") for cell in cells]
    names += [_name(example.key, cell, "channels") for cell in cells if cell != VOXEL]
    names += [_name(example.key, cells[0], "depth")]
    if any(example.cache.find(name) is None for name in names):
        _save_levels(example.image(), cells, example.cache, example.key)


def truth(labels: Labels, index: int, box: Box, cell: Shape) -> tuple[Floats, Mask]:
    """A class's share of the labelled voxels of each cell in a box, and which cells have any."""
    part = labels[tuple(slice(s.start * c, s.stop * c) for s, c in zip(box, cell, strict=True))]
    if part.size == 0:
        return np.zeros(part.shape, np.float32), np.zeros(part.shape, bool)
    shares = filters.pool(part == index + 1, cell)
    if part.max() != IGNORE:
        return shares, np.ones(shares.shape, bool)
    known = filters.pool(part != IGNORE, cell)
    return shares / known.clip(min=1e-9), known > 0


def _save_levels(image: Image, cells: Sequence[Shape], cache: Cache, key: str) -> None:
    levels = build_levels(image, cells)
    for cell in set(cells):
        level = levels[cell]
        cache.save(_name(key, cell, "edges"), level.edges)
        if cell != VOXEL:
            cache.save(_name(key, cell, "channels"), level.channels)
    cache.save(_name(key, cells[0], "depth"), Body.find(levels[cells[0]]).depth)


def _name(key: str, cell: Shape, part: str) -> str:
    return f"{key}-{part}-{key_of(cell, FEATURE_VERSION)[:8]}"

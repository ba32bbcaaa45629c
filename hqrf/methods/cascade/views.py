"""The training scans and their augmented copies, with their state on disk between layers."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Box, Floats, Ints, Labels, Mask, Shape
from hqrf.imaging import filters
from hqrf.imaging.augment import augment
from hqrf.imaging.belief import Belief, pack_fields, unpack_fields
from hqrf.imaging.graph.voxels import VoxelGraph, refine_voxels
from hqrf.imaging.image import Image
from hqrf.io.store.cache import Cache
from hqrf.methods.cascade.constants import Constants
from hqrf.methods.cascade.features.levels import VOXEL, Level, body_depth, build_levels
from hqrf.methods.cascade.guide import find_site
from hqrf.methods.cascade.layer import Revision
from hqrf.methods.cascade.plan import Plan
from hqrf.methods.cascade.priors import load_prior
from hqrf.methods.cascade.scene import Body, Scene, hand_down
from hqrf.methods.examples import Example

CONSTANTS = Constants()
"""Those of every new model."""


@dataclass(frozen=True)
class History:
    """The last finished layer: its number, cell and blends."""

    number: int
    cell: Shape
    blends: tuple[float, ...]


@dataclass(frozen=True)
class Setting:
    """What all views of a training share. The lengths are those of a `Guide`."""

    plan: Plan
    margin_mm: float
    search_mm: float
    scratch: Cache
    seed: int


@dataclass(frozen=True)
class View:
    """The site of a training scan, or a copy of it."""

    example: Example
    prior_name: str | None
    number: int
    strength: float
    """Of the augmentation; 0 for the scan itself."""
    fold: int | None
    """`None` if there is only one subject, whose slabs then serve as folds."""
    setting: Setting

    @property
    def is_copy(self) -> bool:
        return self.strength > 0

    @property
    def n_layers(self) -> int:
        """How many of the layers learn from it."""
        return self.setting.plan.layers_for(self.strength)

    def full_prior(self) -> Belief | None:
        return load_prior(self.example, self.prior_name) if self.prior_name else None

    def build(self) -> None:
        """Write the labels, and the levels that the view will serve with their priors."""
        plan, image, full = self.setting.plan, self.example.image(), self.full_prior()
        site = find_site(image, full, self.setting.margin_mm)
        image, labels = image.cropped(site), self.example.labels()[site]
        prior = full.cropped(site) if full else Belief((), image.shape)
        cells = [scale.cell for scale in plan.scales[: self.n_layers]]
        if self.is_copy:
            rng = np.random.default_rng([self.setting.seed, 0, self.number])
            image, labels, prior = augment(image, labels, prior, plan.poses, self.strength, rng)
        else:
            cells.append(VOXEL)
            self._save("site", np.array([(side.start, side.stop) for side in site]))
        self._save("labels", labels)
        levels = build_levels(image, cells)
        for cell in set(cells):
            self._save(f"channels {cell}", levels[cell].channels)
            self._save(f"edges {cell}", levels[cell].edges)
            self._save(f"prior {cell}", pack_fields(prior.pooled(cell).fields))
        self._save("depth", body_depth(levels[cells[0]], CONSTANTS.tissue))

    def site(self) -> Box:
        return tuple(slice(*side) for side in self._load("site").tolist())

    def image(self) -> Image:
        return Image(self._load(f"channels {VOXEL}"), self.example.spacing_mm)

    def level(self, cell: Shape) -> Level:
        spacing = np.multiply(self.example.spacing_mm, cell)
        return Level(cell, spacing, self._load(f"channels {cell}"), self._load(f"edges {cell}"))

    def labels(self) -> Labels:
        return self._load("labels")

    def truth(self, index: int, box: Box, cell: Shape) -> tuple[Floats, Mask]:
        """`truth`, which is unknown throughout for a class that was not drawn."""
        shares, known = truth(self.labels(), index, box, cell)
        return shares, known & (index + 1 not in self.example.undrawn)

    def prior(self, level: Level) -> Belief | None:
        fields = unpack_fields(self._load(f"prior {level.cell}"))
        return Belief(fields, level.shape) if fields else None

    def scene(self, cell: Shape, history: History | None) -> Scene:
        level, coarsest = self.level(cell), self.level(self.setting.plan.scales[0].cell)
        body, prior = Body(coarsest, self._load("depth"), self.prior(coarsest)), self.prior(level)
        if history is None:
            return Scene(level, body, prior, prior, self.setting.search_mm, CONSTANTS)
        return Scene(level, body, prior, self.belief(history, level), None, CONSTANTS)

    def belief(self, history: History, level: Level) -> Belief:
        """The out-of-bag probabilities after a layer, on a level's grid."""
        both = unpack_fields(self._load(f"revisions {history.number}"))
        revisions = zip(map(Revision, both[::2], both[1::2]), history.blends, strict=True)
        fields = [revision.blended(blend, CONSTANTS) for revision, blend in revisions]
        source = self.level(history.cell)
        coarse, fine = self.prior(source), self.prior(level)
        return hand_down(fields, source, level, (coarse, fine) if coarse and fine else None)

    def last_belief(self, history: History, refine: bool) -> Belief:
        """A real scan's probabilities on its voxels, before the clean-up."""

        def compute() -> Floats:
            if refine:
                belief = refine_voxels(self.last_belief(history, False), self.image(), VoxelGraph())
            else:
                belief = self.belief(history, self.level(VOXEL))
            return pack_fields(belief.fields)

        packed = self.setting.scratch.get(f"{self.number}-last {refine}", compute)
        return Belief(unpack_fields(packed), self.labels().shape)

    def save(self, layer: int, revisions: Sequence[Revision]) -> None:
        both = [field for revision in revisions for field in (revision.before, revision.after)]
        self._save(f"revisions {layer}", pack_fields(both))
        self.setting.scratch.remove(f"{self.number}-revisions {layer - 2}")

    def fold_of(self, cells: Ints, shape: Shape) -> Array:
        """The fold of each of ``cells[axis, cell]`` on a grid of this shape."""
        n_folds = self.setting.plan.n_folds
        if self.fold is not None:
            return np.full(cells.shape[1], self.fold)
        axis = 2 if self.example.shape[2] >= 4 * n_folds else 1
        return np.asarray(cells[axis] * 4 * n_folds // shape[axis] % n_folds)

    def _save(self, part: str, array: Array) -> None:
        self.setting.scratch.save(f"{self.number}-{part}", array)

    def _load(self, part: str) -> Array:
        return self.setting.scratch.load(f"{self.number}-{part}")


def make_views(
    examples: Sequence[Example], priors: Sequence[str | None], setting: Setting
) -> list[View]:
    """The scans themselves and then ever stronger copies. A subject's views share a fold."""
    plan, rng = setting.plan, np.random.default_rng([setting.seed, 1])
    subjects = _in_turn(examples, rng)
    folds = {subject: place % plan.n_folds for place, subject in enumerate(subjects)}
    scans = range(len(examples))
    sources = itertools.chain(scans, itertools.cycle(rng.permutation(scans).tolist()))
    strengths = [0.0] * len(examples) + [(n + 1) / plan.copies for n in range(plan.copies)]
    return [
        View(
            examples[source],
            priors[source],
            number,
            strength,
            folds[examples[source].subject] if len(subjects) > 1 else None,
            setting,
        )
        for number, (source, strength) in enumerate(zip(sources, strengths, strict=False))
    ]


def _in_turn(examples: Sequence[Example], rng: np.random.Generator) -> list[str]:
    """The subjects at random, but those with a scarce class in a row, and so in different folds."""
    lacks: dict[str, frozenset[int]] = {}
    for example in examples:
        lacks[example.subject] = lacks.get(example.subject, example.undrawn) & example.undrawn
    places = dict(zip(sorted(lacks), rng.permutation(len(lacks)).tolist(), strict=True))
    scarce = Counter(index for own in lacks.values() for index in sorted(own)).most_common()
    return sorted(lacks, key=lambda s: ([index in lacks[s] for index, _ in scarce], places[s]))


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

"""The training scans and their augmented copies, with their state on disk between layers."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Box, Floats, Ints, Labels, Mask, Shape
from hqrf.imaging import filters
from hqrf.imaging.augment import augment
from hqrf.imaging.distortion import Distortion
from hqrf.imaging.graph.voxels import VoxelGraph, refine_voxels
from hqrf.imaging.image import Image
from hqrf.imaging.probabilities import Probabilities, pack_fields, unpack_fields
from hqrf.io.cache import Cache
from hqrf.methods.cascade.atlas_prior import PriorUse
from hqrf.methods.cascade.constants import Constants
from hqrf.methods.cascade.features.levels import VOXEL, Level, body_depth, build_levels
from hqrf.methods.cascade.layer import Revision
from hqrf.methods.cascade.layer_input import LayerInput, Overview, to_finer_level
from hqrf.methods.cascade.plan import Plan
from hqrf.methods.cascade.training_atlases import PriorNames, load_prior
from hqrf.methods.examples import Example

_ESTIMATED_WEIGHT = 0.3  # relative to a drawn voxel; 0.15 to 0.5 give similar results


@dataclass(frozen=True)
class FinishedLayer:
    """What is needed to read a trained layer's saved results: its number, cell and blends."""

    number: int
    cell: Shape
    blends: tuple[float, ...]


@dataclass(frozen=True)
class TrainingContext:
    """What all tasks of one training share. `scratch` holds their arrays."""

    plan: Plan
    constants: Constants
    prior_use: PriorUse
    scratch: Cache
    seed: int


@dataclass(frozen=True)
class TrainingCopy:
    """The ROI of a training scan, either as it is or augmented. Its arrays are on disk."""

    example: Example
    prior_name: str | None
    """The name in the cache of the scan's prior, if the trees learn from priors."""
    number: int
    strength: float
    """The strength of the augmentation, from 0 for the original scan to 1."""
    fold: int | None
    """`None` if there is only one subject, whose slabs then serve as folds."""
    context: TrainingContext

    @property
    def is_augmented(self) -> bool:
        return self.strength > 0

    @property
    def n_layers(self) -> int:
        """How many of the layers, from the coarsest on, learn from this copy."""
        return self.context.plan.layers_for(self.strength)

    def build(self) -> None:
        """Write the labels, and the image and prior in each cell size that will be needed."""
        plan, image = self.context.plan, self.example.image()
        full_prior = load_prior(self.example, self.prior_name) if self.prior_name else None
        roi = self.context.prior_use.find_roi(image, full_prior)
        image, labels = image.cropped(roi), self.example.labels()[roi]
        prior = full_prior.cropped(roi) if full_prior else Probabilities((), image.shape)
        cells = [scale.cell for scale in plan.scales[: self.n_layers]]
        drawn = {name: self.example.cache.load(name)[roi] for _, name in self.example.drawn}
        if self.is_augmented:
            rng = np.random.default_rng([self.context.seed, 0, self.number])
            distortion = Distortion.draw(
                image.shape, image.spacing_mm, plan.poses, self.strength, rng
            )
            drawn = {
                name: distortion.warp_scan(image.channels[:1], np.ascontiguousarray(own))[1]
                for name, own in drawn.items()
            }
            image, labels, prior = augment(image, labels, prior, distortion, self.strength, rng)
        else:
            cells.append(VOXEL)
            self._save("roi", np.array([(side.start, side.stop) for side in roi]))
        self._save("labels", labels)
        for name, own in drawn.items():
            self._save(name, own)
        levels = build_levels(image, cells)
        for cell in set(cells):
            self._save(f"channels {cell}", levels[cell].channels)
            self._save(f"edges {cell}", levels[cell].edges)
            self._save(f"prior {cell}", pack_fields(prior.pooled(cell).fields))
        self._save("depth", body_depth(levels[cells[0]], self.context.constants.tissue_threshold))

    def roi(self) -> Box:
        """Where an original copy lies in its scan."""
        return tuple(slice(*side) for side in self._load("roi").tolist())

    def level(self, cell: Shape) -> Level:
        spacing = np.multiply(self.example.spacing_mm, cell)
        return Level(cell, spacing, self._load(f"channels {cell}"), self._load(f"edges {cell}"))

    def labels(self) -> Labels:
        return self._load("labels")

    def class_shares(self, index: int, box: Box, cell: Shape) -> tuple[Floats, Mask]:
        """`class_shares` of this copy. For an undrawn class, every cell is unknown."""
        shares, known = class_shares(self.labels(), index, box, cell)
        return shares, known & (index + 1 not in self.example.undrawn)

    def label_weights(self, index: int, box: Box, cell: Shape) -> Floats | float:
        """How much a class's labels count in each cell of a box: less if they are estimated."""
        if (name := dict(self.example.drawn).get(index + 1)) is None:
            return 1.0
        drawn, _ = class_shares(self._load(name), 0, box, cell)
        return np.asarray(_ESTIMATED_WEIGHT + (1 - _ESTIMATED_WEIGHT) * drawn, np.float32)

    def prior(self, level: Level) -> Probabilities | None:
        fields = unpack_fields(self._load(f"prior {level.cell}"))
        return Probabilities(fields, level.shape) if fields else None

    def layer_input(self, cell: Shape, previous: FinishedLayer | None) -> LayerInput:
        """This copy's input to the layer after `previous`, with cells of this size."""
        context = self.context
        level, coarsest = self.level(cell), self.level(context.plan.scales[0].cell)
        overview = Overview(coarsest, self._load("depth"), self.prior(coarsest))
        prior = self.prior(level)
        if previous is None:
            inherited, search_mm = prior, context.prior_use.search_mm
        else:
            inherited, search_mm = self._probabilities_after(previous, level), None
        return LayerInput(level, overview, prior, inherited, search_mm, context.constants)

    def final_probabilities(self, last: FinishedLayer, refine: bool) -> Probabilities:
        """An original copy's out-of-bag probabilities on its voxels, before the clean-up."""

        def compute() -> Floats:
            level = self.level(VOXEL)
            if not refine:
                return pack_fields(self._probabilities_after(last, level).fields)
            image = Image(level.channels, self.example.spacing_mm)
            unrefined = self.final_probabilities(last, refine=False)
            return pack_fields(refine_voxels(unrefined, image, VoxelGraph()).fields)

        packed = self.context.scratch.get(f"{self.number}-last {refine}", compute)
        return Probabilities(unpack_fields(packed), self.labels().shape)

    def save_revisions(self, layer: int, revisions: Sequence[Revision]) -> None:
        """Save a layer's out-of-bag result unblended: the blends are not yet chosen."""
        both = [field for revision in revisions for field in (revision.before, revision.after)]
        self._save(f"revisions {layer}", pack_fields(both))
        self.context.scratch.remove(f"{self.number}-revisions {layer - 2}")

    def fold_of(self, cells: Ints, shape: Shape) -> Array:
        """The fold of each of ``cells[axis, cell]`` on a grid of this shape."""
        n_folds = self.context.plan.n_folds
        if self.fold is not None:
            return np.full(cells.shape[1], self.fold)
        axis = 2 if self.example.shape[2] >= 4 * n_folds else 1
        return np.asarray(cells[axis] * 4 * n_folds // shape[axis] % n_folds)

    def _probabilities_after(self, layer: FinishedLayer, level: Level) -> Probabilities:
        """The out-of-bag probabilities after a layer, on a level's grid."""
        constants = self.context.constants
        both = unpack_fields(self._load(f"revisions {layer.number}"))
        revisions = zip(map(Revision, both[::2], both[1::2]), layer.blends, strict=True)
        fields = [revision.blended(blend, constants) for revision, blend in revisions]
        source = self.level(layer.cell)
        coarse, fine = self.prior(source), self.prior(level)
        priors = (coarse, fine) if coarse and fine else None
        return to_finer_level(fields, source, level, priors, constants)

    def _save(self, part: str, array: Array) -> None:
        self.context.scratch.save(f"{self.number}-{part}", array)

    def _load(self, part: str) -> Array:
        return self.context.scratch.load(f"{self.number}-{part}")


def plan_training_copies(
    examples: Sequence[Example], prior_names: Sequence[PriorNames | None], context: TrainingContext
) -> list[TrainingCopy]:
    """Plan the original scans, then copies of rising strength. A subject stays in one fold."""
    plan, rng = context.plan, np.random.default_rng([context.seed, 1])
    subjects = _shuffled_subjects(examples, rng)
    folds = {subject: place % plan.n_folds for place, subject in enumerate(subjects)}
    scans = range(len(examples))
    sources = itertools.chain(scans, itertools.cycle(rng.permutation(scans).tolist()))
    strengths = [0.0] * len(examples) + [(n + 1) / plan.copies for n in range(plan.copies)]
    return [
        TrainingCopy(
            examples[source],
            (names := prior_names[source]) and (names.augmented if strength else names.original),
            number,
            strength,
            folds[examples[source].subject] if len(subjects) > 1 else None,
            context,
        )
        for number, (source, strength) in enumerate(zip(sources, strengths, strict=False))
    ]


def _shuffled_subjects(examples: Sequence[Example], rng: np.random.Generator) -> list[str]:
    """The subjects in random order, with those that have a rarely drawn class adjacent.

    Folds are assigned in rotation, so such a class is spread over as many folds as possible.
    """
    lacks: dict[str, frozenset[int]] = {}
    for example in examples:
        lacks[example.subject] = lacks.get(example.subject, example.undrawn) & example.undrawn
    places = dict(zip(sorted(lacks), rng.permutation(len(lacks)).tolist(), strict=True))
    rare = Counter(index for own in lacks.values() for index in sorted(own)).most_common()
    return sorted(lacks, key=lambda s: ([index in lacks[s] for index, _ in rare], places[s]))


def class_shares(labels: Labels, index: int, box: Box, cell: Shape) -> tuple[Floats, Mask]:
    """A class's share of the labelled voxels of each cell in a box, and which cells have any."""
    part = labels[tuple(slice(s.start * c, s.stop * c) for s, c in zip(box, cell, strict=True))]
    if part.size == 0:
        return np.zeros(part.shape, np.float32), np.zeros(part.shape, bool)
    shares = filters.pool(part == index + 1, cell)
    if part.max() != IGNORE:
        return shares, np.ones(shares.shape, bool)
    known = filters.pool(part != IGNORE, cell)
    return shares / known.clip(min=1e-9), known > 0

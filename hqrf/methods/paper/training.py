"""Training the paper's forest: every tree on its own, from the coarsest layer to the voxels."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hqrf.core.arrays import Array, Ints, Shape, Spacing
from hqrf.core.errors import InputError
from hqrf.core.notices import inform, logger
from hqrf.core.parallel import each
from hqrf.methods.examples import TrainingSet
from hqrf.methods.method import Cost
from hqrf.methods.paper import preparation, sampling
from hqrf.methods.paper.features.basics import basic_names
from hqrf.methods.paper.features.patches import Selection
from hqrf.methods.paper.features.pyramid import Pyramid
from hqrf.methods.paper.forest import PaperForest
from hqrf.methods.paper.gains import class_gains
from hqrf.methods.paper.growing import Growth, grow_stage
from hqrf.methods.paper.preparation import Octrees
from hqrf.methods.paper.sampling import Sample
from hqrf.methods.paper.settings import PaperSettings
from hqrf.methods.paper.tree import Tree


@dataclass(frozen=True)
class Timings:
    """Wall seconds of the paper's four steps. `smote` and `trees` divide the growing time."""

    pyramid: float
    features: float
    smote: float
    trees: float


@dataclass(frozen=True)
class TreeTrainer:
    """Grows the trees of one forest. It is small enough to be sent with every task."""

    scans: tuple[Octrees, ...]
    channels: tuple[str, ...]
    seed: int
    features: Ints
    rates: Array

    @classmethod
    def of(cls, scans: tuple[Octrees, ...], channels: tuple[str, ...], seed: int) -> "TreeTrainer":
        _, holders = np.sum([scan.class_counts() for scan in scans], axis=0)
        if not holders.any():
            raise InputError("no voxel of the training scans is labelled. Check the label files.")
        features, rates = sampling.assign_features(channels, seed), sampling.sampling_rates(holders)
        return cls(scans, channels, seed, features, rates)

    @property
    def n_layers(self) -> int:
        return self.scans[0].n_layers

    def samples(self, number: int) -> list[Sample]:
        """The samples of one tree, the coarsest first."""
        features = Selection.of(self.channels, self.features[number])
        return sampling.draw_samples(self.scans, number, features, self.rates, self._rng(number, 0))

    def grow(
        self, number: int, tree: Tree, sample: Sample, above: Ints, settings: PaperSettings
    ) -> Growth:
        """Give a tree its next stage. `above` holds the exits of the previous sample."""
        layer = self.n_layers - len(tree.stages)
        mix = (number + 1) / (len(self.features) + 1)
        entries = above[sample.parents]
        return grow_stage(tree, layer, sample, entries, settings, mix, self._rng(number, layer))

    def empty_tree(self, number: int) -> Growth:
        """A tree before its first stage."""
        return Growth(Tree(self.features[number]), np.zeros(1, np.int32), 0.0)

    def forest(self, trees: Sequence[Tree], settings: PaperSettings) -> PaperForest:
        gains = class_gains(trees, self.scans, self.channels, settings.prior_power)
        return PaperForest(self.channels, tuple(trees), gains)

    def _rng(self, number: int, layer: int) -> np.random.Generator:
        """A stream for each stage, so that a search regrows one exactly as training would."""
        return np.random.default_rng([self.seed, number + 1, layer])


def fit(data: TrainingSet, settings: PaperSettings, seed: int) -> PaperForest:
    """Train a forest, after whichever earlier steps are missing from the cache.

    The log record of the steps' times holds them as `timings`.
    """
    scans = preparation.octrees_of(data, settings)
    n_layers, n_trees = scans[0].n_layers, scans[0].n_trees
    inform(f"layers: {n_layers}  # {n_trees} trees of {n_trees} features each")
    marks = [time.perf_counter()]
    for step in (preparation.build_pyramids, preparation.extract_features):
        step(data, settings)
        marks.append(time.perf_counter())
    trainer = TreeTrainer.of(scans, data.channels, seed)
    grown = list(each(partial(_grow_tree, trainer, settings), range(n_trees), "trees"))
    marks.append(time.perf_counter())
    trees, smote_shares = zip(*grown, strict=True)
    forest = trainer.forest(trees, settings)
    pyramid, features, growing, weighing = np.diff([*marks, time.perf_counter()]).tolist()
    smote = growing * sum(smote_shares) / n_trees
    timings = Timings(pyramid, features, smote, growing - smote + weighing)
    logger.info(
        "pyramid %.1f s, features %.1f s, SMOTE %.1f s, trees %.1f s",
        *vars(timings).values(),
        extra={"timings": timings},
    )
    return forest


def _grow_tree(trainer: TreeTrainer, settings: PaperSettings, number: int) -> tuple[Tree, float]:
    """A whole tree, and the share of its time that went into sampling and SMOTE."""
    started = time.perf_counter()
    samples = trainer.samples(number)
    smote_seconds = time.perf_counter() - started
    growth = trainer.empty_tree(number)
    for sample in samples:
        growth = trainer.grow(number, growth.tree, sample, growth.exits, settings)
        smote_seconds += growth.smote_seconds
    return growth.tree, smote_seconds / (time.perf_counter() - started)


def estimate_cost(
    grids: Sequence[tuple[Shape, Spacing]], n_channels: int, n_classes: int, settings: PaperSettings
) -> Cost:
    """Roughly what training takes. The prepared images are not counted in the cache."""
    shapes = [shape for shape, _ in grids]
    channels = tuple(map(str, range(n_channels)))
    n_layers = preparation.count_layers(shapes, settings)
    n_trees = preparation.count_trees(channels)
    slots = [Pyramid(shape, n_layers, n_trees).n_slots for shape in shapes]
    voxels = [math.prod(shape) for shape in shapes]
    slot_bytes = 2 * len(basic_names(channels)) + 2 * n_classes + 4 * n_channels
    sampled = min(sum(voxels) / 27, sampling.BACKGROUND_PATCHES + sampling.FOREGROUND_PATCHES)
    per_tree = 2e-3 * len(shapes) + 5e-7 * sampled * settings.depth * n_classes
    seconds = 8e-8 * sum(voxels) * n_channels + n_trees * per_tree
    scan_bytes = max(voxels) * (5 * n_channels + 4) + max(slots) * (slot_bytes + 4 * n_classes)
    sample_bytes = 6 * sampled * 4 * (n_trees + n_classes)
    return Cost(seconds, int(300e6 + 2 * max(scan_bytes, sample_bytes)), sum(slots) * slot_bytes)

"""The choices that follow from the training data."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Shape, Spacing
from hqrf.core.parallel import each
from hqrf.forest.boosting import Boosting
from hqrf.imaging import filters
from hqrf.methods.cascade.settings import CascadeSettings
from hqrf.methods.examples import Example, TrainingSet

AXES = "xyz"
FOLDS = 3
_COARSEST_CELLS = 50_000  # few enough for the farthest reads to span an organ's surroundings
_MIN_LAYERS = 3
_LANDMARKS = 4
_ATLAS = (16, 16, 16)


@dataclass(frozen=True)
class Scale:
    """A layer's nominal cell size, and the voxels that make up a cell."""

    cell_mm: float
    cell: Shape


@dataclass(frozen=True)
class Capacity:
    """How large the forests are. All follows from `effort`, unless a setting says otherwise."""

    effort: float
    trees: int
    depth: int
    penalty: float
    samples: int

    @classmethod
    def plan(cls, n_subjects: int, n_foreground: int, settings: CascadeSettings) -> "Capacity":
        """Larger forests pay with more subjects, and are affordable with fewer classes."""
        effort = settings.effort or round(min(max(min(n_subjects / 10, 4 / n_foreground), 1), 2), 1)
        return cls(
            effort=float(effort),
            trees=settings.trees or round(28 * effort),
            depth=settings.depth,
            penalty=round(0.05 / effort, 3) if settings.penalty is None else settings.penalty,
            samples=settings.samples or 1000 * round(100 * effort / math.sqrt(n_foreground)),
        )

    @property
    def inputs(self) -> int:
        return round(10 + 13 * self.effort)

    def is_wide(self, layer: int) -> bool:
        """Whether a layer reads far from a cell and has all trees, to find the structures."""
        return layer < (2 if self.effort < 2 else 3)

    def boosting(self, layer: int, odds: Array) -> Boosting:
        trees = self.trees if self.is_wide(layer) else math.ceil(self.trees / 2)
        return Boosting(
            trees, self.depth, self.penalty, self.inputs, round(1500 * self.effort), odds
        )


@dataclass(frozen=True)
class Plan:
    """Every setting with a value. `landmarks` lists each class's nearest foreground classes."""

    scales: tuple[Scale, ...]
    capacity: Capacity
    copies: int
    mirror: tuple[int, ...]
    landmarks: tuple[tuple[int, ...], ...]
    clean_up: bool

    def layers_for(self, strength: float) -> int:
        """How many layers learn from a copy of this strength: the finer, the milder its copies."""
        limits = (math.sqrt(math.prod(scale.cell)) / 4 for scale in self.scales)
        return max(sum(strength <= limit for limit in limits), 1)

    def as_settings(self) -> CascadeSettings:
        """The settings that give this plan without any choice."""
        return CascadeSettings(
            **asdict(self.capacity),
            clean_up=self.clean_up,
            cells_mm=tuple(float(f"{scale.cell_mm:.4g}") for scale in self.scales),
            copies=self.copies,
            mirror=tuple(AXES[axis] for axis in self.mirror),
        )

    def __str__(self) -> str:
        """The lines of a config's ``cascade`` section."""
        settings = asdict(self.as_settings())
        return "\n".join(f"  {key}: {json.dumps(value)}" for key, value in settings.items())


def make_plan(data: TrainingSet, settings: CascadeSettings) -> Plan:
    shapes = [example.shape for example in data.examples]
    n_foreground = len(data.classes) - 1
    atlas = sum(each(_occupancy, [(example, n_foreground) for example in data.examples]))
    assert isinstance(atlas, np.ndarray)
    extent_mm = np.median([np.multiply(e.shape, e.spacing_mm) for e in data.examples], axis=0)
    mirror = [AXES.index(axis) for axis in settings.mirror or ()]
    return Plan(
        scales=plan_scales(shapes, [example.spacing_mm for example in data.examples], settings),
        capacity=Capacity.plan(len({e.subject for e in data.examples}), n_foreground, settings),
        copies=plan_copies(shapes, settings),
        mirror=tuple(_symmetric_axes(atlas) if settings.mirror is None else mirror),
        landmarks=_nearest_classes(atlas, extent_mm),
        clean_up=settings.clean_up,
    )


def plan_scales(
    shapes: Sequence[Shape], spacings: Sequence[Spacing], settings: CascadeSettings
) -> tuple[Scale, ...]:
    """Cells that halve from layer to layer. Thick slices are pooled once cells outgrow them."""
    shape, spacing = np.median(shapes, axis=0), np.median(spacings, axis=0)

    def scale(cell_mm: float) -> Scale:
        doublings = np.rint(np.log2(cell_mm / spacing) - 0.1).clip(0, 10)
        return Scale(float(cell_mm), tuple(2 ** int(n) for n in doublings))

    if settings.cells_mm:
        return tuple(map(scale, settings.cells_mm))
    sizes = [float(spacing.min())]
    while len(sizes) < 2 or np.ceil(shape / scale(sizes[0]).cell).prod() > _COARSEST_CELLS:
        sizes.insert(0, 2 * sizes[0])
    return tuple(map(scale, sizes + sizes[-1:] * (_MIN_LAYERS - len(sizes))))


def plan_copies(shapes: Sequence[Shape], settings: CascadeSettings) -> int:
    """As many copies as fit a budget of voxels."""
    if settings.copies is not None:
        return settings.copies
    affordable = round(1.8e8 / float(np.prod(shapes, axis=1).mean()))
    return min(max(affordable, 12), max(8 * len(shapes), 24), 100)


def _occupancy(task: tuple[Example, int]) -> Array:
    """``[class, x, y, z]``: how much of each part of the field of view a foreground class fills."""
    example, n_foreground = task
    step = max(round((math.prod(example.shape) / 300_000) ** (1 / 3)), 1)
    labels = example.labels()[::step, ::step, ::step]
    labels = np.where(labels == IGNORE, 0, labels)
    return np.stack([filters.resize(labels == k + 1, _ATLAS) for k in range(n_foreground)])


def _symmetric_axes(atlas: Array) -> list[int]:
    """Left–right, if every class lies about where its mirror image does."""
    blurred = np.stack([filters.smooth(volume, (1, 1, 1)) for volume in atlas])
    shared = np.minimum(blurred, blurred[:, ::-1]).sum(axis=(1, 2, 3))
    return [0] if (shared >= 0.8 * blurred.sum(axis=(1, 2, 3))).all() else []


def _nearest_classes(atlas: Array, extent_mm: Array) -> tuple[tuple[int, ...], ...]:
    weights = atlas.reshape(len(atlas), -1) + 1e-12
    places = np.indices(_ATLAS).reshape(3, -1).T * extent_mm / _ATLAS
    centroids = weights @ places / weights.sum(axis=1, keepdims=True)
    distances = np.linalg.norm(centroids[:, None] - centroids, axis=2)
    np.fill_diagonal(distances, -1)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, 1 : 1 + _LANDMARKS]
    return tuple(map(tuple, nearest.tolist()))

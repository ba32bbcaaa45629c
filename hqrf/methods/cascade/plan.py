"""Choose the training's settings from its data."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from hqrf.core.arrays import Array, Shape, Spacing
from hqrf.forest.boosting import Boosting
from hqrf.forest.grower import TreeSize
from hqrf.imaging.distortion import Poses
from hqrf.imaging.registration.settings import RegistrationSettings
from hqrf.methods.cascade.features.levels import Scale
from hqrf.methods.cascade.label_statistics import LabelStatistics
from hqrf.methods.cascade.settings import CascadeSettings

AXES = "xyz"
FOLDS = 3

_COARSEST_CELLS = 50_000  # few enough for the largest offsets to span an organ's surroundings
_MIN_LAYERS = 3
_WIDE_CELLS = 400_000  # layers with fewer cells can afford far offsets and all trees
CLASS_GROUPS = 4
_MANY_SUBJECTS = 15


@dataclass(frozen=True)
class ForestSize:
    """How large the forests are. All follows from `effort`, unless a setting says otherwise."""

    effort: float
    trees: int
    depth: int
    penalty: float
    samples: int

    @classmethod
    def plan(cls, n_subjects: int, n_foreground: int, settings: CascadeSettings) -> "ForestSize":
        """Choose the size. More subjects justify larger forests."""
        effort = settings.effort or round(min(max(n_subjects / 10, 1), 2), 1)
        samples = 100 * effort * math.sqrt(min(n_foreground, CLASS_GROUPS)) / n_foreground
        return cls(
            effort=float(effort),
            trees=settings.trees or round(28 * effort),
            depth=settings.depth,
            penalty=round(0.1 / effort**2, 3) if settings.penalty is None else settings.penalty,
            samples=settings.samples or 1000 * math.ceil(samples),
        )

    @property
    def inputs(self) -> int:
        return round(14 + 14 * self.effort)

    @property
    def product_inputs(self) -> int:
        """The number of a node's inputs that also enter as products."""
        return min(round(10 * self.effort), 23)


@dataclass(frozen=True)
class Plan:
    """The settings of one training, with every automatic choice made.

    `landmarks` lists each class's nearest foreground classes. The classes of each of the
    `class_groups` share all their trees.
    """

    scales: tuple[Scale, ...]
    size: ForestSize
    copies: int
    poses: Poses
    n_subjects: int
    n_voxels: float
    """The voxels in a typical ROI."""
    landmarks: tuple[tuple[int, ...], ...]
    class_groups: tuple[tuple[int, ...], ...]
    clean_up: bool
    atlases: int
    n_sure_layers: int
    """The number of layers that are always trained. Each finer one must first pass a trial."""
    n_full_boosters: int

    @property
    def n_foreground(self) -> int:
        return len(self.landmarks)

    @property
    def n_folds(self) -> int:
        return min(self.n_subjects, FOLDS) if self.n_subjects > 1 else FOLDS

    def is_wide(self, layer: int) -> bool:
        """Whether a layer uses far offsets and all trees, to locate the structures."""
        return layer == 0 or self.n_voxels / math.prod(self.scales[layer].cell) < _WIDE_CELLS

    def boosting(self, layer: int, sampling_weights: Array) -> Boosting:
        size = self.size
        trees = size.trees if self.is_wide(layer) else math.ceil(size.trees / 2)
        node_samples = round(1500 * size.effort)
        tree = TreeSize(size.depth, size.penalty, size.inputs, size.product_inputs, node_samples)
        return Boosting(trees, tree, sampling_weights, self.class_groups)

    def layers_for(self, strength: float) -> int:
        """How many layers train on a copy of this strength. Fine layers use only mild copies."""
        limits = (math.sqrt(math.prod(scale.cell)) / 4 for scale in self.scales)
        return max(sum(strength <= limit for limit in limits), 1)

    def for_a_trial(self) -> "Plan":
        """The plan of a cheap layer, which only has to show whether a full one would help."""
        size = self.size
        small = replace(size, trees=math.ceil(size.trees / 2), samples=math.ceil(size.samples / 4))
        return replace(self, size=small, n_full_boosters=0)

    def as_settings(self) -> CascadeSettings:
        """The explicit settings that reproduce this plan."""
        return CascadeSettings(
            **asdict(self.size),
            clean_up=self.clean_up,
            cells_mm=tuple(float(f"{scale.cell_mm:.4g}") for scale in self.scales),
            copies=self.copies,
            mirror=tuple(AXES[axis] for axis in self.poses.mirror),
            atlases=self.atlases,
            unlabelled=0,
        )

    def __str__(self) -> str:
        """The lines of a config's ``cascade`` section."""
        settings = asdict(self.as_settings())
        del settings["unlabelled"]
        return "\n".join(f"  {key}: {json.dumps(value)}" for key, value in settings.items())


def make_plan(statistics: LabelStatistics, settings: CascadeSettings) -> Plan:
    wanted = count_atlases(statistics.registration, settings)
    n_atlases = min(wanted, len(statistics.atlas_candidates))
    has_roi = n_atlases and statistics.n_atlas_subjects > 1
    shapes = statistics.roi_shapes if has_roi else statistics.shapes
    mirror = [AXES.index(axis) for axis in settings.mirror or ()]
    return Plan(
        scales=plan_scales(shapes, statistics.spacings, settings),
        size=ForestSize.plan(statistics.n_subjects, len(statistics.landmarks), settings),
        copies=plan_copies(shapes[: len(statistics.labelled)], settings),
        poses=Poses(
            tuple(statistics.symmetric_axes if settings.mirror is None else mirror),
            statistics.turn_axis,
        ),
        n_subjects=statistics.n_subjects,
        n_voxels=float(np.median(np.prod(shapes, axis=1))),
        landmarks=statistics.landmarks,
        class_groups=_group_classes(statistics.volumes),
        clean_up=settings.clean_up,
        atlases=n_atlases,
        n_sure_layers=len(settings.cells_mm or ()) or _MIN_LAYERS,
        n_full_boosters=count_full_boosters(statistics.n_subjects),
    )


def count_atlases(registration: RegistrationSettings, settings: CascadeSettings) -> int:
    """The largest number of atlases that a model keeps."""
    return registration.n_chosen * 3 // 2 if settings.atlases is None else settings.atlases


def count_full_boosters(n_subjects: int) -> int:
    """How many boosters train on all subjects. With many subjects, the folds' suffice."""
    return 2 if n_subjects < _MANY_SUBJECTS else 0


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
    while (
        len(sizes) < _MIN_LAYERS or np.ceil(shape / scale(sizes[0]).cell).prod() > _COARSEST_CELLS
    ):
        sizes.insert(0, 2 * sizes[0])
    return tuple(map(scale, sizes + sizes[-1:] * (_MIN_LAYERS - len(sizes))))


def plan_copies(shapes: Sequence[Shape], settings: CascadeSettings) -> int:
    """As many copies as fit a budget of voxels."""
    if settings.copies is not None:
        return settings.copies
    affordable = round(4e7 / float(np.prod(shapes, axis=1).mean()))
    return min(max(affordable, 12), max(8 * len(shapes), 24), 40)


def _group_classes(volumes: Array) -> tuple[tuple[int, ...], ...]:
    """Group the classes by volume."""
    groups = np.array_split(np.argsort(-volumes, kind="stable"), min(len(volumes), CLASS_GROUPS))
    return tuple(tuple(sorted(group.tolist())) for group in groups)

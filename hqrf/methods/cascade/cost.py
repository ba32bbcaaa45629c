"""Estimate a training's cost from the scans' headers, with factors fitted to the benchmarks."""

import math
from collections.abc import Sequence

import numpy as np

from hqrf.core.arrays import Shape, Spacing
from hqrf.methods.cascade.plan import (
    CLASS_GROUPS,
    FOLDS,
    ForestSize,
    count_full_boosters,
    plan_copies,
    plan_scales,
)
from hqrf.methods.cascade.settings import CascadeSettings
from hqrf.methods.method import Cost


def estimate_cost(
    grids: Sequence[tuple[Shape, Spacing]],
    n_channels: int,
    n_classes: int,
    settings: CascadeSettings,
) -> Cost:
    shapes, spacings = zip(*grids, strict=True)
    voxels, n_foreground = np.prod(shapes, axis=1), n_classes - 1
    size = ForestSize.plan(len(shapes), n_foreground, settings)
    all_voxels = float(voxels.sum() + plan_copies(shapes, settings) * voxels.mean())

    n_boosters = len(plan_scales(shapes, spacings, settings)) * (
        FOLDS + count_full_boosters(len(shapes))
    )
    n_nodes = n_boosters * size.trees * (1 + min(n_foreground, CLASS_GROUPS)) / 2 * 2**size.depth
    seconds = 2.5e-3 * size.effort * n_nodes + 2e-7 * all_voxels * math.sqrt(n_channels)
    seconds += len(shapes) * (0.3 if settings.atlases == 0 else 1.7)

    samples, values = size.samples * n_foreground, float(voxels.max()) * n_channels
    memory = 3.5e8 + 2500.0 * samples + min(110 * values, 6e8 + 30 * values)
    return Cost(seconds, memory, all_voxels * (6 + 5 * n_channels) + 1400 * samples)

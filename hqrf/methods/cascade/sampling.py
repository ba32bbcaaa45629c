"""The training samples of a layer: how wide each class's band must be, and a draw from it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Floats, Mask
from hqrf.imaging import filters
from hqrf.methods.cascade.features.context import Reads
from hqrf.methods.cascade.features.position import position_names
from hqrf.methods.cascade.plan import Scale
from hqrf.methods.cascade.scene import Scene, cells_of, peak
from hqrf.methods.cascade.views import View, truth

FLOORS = (0.2, 0.1, 0.05, 0.02, 0.01)
_LOST = 0.005  # the share of a class that a narrower band may give up for good
_NEAR = 0.3  # the least share of samples that touch the class

NOTES = 4
"""The rows below a sample's features: its share, weight, inherited probability and fold."""


@dataclass(frozen=True)
class Source:
    """What decides the band and the features of one class in one layer."""

    scale: Scale
    reads: Reads
    floor: float
    landmarks: tuple[int, ...]


def floors_to_try(inherits: bool) -> tuple[float, ...]:
    """From the narrowest band to the widest."""
    return FLOORS if inherits else (1.0, 0.0)


def band_coverage(view: View, scene: Scene, index: int) -> Array:
    """How much of a class the band of each floor keeps within reach."""
    floors = floors_to_try(scene.inherited is not None)
    field, _ = scene.band(index, floors[-1])
    shares, _ = truth(view.labels(), index, field.box, scene.level.cell)
    if scene.inherited is None:
        return np.array([shares[scene.band(index, floor)[1]].sum() for floor in floors])
    top = peak(field.values)
    return np.array([shares[filters.dilate(field.values > floor * top)].sum() for floor in floors])


def choose_floor(coverages: Iterable[Array], inherits: bool) -> float:
    """The highest floor whose band holds nearly all that the widest does, out of bag.

    After the first layer the worst quarter of the scans has no say: what a layer missed by far is
    seldom won back, and a wide band dilutes the samples at the boundary.
    """
    floors = floors_to_try(inherits)
    kept = [coverage / coverage[-1] for coverage in coverages if coverage[-1] > 0]
    if not kept:
        return floors[-1]
    enough = np.quantile(kept, 0.25 if inherits else 0, axis=0) >= 1 - _LOST
    return floors[int(np.argmax(enough))]


def draw(
    view: View, scene: Scene, index: int, source: Source, count: int, rng: np.random.Generator
) -> Floats:
    """The table of up to `count` cells of a band, followed by the rows of `NOTES`."""
    field, band = scene.band(index, source.floor)
    shares, known = truth(view.labels(), index, field.box, scene.level.cell)
    weights = _thin(band & known, shares > 0, count, rng)
    cells = cells_of(weights > 0, field.start)
    positions = position_names(None if scene.inherited is None else [""] * len(source.landmarks))
    tables = [np.empty((len(source.reads) + len(positions) + NOTES, 0), np.float32)]
    for window in scene.windows(index, cells, source.reads, source.scale.cell_mm, source.landmarks):
        place = tuple(window.cells - np.array(field.start)[:, None])
        folds = view.fold_of(window.cells, scene.level.shape)
        notes = [shares[place], weights[place], field.values[place], folds]
        tables.append(np.vstack([window.table(window.cells), *notes], dtype=np.float32))
    return np.hstack(tables)


def weigh_by_success(rows: Floats) -> None:
    """Let a view count less, in place, the worse its inherited probabilities fit.

    Gross misses are peculiar to a subject, and would teach a boundary layer nothing that lasts.
    """
    shares, weights, inherited, _ = rows[-NOTES:]
    overlap = 2 * weights @ (shares * inherited) / (weights @ (shares**2 + inherited**2) + 1e-9)
    weights *= 0.02 + overlap**4


def balance(rows: Floats, n_reads: int, jitter: float, rng: np.random.Generator) -> None:
    """Scale all views' weights to a mean of 1 and blur the position features, in place.

    From a few subjects, exact positions are learned by heart. `jitter` is in standard deviations.
    """
    if rows.size:
        rows[1 - NOTES] /= rows[1 - NOTES].mean()
        for row in rows[n_reads:-NOTES]:
            row += jitter * row.std() * rng.standard_normal(row.size, np.float32)


def _thin(band: Mask, touched: Mask, count: int, rng: np.random.Generator) -> Array:
    """A weight for each drawn cell, and 0 elsewhere. Cells near a rare class are favoured."""
    weights = np.zeros(band.shape, np.float32)
    near = filters.dilate(touched)
    groups = [np.flatnonzero(band & near), np.flatnonzero(band & ~near)]
    size = max(groups[0].size + groups[1].size, 1)
    n_near = min(round(count * max(groups[0].size / size, _NEAR)), groups[0].size)
    for group, wanted in zip(groups, (n_near, count - n_near), strict=True):
        drawn = rng.choice(group, min(wanted, group.size), replace=False)
        weights.flat[drawn] = group.size / size * count / max(drawn.size, 1)
    return weights

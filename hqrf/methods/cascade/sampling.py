"""Choose the width of each class's band, and sample a layer's training cells from it."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from hqrf.core.arrays import Array, Floats, Mask
from hqrf.core.parallel import share
from hqrf.imaging import filters
from hqrf.methods.cascade.features.context import ContextFeatures
from hqrf.methods.cascade.layer_input import Band, LayerInput, Tile
from hqrf.methods.cascade.training_copies import TrainingCopy

FLOORS = (0.2, 0.1, 0.05, 0.02, 0.01)
_LOST = 0.005  # the share of a class that a narrower band may exclude
_NEAR = 0.3  # the least share of samples that touch the class

TARGET_ROWS = 5
"""A table of samples ends in these rows: the class's true share of the cell, the weight, the
inherited probability, the fold and the class."""


def floors_to_try(is_first: bool) -> tuple[float, ...]:
    """From the narrowest band to the widest. For the first layer: the body only, or all cells."""
    return (1.0, 0.0) if is_first else FLOORS


def band_coverage(copy: TrainingCopy, layer_input: LayerInput, index: int) -> Array:
    """For each candidate floor, how many of a class's cells the layer can still find."""
    floors = floors_to_try(layer_input.is_first_layer)
    field = layer_input.band(index, floors[-1]).field
    shares, _ = copy.class_shares(index, field.box, layer_input.level.cell)
    if layer_input.is_first_layer:
        return np.array([shares[layer_input.band(index, floor).mask].sum() for floor in floors])
    top = layer_input.peak(field.values)
    return np.array([shares[filters.dilate(field.values > floor * top)].sum() for floor in floors])


def choose_floor(coverages: Iterable[Array], is_first: bool) -> float:
    """The highest floor whose band covers nearly as much as the widest, out of bag.

    After the first layer, the worst quarter of the scans is ignored: gross misses are seldom
    recovered, and a wide band dilutes the samples at the boundary.
    """
    floors = floors_to_try(is_first)
    kept = [coverage / coverage[-1] for coverage in coverages if coverage[-1] > 0]
    if not kept:
        return floors[-1]
    enough = np.quantile(kept, 0 if is_first else 0.25, axis=0) >= 1 - _LOST
    return floors[int(np.argmax(enough))]


def draw(
    copy: TrainingCopy,
    layer_input: LayerInput,
    features: ContextFeatures,
    cell_mm: float,
    floors: Sequence[float],
    count: int,
    rng: np.random.Generator,
) -> list[list[Floats]]:
    """For each class, tables of up to `count` cells of its band, with the rows of `TARGET_ROWS`."""
    seeds = rng.integers(2**63, size=len(floors))

    def choose(index: int) -> tuple[Band, tuple[Floats, ...]]:
        band = layer_input.band(index, floors[index])
        shares, known = copy.class_shares(index, band.field.box, layer_input.level.cell)
        weights = _draw_cells(
            band.mask & known, shares > 0, count, np.random.default_rng(seeds[index])
        )
        weights *= copy.label_weights(index, band.field.box, layer_input.level.cell)
        return Band(band.field, weights > 0), (shares, weights, band.field.values)

    def read(tile: Tile, index: int) -> None:
        band = bands[index]
        if (cells := band.cells(tile.core)).size:
            table = tile.features(index, band, copy.context.plan.landmarks[index]).table(cells)
            targets = [volume[band.places(cells)] for volume in volumes[index]]
            targets += [
                copy.fold_of(cells, layer_input.level.shape),
                np.full(cells.shape[1], index),
            ]
            tables[index].append(np.vstack([table, *targets], dtype=np.float32))

    bands, volumes = zip(*share(choose, range(len(floors))), strict=True)
    tables: list[list[Floats]] = [[] for _ in bands]
    for tile in layer_input.tiles(bands, features, cell_mm):
        share(partial(read, tile), range(len(bands)))
    return tables


def downweight_misses(rows: Floats) -> None:
    """Lower the weights of a copy's samples, in place, if its inherited probabilities fit badly.

    Gross misses are specific to a subject, so a boundary layer would overfit to them.
    """
    shares, weights, inherited, _, _ = rows[-TARGET_ROWS:]
    overlap = 2 * weights @ (shares * inherited) / (weights @ (shares**2 + inherited**2) + 1e-9)
    weights *= 0.02 + overlap**4


def scale_weights_and_jitter(
    tables: Sequence[Floats], n_context: int, jitter: float, rng: np.random.Generator
) -> Floats:
    """Scale a class's weights to a mean of 1 and blur its position features, in place.

    With few subjects, the trees would overfit to exact positions. `jitter` is in SDs.
    Returns the `TARGET_ROWS` of all its tables.
    """
    rows = np.hstack([table[n_context:] for table in tables])
    if rows.size:
        _, weights, *_ = rows[-TARGET_ROWS:]
        weights /= weights.mean()
        for row in rows[:-TARGET_ROWS]:
            row += jitter * row.std() * rng.standard_normal(row.size, np.float32)
    ends = np.cumsum([table.shape[1] for table in tables])
    for table, part in zip(tables, np.split(rows, ends[:-1], axis=1), strict=True):
        table[n_context:] = part
    return rows[-TARGET_ROWS:]


def _draw_cells(band: Mask, touched: Mask, count: int, rng: np.random.Generator) -> Array:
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

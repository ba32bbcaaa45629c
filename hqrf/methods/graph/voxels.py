"""The random walker on single voxels, which moves a boundary onto the image's edge."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise, product

import numpy as np

from hqrf.arrays import Box, Floats, Shape
from hqrf.features.belief import (
    Belief,
    Field,
    bounding_box,
    box_shape,
    box_start,
    grow,
    overlap,
    shifted,
)
from hqrf.features.image import Image
from hqrf.methods.graph.walker import Walker, find_unsure
from hqrf.parallel import each

_CUTOFF = 0.2  # a step in intensity, with tissue near 1, that no walker crosses
_FIDELITY = 0.1
_TILE = 128  # voxels along a tile: its graph takes at most 300 MB
_HALO = 6  # voxels that tiles share, so that their seams hardly show


def refine_voxels(belief: Belief, image: Image, fidelity: float = _FIDELITY) -> Belief:
    """Smooth the unsure probabilities within even tissue, but not across the image's edges.

    A voxel's reliability is its top probability. A lower `fidelity` (γ) smooths further.
    """
    walker = Walker(image.spacing_mm, _CUTOFF, fidelity)
    boxes = [grow(f.box, 1, belief.shape) if f.values.size else f.box for f in belief.fields]
    fields = [
        Field(f.within(box), box_start(box)) for f, box in zip(belief.fields, boxes, strict=True)
    ]
    for solved in each(partial(_solve_tile, walker, belief, image), _tiles(belief.shape)):
        for index, part in solved.items():
            field = fields[index]
            common = overlap(field.box, part.box)
            if all(box_shape(common)):
                field.values[shifted(common, field.start)] = part.values[
                    shifted(common, part.start)
                ]
    return Belief(tuple(fields), belief.shape)


def _tiles(shape: Shape) -> Iterator[Box]:
    cuts = [np.linspace(0, n, -(-n // _TILE) + 1).astype(int).tolist() for n in shape]
    return product(*([slice(*ends) for ends in pairwise(axis)] for axis in cuts))


def _solve_tile(walker: Walker, belief: Belief, image: Image, tile: Box) -> dict[int, Field]:
    """The new values in a tile, by the index of their field."""
    box = grow(tile, _HALO, belief.shape)
    present = [
        i for i, field in enumerate(belief.fields) if all(box_shape(overlap(field.box, box)))
    ]
    if not present:
        return {}
    priors = np.stack([belief.fields[index].within(box) for index in present])
    top: Floats = np.maximum(priors.max(axis=0), 1 - priors.sum(axis=0))
    unsure = find_unsure(top)
    band = bounding_box(unsure, 1)
    core = overlap(band, shifted(tile, box_start(box)))
    if not all(box_shape(core)):
        return {}
    features = image.channels[:, *box][:, *band]
    posteriors = walker.solve(priors[:, *band], top[band], features, unsure[band])
    posteriors = posteriors[:, *shifted(core, box_start(band))]
    posteriors /= np.maximum(posteriors.sum(axis=0), 1)
    start = tuple(np.add(box_start(box), box_start(core)).tolist())
    return {index: Field(values, start) for index, values in zip(present, posteriors, strict=True)}

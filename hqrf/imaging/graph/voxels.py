"""The random walker on single voxels, which moves a boundary onto the image's edge."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from hqrf.core.arrays import Box, Floats, Shape
from hqrf.core.parallel import share
from hqrf.core.records import constant
from hqrf.imaging.boxes import bounding_box, box_shape, box_start, grow, overlap, shifted
from hqrf.imaging.graph.walker import Walker, find_unsure
from hqrf.imaging.image import Image
from hqrf.imaging.probabilities import Field, Probabilities


@dataclass(frozen=True)
class VoxelGraph:
    """The constants of a refinement."""

    cutoff: float = constant(0.2, 1e-3, 1e3)
    """The difference in intensity, with tissue near 1, at which an edge's weight is zero."""
    fidelity: float = constant(0.1, 1e-4, 1e3)
    """The weight of the priors (γ). A lower one smooths further."""
    certain: float = constant(0.9, 0, 1)
    """The probability from which a voxel stays as it is."""
    tile: int = constant(128, 8, 256)
    """The side of a tile in voxels. The graph of a tile of 128 takes at most 300 MB."""
    halo: int = constant(6, 0, 32)
    """The overlap of tiles in voxels, which hides their seams."""


def refine_voxels(probabilities: Probabilities, image: Image, graph: VoxelGraph) -> Probabilities:
    """Smooth the unsure probabilities within uniform tissue, but not across the image's edges.

    A voxel's reliability is its top probability.
    """
    boxes = [
        grow(f.box, 1, probabilities.shape) if f.values.size else f.box
        for f in probabilities.fields
    ]
    fields = [
        Field(f.within(box), box_start(box))
        for f, box in zip(probabilities.fields, boxes, strict=True)
    ]

    def refine(tile: Box) -> None:
        for index, part in _solve_tile(graph, probabilities, image, tile).items():
            field, common = fields[index], overlap(fields[index].box, part.box)
            if all(box_shape(common)):
                field.values[shifted(common, field.start)] = part.within(common)

    share(refine, _tiles(probabilities.shape, graph.tile))
    return Probabilities(tuple(fields), probabilities.shape)


def _tiles(shape: Shape, side: int) -> Iterator[Box]:
    cuts = [np.linspace(0, n, -(-n // side) + 1).astype(int).tolist() for n in shape]
    return product(*([slice(*ends) for ends in pairwise(axis)] for axis in cuts))


def _solve_tile(
    graph: VoxelGraph, probabilities: Probabilities, image: Image, tile: Box
) -> dict[int, Field]:
    """The new values in a tile, by the index of their field."""
    box = grow(tile, graph.halo, probabilities.shape)
    present = [
        i for i, field in enumerate(probabilities.fields) if all(box_shape(overlap(field.box, box)))
    ]
    if not present:
        return {}
    priors = np.stack([probabilities.fields[index].within(box) for index in present])
    top: Floats = np.maximum(priors.max(axis=0), 1 - priors.sum(axis=0))
    unsure = find_unsure(top, graph.certain)
    band = bounding_box(unsure, 1)
    core = overlap(band, shifted(tile, box_start(box)))
    if not all(box_shape(core)):
        return {}
    features = image.channels[:, *box][:, *band]
    walker = Walker(image.spacing_mm, graph.cutoff, graph.fidelity)
    posteriors = walker.solve(priors[:, *band], top[band], features, unsure[band])
    posteriors = posteriors[:, *shifted(core, box_start(band))]
    posteriors /= np.maximum(posteriors.sum(axis=0), 1)
    start = tuple(np.add(box_start(box), box_start(core)).tolist())
    return {index: Field(values, start) for index, values in zip(present, posteriors, strict=True)}

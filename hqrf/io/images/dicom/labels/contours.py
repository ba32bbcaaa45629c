"""The outlines of an RT structure set, and the voxels that they enclose."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from pydicom import Dataset

from hqrf.core.arrays import Array
from hqrf.core.geometry import LPS_TO_RAS, SAME_GRID_VOXELS, Geometry

_ON_CENTRE = 0.02  # voxels


@dataclass(frozen=True)
class Region:
    """A region of interest. Each of its `contours` is [point, axis] in DICOM's millimetres."""

    name: str
    contours: Sequence[Array]

    def voxels_on(self, grid: Geometry) -> tuple[Array, list[bool]]:
        """The sorted flat indices of its voxels, and whether each contour lies on the grid.

        A voxel is inside if an odd number of contours enclose its centre, so a ring keeps its hole.
        """
        to_grid = np.linalg.inv(LPS_TO_RAS @ grid.affine)
        enclosed, traced, fits = [np.empty(0, int)], [], []
        for contour in self.contours:
            points = apply_affine(to_grid, contour)
            fits.append((axis := _slice_axis(points, grid)) is not None)
            if axis is None:
                continue
            place, polygon = round(points[0, axis]), np.delete(points, axis, 1)
            size = np.delete(grid.shape, axis)
            is_traced = np.abs(polygon - np.rint(polygon)).max() < _ON_CENTRE
            polygon = polygon.round(0 if is_traced else 3)
            enclosed.append(_flat(_inside(polygon, size), axis, place, grid))
            if is_traced:  # OpenCV traces a mask through the centres of its outermost pixels
                traced.append(_flat(_on_outline(polygon, size), axis, place, grid))
        voxels, counts = np.unique(np.concatenate(enclosed), return_counts=True)
        return np.unique(np.concatenate([voxels[counts % 2 == 1], *traced])), fits


def read_regions(dataset: Dataset) -> list[Region]:
    """The regions that have a closed contour. Markers, lines and unused names are left out."""
    contours: defaultdict[int, dict[bytes, Array]] = defaultdict(dict)
    for region in dataset.ROIContourSequence:
        for item in region.get("ContourSequence", ()):
            if item.ContourGeometricType in ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR"):
                points = _points(item)  # a repeated contour would cancel itself, so keep it once
                contours[region.ReferencedROINumber][points.tobytes()] = points
    names = {one.ROINumber: one.get("ROIName") for one in dataset.StructureSetROISequence}
    return [
        Region(str(names[number] or f"Segment_{number}"), list(own.values()))
        for number, own in contours.items()
    ]


def _points(item: Any) -> Array:
    """A contour's points, parsed from the raw bytes. pydicom's conversion is much slower."""
    points = np.array(item.get_item("ContourData").value.rstrip(b"\0").split(b"\\"), float)
    if not np.isfinite(points).all():
        raise ValueError("a point of a contour is not a number")
    return points.reshape(-1, 3)


def _slice_axis(points: Array, grid: Geometry) -> int | None:
    """The axis normal to a contour's slice; `None` if it lies on no slice of the grid."""
    low, high, shape = points.min(axis=0), points.max(axis=0), np.array(grid.shape)
    is_flat = np.abs(points - np.rint(points[0])).max(axis=0) <= SAME_GRID_VOXELS
    is_near = (low > -shape) & (high < 2 * shape)
    is_inside = ((high > -0.5) & (low < shape - 0.5) & is_near).all()
    return int(np.argmax(is_flat)) if is_flat.any() and is_inside else None


def _inside(polygon: Array, size: Array) -> Array:
    """The pixels [pixel, axis] from whose centres a ray crosses an odd number of edges."""
    first, last = np.clip(np.ceil([polygon[:, 0].min(), polygon[:, 0].max()]), 0, size[0])
    rows = np.arange(first, last, dtype=int)
    starts, ends = polygon, np.roll(polygon, -1, axis=0)
    at, edge = np.nonzero((starts[:, 0] <= rows[:, None]) != (ends[:, 0] <= rows[:, None]))
    starts, steps = starts[edge], (ends - starts)[edge]
    columns = starts[:, 1] + (rows[at] - starts[:, 0]) * steps[:, 1] / steps[:, 0]
    crossings = np.zeros((len(rows), size[1] + 1), int)
    np.add.at(crossings, (at, np.clip(np.ceil(columns), 0, size[1]).astype(int)), 1)
    at, columns = np.nonzero(crossings.cumsum(axis=1) % 2)
    return np.column_stack([rows[at], columns])


def _on_outline(polygon: Array, size: Array) -> Array:
    """The pixels [pixel, axis] whose centres lie on the edges between whole-numbered points."""
    starts = polygon.astype(int)
    steps = np.roll(starts, -1, axis=0) - starts
    counts = np.maximum(np.gcd(*steps.T), 1)
    edge = np.repeat(np.arange(len(starts)), counts)
    along = np.arange(len(edge)) - (counts.cumsum() - counts)[edge]
    pixels: Array = starts[edge] + (steps // counts[:, None])[edge] * along[:, None]
    return pixels[((pixels >= 0) & (pixels < size)).all(axis=1)]


def _flat(pixels: Array, axis: int, place: int, grid: Geometry) -> Array:
    indices = np.insert(pixels, axis, place, axis=1)
    return np.asarray(np.ravel_multi_index(tuple(indices.T), grid.shape))

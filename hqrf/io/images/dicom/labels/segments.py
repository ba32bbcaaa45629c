"""The segments of a DICOM Segmentation. This module needs highdicom, which is an optional extra."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import highdicom
import numpy as np
from pydicom import Dataset

from hqrf.core.arrays import Array
from hqrf.core.geometry import LPS_TO_RAS, SAME_GRID_VOXELS, Geometry


@dataclass(frozen=True)
class _Patch:
    """A segment's `pixels` [row or column, pixel] in one frame.

    `plane` has three columns in DICOM's millimetres: a row's step, a column's, and the origin.
    """

    pixels: Array
    plane: Array

    def voxels_on(self, grid: Geometry) -> Array | None:
        """The pixels' flat indices in the grid; `None` unless each coincides with a voxel."""
        plane = (np.linalg.inv(LPS_TO_RAS @ grid.affine) @ np.vstack([self.plane, [0, 0, 1]]))[:3]
        whole = np.rint(plane).astype(int)
        error = np.abs(plane - whole) @ [*self.pixels.max(axis=1), 1]
        indices = whole[:, :2] @ self.pixels + whole[:, 2:]
        is_inside = indices.min() >= 0 and (indices.max(axis=1) < grid.shape).all()
        if (
            error.max() > SAME_GRID_VOXELS
            or (np.abs(whole[:, :2]).sum(axis=0) != 1).any()
            or not is_inside
        ):
            return None
        return np.asarray(np.ravel_multi_index(tuple(indices), grid.shape))


@dataclass(frozen=True)
class DicomSegment:
    name: str
    patches: Sequence[_Patch]

    def voxels_on(self, grid: Geometry) -> tuple[Array, list[bool]]:
        """The sorted flat indices of its voxels, and whether each frame lies on the grid."""
        found = [patch.voxels_on(grid) for patch in self.patches]
        voxels = np.concatenate([np.empty(0, int), *(own for own in found if own is not None)])
        return np.unique(voxels), [own is not None for own in found]


def read_segments(dataset: Dataset) -> list[DicomSegment]:
    """Read the segments. Each frame is placed by its own position, as empty ones may be missing."""
    segmentation = highdicom.seg.Segmentation.from_dataset(dataset, copy=False)
    patches = defaultdict(list)
    for number, patch in _patches(segmentation):
        patches[number].append(patch)
    described = [segmentation.get_segment_description(n) for n in segmentation.segment_numbers]
    if unknown := patches.keys() - segmentation.segment_numbers:
        raise ValueError(f"it does not describe its segment {min(unknown)}")
    counts = Counter(one.SegmentLabel for one in described)
    return [
        DicomSegment(_name(one, with_side=counts[one.SegmentLabel] > 1), patches[one.SegmentNumber])
        for one in described
    ]


def _patches(segmentation: Any) -> Iterator[tuple[int, _Patch]]:
    """The pixels of each frame, with the number of their segment."""
    shared = segmentation.SharedFunctionalGroupsSequence[0]
    for index in range(segmentation.number_of_frames):
        own = segmentation.PerFrameFunctionalGroupsSequence[index]
        groups = {
            one.keyword: one.value[0] for one in (*shared, *own) if one.VR == "SQ" and one.value
        }
        frame = segmentation.get_stored_frame(index, as_index=True)
        if segmentation.SegmentationType == "LABELMAP":
            numbers = {*np.unique(frame).tolist()} - {segmentation.get("PixelPaddingValue", 0)}
            masks = {number: frame == number for number in numbers}
        else:  # a fractional segment has the pixels that it fills more than half
            number = groups["SegmentIdentificationSequence"].ReferencedSegmentNumber
            masks = {number: frame > segmentation.get("MaximumFractionalValue", 1) / 2}
        along_row, along_column = np.reshape(
            np.array(groups["PlaneOrientationSequence"].ImageOrientationPatient, float), (2, 3)
        )
        row_mm, column_mm = map(float, groups["PixelMeasuresSequence"].PixelSpacing)
        origin = np.array(groups["PlanePositionSequence"].ImagePositionPatient, float)
        plane = np.column_stack([along_column * row_mm, along_row * column_mm, origin])
        for number, mask in masks.items():
            if mask.any():
                yield number, _Patch(np.array(np.nonzero(mask), np.int32), plane)


def _name(description: Any, *, with_side: bool) -> str:
    """A segment's name, with its side if asked: dcmqi names both kidneys "Kidney"."""
    kind = description.SegmentedPropertyTypeCodeSequence[0]
    sides = kind.get("SegmentedPropertyTypeModifierCodeSequence", ()) if with_side else ()
    return " ".join(
        [*(s.CodeMeaning for s in sides), str(description.SegmentLabel) or kind.CodeMeaning]
    )

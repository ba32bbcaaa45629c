"""Resampling a segmentation that 3D Slicer oversampled or made isotropic to its scan's grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.classes import values_in
from hqrf.core.geometry import Geometry

_IN_STEP = 0.05  # of a fine voxel
_TIE = np.float32(0.01)  # of a voxel: more than a header's rounding


@dataclass(frozen=True)
class Oversampling:
    """How a fine grid lies in a scan's, axis by axis."""

    shares: Sequence[Array]
    """[scan voxel, fine voxel]: the fraction of the scan voxel that the fine voxel fills."""
    centres: Sequence[Array]
    """The index, counted from 1, of the fine voxel at the centre of each scan voxel."""

    @classmethod
    def of(cls, fine: Geometry, scan: Geometry) -> Self | None:
        """Returns `None` unless the `fine` grid subdivides the scan's.

        Along each axis, it must line up with an outer face of the scan, or with the centre of an
        outer voxel.
        """
        to_scan = np.linalg.inv(scan.affine) @ fine.affine
        steps, starts = np.diag(to_scan)[:3], to_scan[:3, 3]
        skew = np.abs(to_scan[:3, :3] - np.diag(steps)) @ fine.shape
        if skew.max() > _IN_STEP or not 0 < steps.min() < 0.99 or steps.max() > 1.001:
            return None
        shares, centres = [], []
        for axis, (step, start, length) in enumerate(zip(steps, starts, scan.shape, strict=True)):
            edges = start + step * (np.arange(fine.shape[axis] + 1) - 0.5)
            ends = np.array([0, length - 1])
            offsets = np.append(ends - start, ends + np.array([-0.5, 0.5]) - edges[0]) / step
            is_inside = edges[0] > -1.4 and edges[-1] < length + 0.4
            if not is_inside or np.abs(offsets - np.rint(offsets)).min() > _IN_STEP:
                return None
            voxels = np.arange(length)
            shares.append(np.diff(np.clip(edges - voxels[:, None], -0.5, 0.5)).astype(np.float32))
            centres.append(edges.searchsorted(voxels + step / 4))
        return cls(shares, centres)

    def labels(self, fine: Array) -> Array:
        """For each voxel of the scan, the label value that fills most of it.

        A tie goes to the fine voxel at the centre, so that ties do not bias any structure's volume.
        """
        central = np.pad(fine, 1)[np.ix_(*self.centres)]
        values, most = np.zeros_like(central), np.zeros(central.shape, np.float32)
        background = 1 + _TIE * (central == 0)
        for value in filter(None, values_in(fine)):
            share = fine == value
            for own in self.shares:  # each step moves the first axis to the end
                is_used = share.any(axis=(1, 2))
                share = np.tensordot(share[is_used], own[:, is_used], (0, 1))
            background -= share
            share += _TIE * (central == value)
            values[share > most] = value
            most = np.maximum(most, share)
        values[most < background] = 0
        return values

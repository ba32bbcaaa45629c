"""What the readers of segmentations and of outlines have in common."""

from typing import Protocol

from hqrf.core.arrays import Array
from hqrf.core.geometry import Geometry

ON_GRID = 0.1
"""How far, in voxels, a frame or an outline may lie from a scan's slice."""


class Structure(Protocol):
    """A named structure, which consists of parts on single slices."""

    @property
    def name(self) -> str: ...

    def voxels_on(self, grid: Geometry) -> tuple[Array, list[bool]]:
        """The ascending flat indices of its voxels, and whether each part lies on this grid."""
        ...

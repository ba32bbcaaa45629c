"""Where a working image lies in the scan that it was made from."""

from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Shape
from hqrf.imaging.belief import Belief, resize_belief


@dataclass(frozen=True)
class Placement:
    """A `working` grid with the extent of the `scan`'s."""

    scan: Shape
    working: Shape

    def put_back(self, belief: Belief) -> Belief:
        """Probabilities on the scan's own grid."""
        return resize_belief(belief, self.scan)

    def to_scan(self, edge: int) -> Array:
        """The affine from the index of a block of `edge` working voxels to the scan's indices."""
        steps = edge * np.divide(self.scan, self.working)
        affine = np.diag([*steps, 1])
        affine[:3, 3] = (steps - 1) / 2
        return affine

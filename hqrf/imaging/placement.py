"""Where a working image lies in the scan that it was made from."""

from dataclasses import dataclass, field

import numpy as np

from hqrf.core.arrays import Array, Shape
from hqrf.imaging.frame import Order
from hqrf.imaging.probabilities import Probabilities, reorder_probabilities, resize_probabilities


@dataclass(frozen=True)
class Placement:
    """A `working` grid with the same extent as the `scan`, whose axes were put in `order`."""

    scan: Shape
    working: Shape
    order: Order = field(default_factory=Order)

    def put_back(self, probabilities: Probabilities) -> Probabilities:
        """Probabilities on the scan's own grid."""
        return reorder_probabilities(
            resize_probabilities(probabilities, self.order.of(self.scan)), self.order.inverse
        )

    def to_scan(self, edge: int) -> Array:
        """The affine from the index of a block of `edge` working voxels to the scan's indices."""
        shape = np.array(self.order.of(self.scan))
        steps = edge * shape / self.working
        affine = np.eye(4)
        affine[:3, :3] = self.order.matrix * steps
        affine[:3, 3] = self.order.matrix @ ((steps - 1) / 2 - self.order.flips * (shape - 1))
        return affine

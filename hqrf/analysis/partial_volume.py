"""Which of a structure's voxels hold the least of the tissue around it.

They are chosen by the mask and by the voxels outside it, never by their own values. So fat within
a muscle counts in full, which it does not in a median.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import Array, Floats, Mask

_SIGMA = 0.5  # voxels: a neighbour across a face weighs 0.066, and across an edge 0.009
_SHELTERED = 0.03
_LEAST_SHARE = 0.1


@dataclass(frozen=True)
class Rim:
    """A structure's `mask` among the fat `fractions`. The edge of the scan exposes nothing."""

    mask: Mask
    fractions: Floats

    def core(self, part: Mask) -> tuple[Mask, bool]:
        """The inner voxels of a part, and whether it is too thin for them.

        A thin part is given the tenth whose outer neighbours are fewest and most like it.
        """
        inner = part & (self._exposure < _SHELTERED)
        if np.count_nonzero(inner) >= _LEAST_SHARE * np.count_nonzero(part):
            return inner, False
        own = self.fractions[_least(self._exposure, part)].mean()
        contrast = np.where(self.mask, 0, np.nan_to_num(np.abs(self.fractions - own)))
        return inner | _least(_spread(contrast), part), True

    @cached_property
    def _exposure(self) -> Floats:
        return _spread(~self.mask)


def _spread(values: Array) -> Floats:
    spread: Floats = ndimage.gaussian_filter(
        values.astype(np.float32), _SIGMA, mode="nearest", radius=1
    )
    return spread


def _least(values: Floats, part: Mask) -> Mask:
    """Ties are all taken, so that no order of the voxels matters."""
    least: Mask = part & (values <= np.quantile(values[part], _LEAST_SHARE) + 1e-6)
    return least

"""Choosing the voxels of a structure that have the least partial volume with other tissue.

They are chosen by the mask and by the voxels outside it, never by their own values. So fat within
a muscle counts in full, which it does not in a median.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import Array, Floats, Mask

_SIGMA = 0.5  # voxels: a neighbour across a face weighs 0.066, and across an edge 0.009
_INNER = 0.03  # an inner voxel's neighbours outside the mask weigh less than this
_LEAST_SHARE = 0.1


@dataclass(frozen=True)
class PartialVolume:
    """A structure's `mask` in a map of fat `fractions`. The scan's edge is not a boundary."""

    mask: Mask
    fractions: Floats

    def core(self, part: Mask) -> tuple[Mask, bool]:
        """The inner voxels of a part, and whether it is too thin for them.

        For a thin part, the tenth of its voxels with the least contrast to the outside is added.
        """
        if not part.any():
            return part, False
        inner = part & (self._outside_weight < _INNER)
        if np.count_nonzero(inner) >= _LEAST_SHARE * np.count_nonzero(part):
            return inner, False
        own = self.fractions[_lowest_tenth(self._outside_weight, part)].mean()
        contrast = np.where(self.mask, 0, np.nan_to_num(np.abs(self.fractions - own)))
        return inner | _lowest_tenth(_blurred(contrast), part), True

    @cached_property
    def _outside_weight(self) -> Floats:
        return _blurred(~self.mask)


def _blurred(values: Array) -> Floats:
    blurred: Floats = ndimage.gaussian_filter(
        values.astype(np.float32), _SIGMA, mode="nearest", radius=1
    )
    return blurred


def _lowest_tenth(values: Floats, part: Mask) -> Mask:
    """The voxels with the lowest values. All ties are taken, so their order does not matter."""
    lowest: Mask = part & (values <= np.quantile(values[part], _LEAST_SHARE) + 1e-6)
    return lowest

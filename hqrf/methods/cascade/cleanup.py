"""Removing components that the training labels say should not be there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hqrf.arrays import Array, Mask
from hqrf.features import filters
from hqrf.features.belief import Field, bounding_box

_ANY_NUMBER = 1_000_000
_SPECK = 0.02  # of a class's volume: a smaller component of the labels is a slip of the hand


@dataclass(frozen=True)
class CleanUp:
    """Keep at most `components`, none under the share `min_share` of the largest."""

    components: int = _ANY_NUMBER
    min_share: float = 0.0

    def __str__(self) -> str:
        steps = [f"keep the largest {self.components}"] * (self.components != _ANY_NUMBER)
        steps += [f"drop parts under {self.min_share:.0%} of the largest"] * (self.min_share > 0)
        return ", ".join(steps) or "none"

    def apply(self, field: Field) -> Field:
        """The field without the rejected components and their fringes."""
        if self == CleanUp() or field.values.size == 0:
            return field
        box = bounding_box(field.values > 0.5, 1)
        components, count = ndimage.label(field.values[box] > 0.5)
        if count < 2:
            return field
        inside = components > 0
        # Weighing by certainty lets a sure component outrank a larger, doubtful one.
        sizes = np.bincount(components[inside], field.values[box][inside] - 0.5)
        ranks = np.argsort(np.argsort(-sizes, kind="stable"))
        kept = (ranks < self.components) & (sizes >= self.min_share * sizes.max())
        kept[0] = False
        keep = kept[components]
        values = field.values.copy()
        values[box][filters.dilate(inside & ~keep) & ~keep] = 0
        return Field(values, field.start)


def component_sizes(mask: Mask) -> Array:
    """The sizes of a label's real components, as shares of the largest."""
    if not mask.any():
        return np.empty(0)
    sizes = np.bincount(ndimage.label(mask[bounding_box(mask)])[0].ravel())[1:]
    return np.asarray(sizes[sizes >= min(_SPECK * sizes.sum(), sizes.max())] / sizes.max())


def candidates(sizes: Sequence[Array]) -> list[CleanUp]:
    """The steps that the labels' components suggest, the mildest first."""
    found = [parts for parts in sizes if parts.size]
    if not found:
        return [CleanUp()] * 3
    smallest = round(0.25 * float(min(parts.min() for parts in found)), 2)
    usual = int(np.quantile([parts.size for parts in found], 0.9, method="higher"))
    return [CleanUp(), CleanUp(min_share=smallest), CleanUp(usual, smallest)]

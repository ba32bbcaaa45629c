"""The last steps for one class: smoothing, a gain on its odds, and removing stray components."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hqrf.core import records
from hqrf.core.arrays import Floats, Spacing
from hqrf.core.records import Record
from hqrf.imaging import filters
from hqrf.imaging.belief import Field
from hqrf.imaging.boxes import bounding_box


@dataclass(frozen=True)
class CleanUp:
    """The defaults change nothing.

    Probabilities are blurred by σ = `smoothing` of the shortest voxel side, and their odds are
    multiplied by `gain`. Then at most `components` stay (0 is any number), none smaller than the
    share `min_share` of the largest.
    """

    smoothing: float = 0.0
    gain: float = 1.0
    components: int = 0
    min_share: float = 0.0

    def __str__(self) -> str:
        steps = {
            f"smooth by {self.smoothing:g} voxels": self.smoothing > 0,
            f"odds × {self.gain:g}": self.gain != 1,
            f"keep the largest {self.components}": self.components > 0,
            f"drop parts under {self.min_share:.0%} of the largest": self.min_share > 0,
        }
        return ", ".join(step for step, used in steps.items() if used) or "none"

    def apply(self, field: Field, spacing_mm: Spacing) -> Field:
        if self == CleanUp() or field.values.size == 0:
            return field
        values = filters.smooth(
            field.values, [self.smoothing * min(spacing_mm) / s for s in spacing_mm]
        )
        values = values * self.gain / (1 + (self.gain - 1) * values)
        if self.components or self.min_share:
            self._drop_components(values[bounding_box(values > 0.5, 3)])
        return Field(values, field.start)

    def _drop_components(self, values: Floats) -> None:
        """Zero the rejected components and their fringes, in place."""
        inside = values > 0.5
        if not inside.any():
            return
        components, _ = ndimage.label(inside)
        members = components[inside] - 1
        # Weighing by certainty lets a sure component outrank a larger, doubtful one.
        sizes = np.bincount(members, values[inside] - 0.5)
        ranks = np.argsort(np.argsort(-sizes, kind="stable"))
        kept = (ranks < (self.components or sizes.size)) & (sizes >= self.min_share * sizes.max())
        if not kept.all():
            rejected = np.zeros_like(inside)
            rejected[inside] = ~kept[members]
            values[rejected | (filters.dilate(rejected) & ~inside)] = 0

    @classmethod
    def from_record(cls, record: Record) -> "CleanUp":
        return cls(
            records.number(record, "smoothing", 0, 10),
            records.number(record, "gain", 0.01, 100),
            records.integer(record, "components", 0, 2**31),
            records.number(record, "min_share", 0, 1),
        )

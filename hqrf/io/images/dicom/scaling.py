"""What a DICOM frame's stored values mean."""

import math
from dataclasses import dataclass
from typing import Self

from hqrf.io.images.dicom.tags import Tags


@dataclass(frozen=True)
class Scaling:
    """A viewer displays `slope` × the stored value + `intercept`."""

    slope: float = 1.0
    intercept: float = 0.0
    scale_slope: float | None = None
    """Philips stores `scale_slope` × signal + `scale_intercept`. Both vary by image type."""
    scale_intercept: float = 0.0
    unread: str = ""
    """The description of a non-linear scaling, which hqrf cannot apply; otherwise empty."""

    @classmethod
    def of(cls, tags: Tags) -> Self:
        """Read the rescale slope and intercept or, if they are 1 and 0, the real-world mapping."""
        line = tags.number("RescaleSlope") or 1.0, tags.number("RescaleIntercept") or 0.0
        scale = tags.number("PhilipsScaleSlope") or None, tags.number("PhilipsScaleIntercept") or 0
        if any(True for _ in tags.items("ModalityLUTSequence")):
            return cls(unread="a modality look-up table (0028,3000)")
        if line != (1, 0):
            return cls(*line, *scale)
        lines = {
            (item.number("RealWorldValueSlope") or 0, item.number("RealWorldValueIntercept") or 0)
            for item in tags.items("RealWorldValueMappingSequence")
        }
        if len(lines) > 1 or not all(slope for slope, _ in lines):
            return cls(unread="a table or several real-world value mappings (0040,9096)")
        return cls(*next(iter(lines), line), *scale)

    def line(self, is_map: bool) -> tuple[float, float]:
        """The slope and the intercept that give the signal, or a map's displayed value."""
        if is_map or not self.scale_slope:
            return self.slope, self.intercept
        divisor = self.slope * self.scale_slope
        # The two intercepts are usually equivalent, but an archive may have dropped either.
        stated = -self.scale_intercept * self.slope
        are_alike = not stated or math.isclose(stated, self.intercept, rel_tol=1e-3)
        return self.slope / divisor, (self.intercept if are_alike else stated) / divisor

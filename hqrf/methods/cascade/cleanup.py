"""The last steps for one class: smoothing, a gain on its odds, and removing stray components."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from hqrf.core import records
from hqrf.core.arrays import Array, Floats, Mask, Spacing
from hqrf.core.parallel import share
from hqrf.core.records import Record
from hqrf.imaging import filters
from hqrf.imaging.boxes import bounding_box, box_shape, box_start, enclosing, shifted
from hqrf.imaging.probabilities import Field, Probabilities

_SPECK = 0.02  # of a class's volume: smaller components of the labels are drawing errors
_POSSIBLE = 0.1  # lower probabilities do not count towards the expected volume
_THRESHOLDS = (0.2, 0.6)


@dataclass(frozen=True)
class CleanUp:
    """The post-processing of one class. The defaults change nothing.

    Probabilities are blurred by σ = `smoothing` of the shortest voxel side. With `keeps_volume`,
    their odds are scaled so that the mask's volume equals their sum. The odds are multiplied by
    `gain`. Then at most `components` are kept (0 is any number), none smaller than the share
    `min_share` of the largest.
    """

    smoothing: float = 0.0
    gain: float = 1.0
    components: int = 0
    min_share: float = 0.0
    keeps_volume: bool = False

    def __str__(self) -> str:
        steps = {
            f"smooth by {self.smoothing:g} voxels": self.smoothing > 0,
            "keep the expected volume": self.keeps_volume,
            f"odds × {self.gain:.2f}": self.gain != 1,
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
        gain = self.gain * (_volume_keeping_gain(values) if self.keeps_volume else 1)
        values = values * gain / (1 + (gain - 1) * values)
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
        # Weighting by probability lets a confident component outrank a larger, doubtful one.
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
            records.value(record, "keeps_volume", bool),
        )


def _volume_keeping_gain(values: Floats) -> float:
    """The factor on the odds that makes the count of voxels above 0.5 equal the expected volume.

    A fixed threshold shrinks a structure in scans where the model is uncertain of it.
    A structure that was not found stays absent.
    """
    possible = values[values > _POSSIBLE]
    if not (possible > 0.5).any():
        return 1.0
    n_left_out = possible.size - math.ceil(possible.sum(dtype=float))
    threshold = float(np.partition(possible, n_left_out)[n_left_out].clip(*_THRESHOLDS))
    return (1 - threshold) / threshold


def clean(
    probabilities: Probabilities, steps: Sequence[CleanUp], spacing_mm: Spacing
) -> Probabilities:
    """Apply each class's clean-up, and then `close_gaps`."""
    pairs = zip(steps, probabilities.fields, strict=True)
    cleaned = share(lambda pair: pair[0].apply(pair[1], spacing_mm), pairs)
    return close_gaps(Probabilities.of(cleaned, probabilities.shape))


def component_sizes(mask: Mask) -> Array:
    """The sizes of a label's components, without specks, as shares of the largest."""
    if not mask.any():
        return np.empty(0)
    sizes = np.bincount(ndimage.label(mask[bounding_box(mask)])[0].ravel())[1:]
    return np.asarray(sizes[sizes >= min(_SPECK * sizes.sum(), sizes.max())] / sizes.max())


def component_options(step: CleanUp, sizes: Sequence[Array]) -> list[CleanUp]:
    """`step`, and variants of it with limits on components taken from the training labels."""
    found = [parts for parts in sizes if parts.size]
    if not found:
        return [step]
    mild = replace(step, min_share=round(0.25 * float(min(parts.min() for parts in found)), 2))
    usual = int(np.quantile([parts.size for parts in found], 0.8, method="higher"))
    return [step, mild, replace(mild, components=usual)]


def close_gaps(probabilities: Probabilities) -> Probabilities:
    """Close the background gaps where neighbouring classes share a cell's probability.

    The most probable class gets the combined odds of all classes against the background.
    """
    if len(probabilities.fields) < 2:
        return probabilities
    box = enclosing(field.box for field in probabilities.fields)
    total, top = probabilities.total(box), np.full(box_shape(box), 1e-12, np.float32)
    places = [shifted(field.box, box_start(box)) for field in probabilities.fields]
    pairs = [
        (f, place) for f, place in zip(probabilities.fields, places, strict=True) if f.values.size
    ]
    for field, place in pairs:
        np.maximum(top[place], field.values, out=top[place])
    total += np.maximum(1 - total, 0) * top / np.maximum(total, top)
    scaled = {id(f): Field(f.values / total[place], f.start) for f, place in pairs}
    return Probabilities(
        tuple(scaled.get(id(field), field) for field in probabilities.fields), probabilities.shape
    )

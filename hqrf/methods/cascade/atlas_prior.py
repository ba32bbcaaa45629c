"""A model's atlases, which find the anatomy and the region of interest (ROI) in a scan."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from hqrf.core import records
from hqrf.core.arrays import Box
from hqrf.core.records import Record, require
from hqrf.imaging.boxes import box_shape, enclosing, grow, overlap
from hqrf.imaging.image import Image
from hqrf.imaging.overlap import dice_per_class
from hqrf.imaging.probabilities import Probabilities
from hqrf.imaging.registration.atlas import Atlas
from hqrf.imaging.registration.prior import find_prior, placement_cost
from hqrf.imaging.registration.settings import RegistrationSettings

MAX_ATLASES = 100
_COSTED_ATLASES = 4


@dataclass(frozen=True)
class PriorUse:
    """How the layers use a scan's prior."""

    margin_mm: float = records.constant(0.0, 0, 1e5)
    """The ROI extends this far beyond the cells whose prior exceeds `roi_threshold`."""
    roi_threshold: float = records.constant(0.1, 0, 1)
    search_mm: float = records.constant(0.0, 0, 1e5)
    """The first layer looks for each class within this distance of its prior."""
    first_layer_share: float = records.constant(0.5, 0, 1)
    """The prior's weight in the first layer's result, if the trees do not read the prior."""

    def find_roi(self, image: Image, prior: Probabilities | None) -> Box:
        """The part of an image that the trees see: no empty slices, nothing far from the prior."""
        filled, fields = image.filled_box(), prior.fields if prior else ()
        found = enclosing(field.trimmed(self.roi_threshold).box for field in fields)
        margin = tuple(np.ceil(self.margin_mm / np.array(image.spacing_mm)).astype(int).tolist())
        roi = overlap(grow(found, margin, image.shape), filled)
        return roi if all(box_shape(found)) and all(box_shape(roi)) else filled


@dataclass(frozen=True)
class AtlasPrior:
    """The `atlases`, which also serve as their mirror images along the `mirror` axes.

    Trees learn to use a prior from training scans whose prior comes from other subjects. With one
    subject there is no such scan, and `prior_is_feature` is false.
    """

    registration: RegistrationSettings
    atlases: tuple[Atlas, ...]
    mirror: tuple[int, ...]
    prior_is_feature: bool
    use: PriorUse

    def find(self, image: Image, n_foreground: int) -> Probabilities:
        """Register the atlases to a scan, and return their vote."""
        return find_prior(image, self._all_atlases, self.registration, n_foreground)

    def cost(self, image: Image) -> float:
        """The scan's mismatch with the first few atlases: 0 for a copy, about 1 if unrelated."""
        return placement_cost(image, self.atlases[:_COSTED_ATLASES], self.registration)

    @cached_property
    def _all_atlases(self) -> list[Atlas]:
        return with_mirror_images(self.atlases, self.mirror)

    def patient_data(self) -> str:
        """What the atlases reveal of the people who were scanned."""
        where = "in and next to them"
        if not self.registration.is_cropped:
            where = f"up to {self.registration.margin_mm:g} mm around their box"
        return (
            f"{len(self.atlases)} atlas(es), each the labels of one training scan and, {where}, "
            f"descriptors of its edges and shades in cells of {self.registration.levels_mm[-1]:g} "
            "mm, from which a coarse picture can be made"
        )

    def to_record(self) -> Record:
        return {
            "registration": asdict(self.registration),
            "atlases": [atlas.to_record() for atlas in self.atlases],
            "mirror": list(self.mirror),
            "prior_is_feature": self.prior_is_feature,
            **asdict(self.use),
        }

    @classmethod
    def from_record(cls, record: Record, n_classes: int) -> "AtlasPrior":
        registration = records.constants(record, "registration", RegistrationSettings)
        atlases = records.values(record, "atlases", dict)
        mirror = records.values(record, "mirror", int)
        require(1 <= len(atlases) <= MAX_ATLASES, f"1 to {MAX_ATLASES} atlases")
        require(len(mirror) <= 3 and set(mirror) <= {0, 1, 2}, "known axes in 'mirror'")
        return cls(
            registration,
            tuple(Atlas.from_record(atlas, registration, n_classes) for atlas in atlases),
            tuple(mirror),
            records.value(record, "prior_is_feature", bool),
            records.constants({"atlas_prior": record}, "atlas_prior", PriorUse),
        )


def with_mirror_images(atlases: Sequence[Atlas], mirror: Sequence[int]) -> list[Atlas]:
    """The atlases, followed by their mirror images along each axis of `mirror`."""
    return [*atlases, *(atlas.mirrored(axis) for axis in mirror for atlas in atlases)]


def agreement(result: Probabilities, prior: Probabilities) -> tuple[float, ...]:
    """Each class's Dice between a result's labels and the prior's; 1 if neither has the class."""
    dice = dice_per_class(result.labels(), prior.labels(), len(prior.fields) + 1)
    return tuple(np.nan_to_num(dice, nan=1).tolist())

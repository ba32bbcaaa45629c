"""The atlases that find the anatomy, and the part of a scan in which the trees then work."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from hqrf.analysis.metrics import dice_per_class
from hqrf.core import records
from hqrf.core.arrays import Box
from hqrf.core.records import Record, require
from hqrf.imaging.belief import Belief
from hqrf.imaging.boxes import box_shape, enclosing, grow, overlap
from hqrf.imaging.image import Image
from hqrf.imaging.registration.atlas import Atlas
from hqrf.imaging.registration.prior import find_prior
from hqrf.imaging.registration.scheme import Scheme

MAX_ATLASES = 100


@dataclass(frozen=True)
class Guide:
    """`atlases` also serve as their mirror images along the `mirror` axes.

    The trees work within `margin_mm` of the prior, and the first layer looks for each class within
    `search_mm` of its own. From one subject they cannot learn to read a prior: then `is_read` is
    false, and the prior takes half of the first layer's answer.
    """

    scheme: Scheme
    atlases: tuple[Atlas, ...]
    mirror: tuple[int, ...]
    margin_mm: float
    search_mm: float
    is_read: bool

    @cached_property
    def pool(self) -> list[Atlas]:
        return with_mirror_images(self.atlases, self.mirror)

    def prior(self, image: Image, n_foreground: int) -> Belief:
        return find_prior(image, self.pool, self.scheme, n_foreground)

    def contents(self) -> str:
        """What the atlases tell of the people who were scanned."""
        return (
            f"{len(self.atlases)} atlas(es), each the labels of one training scan and, up to "
            f"{self.scheme.margin_mm:g} mm around their box, descriptors of its edges and shades "
            f"in cells of {self.scheme.levels_mm[-1]:g} mm, from which a coarse picture can be made"
        )

    def to_record(self) -> Record:
        return {
            "scheme": asdict(self.scheme),
            "atlases": [atlas.to_record() for atlas in self.atlases],
            "mirror": list(self.mirror),
            "margin_mm": self.margin_mm,
            "search_mm": self.search_mm,
            "is_read": self.is_read,
        }

    @classmethod
    def from_record(cls, record: Record, n_classes: int) -> "Guide":
        scheme = records.constants(record, "scheme", Scheme)
        atlases, mirror = (
            records.values(record, "atlases", dict),
            records.values(record, "mirror", int),
        )
        require(1 <= len(atlases) <= MAX_ATLASES, f"1 to {MAX_ATLASES} atlases")
        require(len(mirror) <= 3 and set(mirror) <= {0, 1, 2}, "known axes in 'mirror'")
        return cls(
            scheme,
            tuple(Atlas.from_record(atlas, scheme, n_classes) for atlas in atlases),
            tuple(mirror),
            records.number(record, "margin_mm", 0, 1e5),
            records.number(record, "search_mm", 0, 1e5),
            records.value(record, "is_read", bool),
        )


def with_mirror_images(atlases: Sequence[Atlas], mirror: Sequence[int]) -> list[Atlas]:
    return [*atlases, *(atlas.mirrored(axis) for axis in mirror for atlas in atlases)]


def find_site(image: Image, prior: Belief | None, margin_mm: float) -> Box:
    """The part of an image that the trees see: no empty slices, and nothing far from the prior."""
    filled = image.filled_box()
    found = enclosing(field.trimmed(0.1).box for field in (prior.fields if prior else ()))
    margin = tuple(np.ceil(margin_mm / np.array(image.spacing_mm)).astype(int).tolist())
    site = overlap(grow(found, margin, image.shape), filled)
    return site if all(box_shape(found)) and all(box_shape(site)) else filled


def agreement(belief: Belief, prior: Belief) -> tuple[float, ...]:
    """Each class's Dice between two beliefs' labels; 1 if neither has it."""
    dice = dice_per_class(belief.labels(), prior.labels(), len(prior.fields) + 1)
    return tuple(np.nan_to_num(dice, nan=1).tolist())

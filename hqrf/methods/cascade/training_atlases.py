"""Atlases made of training scans, and each training scan's prior from other subjects' atlases.

Every atlas, registration and prior is cached, so adding a scan reuses the earlier work.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import NamedTuple

from hqrf.core.parallel import each, share
from hqrf.core.records import Record
from hqrf.imaging.probabilities import Probabilities, pack_fields, unpack_fields
from hqrf.imaging.registration.atlas import Atlas
from hqrf.imaging.registration.fusion import fuse
from hqrf.imaging.registration.prior import choose, place, refine
from hqrf.imaging.registration.pyramid import build_pyramid
from hqrf.imaging.registration.settings import RegistrationSettings
from hqrf.imaging.registration.warp import Warp
from hqrf.io.cache import key_of
from hqrf.methods.cascade.atlas_prior import MAX_ATLASES, with_mirror_images
from hqrf.methods.examples import Example

CACHE_VERSION = 4
"""Raise this with any edit that changes a prior or the training, so that caches are rebuilt."""
_ATLASES_PER_CLASS = 4


class PriorNames(NamedTuple):
    """The names in the cache of a training scan's priors.

    A limb's augmented copies also get the atlas of the other limb. Priors from only one or two
    other subjects are worse than at prediction, so the trees would learn to ignore them.
    """

    original: str
    augmented: str


@dataclass(frozen=True)
class TrainingAtlases:
    """The `atlases` that were made of some training `scans`, and the axes that mirror them."""

    registration: RegistrationSettings
    scans: tuple[Example, ...]
    atlases: tuple[Atlas, ...]
    mirror: tuple[int, ...]
    n_foreground: int

    @classmethod
    def of(
        cls,
        scans: Sequence[Example],
        registration: RegistrationSettings,
        mirror: tuple[int, ...],
        n_foreground: int,
    ) -> "TrainingAtlases":
        atlases = tuple(each(partial(_atlas, registration, n_foreground), scans, "atlases"))
        return cls(registration, tuple(scans), atlases, mirror, n_foreground)

    @property
    def has_several_subjects(self) -> bool:
        """Whether every training scan can get a prior from another subject."""
        return len({scan.subject for scan in self.scans}) > 1

    def cache_priors(self, example: Example) -> "PriorNames":
        """Find a scan's priors unless they are cached, and return their names in the cache."""
        others = [scan for scan in self.scans if scan.subject != example.subject]
        other_limb = [scan for scan in self.scans if scan.key == example.other_limb]
        return PriorNames(*(self._cache(example, own) for own in (others, others + other_limb)))

    def _cache(self, example: Example, sources: Sequence[Example]) -> str:
        scans = self.scans * (1 + len(self.mirror))
        candidates = [
            (key_of(scan.key, atlas.handedness, self.registration, CACHE_VERSION), atlas)
            for scan, atlas in zip(
                scans, with_mirror_images(self.atlases, self.mirror), strict=True
            )
            if scan in sources
        ]
        name = f"{example.key}-prior-{key_of([key for key, _ in candidates])}"
        example.cache.get(name, lambda: pack_fields(self._prior(example, candidates).fields))
        for step, (key, _) in product(("placed", "registered"), candidates):
            example.cache.keep(f"{example.key}-{step}-{key}")
        return name

    def _prior(self, example: Example, candidates: Sequence[tuple[str, Atlas]]) -> Probabilities:
        registration, pyramid = self.registration, build_pyramid(example.image(), self.registration)

        def cached(step: str, key: str, compute: Callable[[], Warp]) -> Warp:
            name = f"{example.key}-{step}-{key}"
            return Warp.from_array(example.cache.get(name, lambda: compute().to_array()))

        def placed(index: int) -> Warp:
            key, atlas = candidates[index]
            return cached("placed", key, partial(place, pyramid, registration, atlas))

        def registered(index: int) -> tuple[Atlas, Warp]:
            key, atlas = candidates[index]
            refined = partial(refine, pyramid, registration, atlas, rough[index])
            return atlas, cached("registered", key, refined)

        rough = share(placed, range(len(candidates)))
        chosen = choose([atlas for _, atlas in candidates], rough, registration)
        return fuse(pyramid, share(registered, chosen), registration, self.n_foreground)


def load_prior(example: Example, name: str) -> Probabilities:
    return Probabilities(unpack_fields(example.cache.load(name)), example.shape)


def choose_atlas_scans(examples: Sequence[Example], count: int) -> list[Example]:
    """Choose scans of as many subjects as possible. Adding a scan displaces at most one.

    Scans that a person labelled come first, and of those the ones with the most classes. Further
    scans are added for a class that few of the chosen ones have.
    """
    ranked = sorted(examples, key=lambda e: (e.is_model_labelled, len(e.undrawn), key_of(e.name)))
    turns: dict[str, list[Example]] = {}
    for example in ranked:
        turns.setdefault(example.subject, []).append(example)
    ranked.sort(key=lambda example: turns[example.subject].index(example))
    chosen, wanted = ranked[:count], min(count, _ATLASES_PER_CLASS)
    for example in ranked[count:MAX_ATLASES]:
        lacking = Counter(index for scan in chosen for index in scan.undrawn - example.undrawn)
        if any(len(chosen) - times < wanted for times in lacking.values()):
            chosen.append(example)
    return chosen


def _atlas(registration: RegistrationSettings, n_foreground: int, example: Example) -> Atlas:
    @cache
    def fresh() -> Record:
        return Atlas.of(example.image(), example.labels(), registration).to_record()

    name = f"{example.key}-atlas-{key_of(registration, CACHE_VERSION)}"
    parts = (
        "labels",
        "extent_mm",
        *(f"descriptors_{n}" for n in range(len(registration.levels_mm))),
    )
    record = {p: example.cache.get(f"{name}-{p}", partial(lambda p: fresh()[p], p)) for p in parts}
    return Atlas.from_record(
        record | {"undrawn": sorted(example.undrawn)}, registration, n_foreground + 1
    )

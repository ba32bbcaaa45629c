"""The priors of the training scans, each from the atlases of other subjects.

Every atlas, registration and prior is cached, so one more labelled scan costs only its own.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product

from hqrf.core.parallel import each, share
from hqrf.core.records import Record
from hqrf.imaging.belief import Belief, pack_fields, unpack_fields
from hqrf.imaging.registration.atlas import Atlas
from hqrf.imaging.registration.description import describe
from hqrf.imaging.registration.fusion import fuse
from hqrf.imaging.registration.prior import choose, place, refine
from hqrf.imaging.registration.scheme import Scheme
from hqrf.imaging.registration.warp import Warp
from hqrf.io.store.cache import key_of
from hqrf.methods.cascade.guide import MAX_ATLASES, with_mirror_images
from hqrf.methods.examples import Example

_VERSION = 1  # raise this with any edit that changes a prior under the same scheme
_DONORS_OF_A_CLASS = 4


@dataclass(frozen=True)
class Library:
    """The atlases of the `donors`, with their mirror images."""

    scheme: Scheme
    donors: tuple[Example, ...]
    atlases: tuple[Atlas, ...]
    mirror: tuple[int, ...]
    n_foreground: int

    @classmethod
    def collect(
        cls, donors: Sequence[Example], scheme: Scheme, mirror: tuple[int, ...], n_foreground: int
    ) -> "Library":
        atlases = tuple(each(partial(_atlas, scheme, n_foreground), donors, "atlases"))
        return cls(scheme, tuple(donors), atlases, mirror, n_foreground)

    @property
    def serves_training(self) -> bool:
        """Whether every training scan has an atlas of another subject."""
        return len({donor.subject for donor in self.donors}) > 1

    def cache_prior(self, example: Example) -> str:
        """Find a scan's prior unless it is cached, and return its name in the cache."""
        donors = self.donors * (1 + len(self.mirror))
        pool = [
            (key_of(donor.key, atlas.handedness, self.scheme, _VERSION), atlas)
            for donor, atlas in zip(
                donors, with_mirror_images(self.atlases, self.mirror), strict=True
            )
            if donor.subject != example.subject
        ]
        name = f"{example.key}-prior-{key_of([key for key, _ in pool])}"
        example.cache.get(name, lambda: pack_fields(self._prior(example, pool).fields))
        for step, (key, _) in product(("placed", "registered"), pool):
            example.cache.keep(f"{example.key}-{step}-{key}")
        return name

    def _prior(self, example: Example, pool: Sequence[tuple[str, Atlas]]) -> Belief:
        scheme, description = self.scheme, describe(example.image(), self.scheme)

        def cached(step: str, key: str, compute: Callable[[], Warp]) -> Warp:
            name = f"{example.key}-{step}-{key}"
            return Warp.from_array(example.cache.get(name, lambda: compute().to_array()))

        def placed(index: int) -> Warp:
            key, atlas = pool[index]
            return cached("placed", key, partial(place, description, scheme, atlas))

        def voter(index: int) -> tuple[Atlas, Warp]:
            key, atlas = pool[index]
            refined = partial(refine, description, scheme, atlas, rough[index])
            return atlas, cached("registered", key, refined)

        rough = share(placed, range(len(pool)))
        chosen = choose([atlas for _, atlas in pool], rough, scheme)
        return fuse(description, share(voter, chosen), scheme, self.n_foreground)


def load_prior(example: Example, name: str) -> Belief:
    return Belief(unpack_fields(example.cache.load(name)), example.shape)


def choose_donors(examples: Sequence[Example], count: int) -> list[Example]:
    """Scans of as many subjects as possible. One more scan displaces at most one of them.

    Those with the most classes go first, and further ones join for a class that few of them have.
    """
    ranked = sorted(examples, key=lambda example: (len(example.undrawn), key_of(example.name)))
    turns: dict[str, list[Example]] = {}
    for example in ranked:
        turns.setdefault(example.subject, []).append(example)
    ranked.sort(key=lambda example: turns[example.subject].index(example))
    chosen, wanted = ranked[:count], min(count, _DONORS_OF_A_CLASS)
    for example in ranked[count:MAX_ATLASES]:
        lacking = Counter(index for donor in chosen for index in donor.undrawn - example.undrawn)
        if any(len(chosen) - times < wanted for times in lacking.values()):
            chosen.append(example)
    return chosen


def _atlas(scheme: Scheme, n_foreground: int, example: Example) -> Atlas:
    @cache
    def fresh() -> Record:
        return Atlas.of(example.image(), example.labels(), scheme).to_record()

    name = f"{example.key}-atlas-{key_of(scheme, _VERSION)}"
    parts = ("labels", "extent_mm", *(f"words_{n}" for n in range(len(scheme.levels_mm))))
    record = {p: example.cache.get(f"{name}-{p}", partial(lambda p: fresh()[p], p)) for p in parts}
    return Atlas.from_record(
        record | {"undrawn": sorted(example.undrawn)}, scheme, n_foreground + 1
    )

"""The paper's four groups of features: local and contextual, within and across channels.

Each is the mean of a basic feature over some of the 27 patches around and including a patch, for
some features minus one of the patch's own basic features. They are assembled on demand.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, permutations, product

import numpy as np

from hqrf.core.arrays import NEIGHBOURS, Array, Floats, Shape
from hqrf.core.jit import kernel, read_only
from hqrf.imaging.image import Image
from hqrf.methods.paper.features.basics import (
    OF_CHANNEL,
    OF_PAIR,
    UNIT,
    basic_features,
    basic_names,
)
from hqrf.methods.paper.features.pyramid import Grid, Pyramid, patch_medians

_DIRECTIONS = (("", "R", "L"), ("", "A", "P"), ("", "S", "I"))  # indexed by 0, 1 and −1
_OF_NEIGHBOUR = ("median", "spread", "gradient", "minimum", "maximum")


@dataclass(frozen=True)
class Feature:
    """The mean of the basic feature `source` at `offsets`, less the patch's own `baseline`."""

    name: str
    source: int
    offsets: tuple[Shape, ...]
    baseline: int | None = None


@cache
def catalogue(channels: tuple[str, ...]) -> tuple[Feature, ...]:
    """Every feature, grouped by kind: 228 for one channel and 529 for two."""
    # Rows are found by the channels' indices, since joining their names could give duplicates.
    places = [str(place) for place in range(len(channels))]
    rows = {name: row for row, name in enumerate(basic_names(places))}
    names = basic_names(channels)
    here: dict[str, tuple[Shape, ...]] = {"": ((0, 0, 0),)}
    around = {" around": NEIGHBOURS}
    neighbours = {f" at {_direction(offset)}": (offset,) for offset in NEIGHBOURS}
    sides = {
        f" on side {_DIRECTIONS[axis][sign]}": tuple(o for o in NEIGHBOURS if o[axis] == sign)
        for axis in range(3)
        for sign in (-1, 1)
    }
    features: list[Feature] = []

    def add(source: str, regions: Mapping[str, tuple[Shape, ...]], baseline: str = "") -> None:
        less = f" - own {names[rows[baseline]]}" if baseline else ""
        for where, offsets in regions.items():
            name = names[rows[source]] + where + less
            features.append(Feature(name, rows[source], offsets, rows.get(baseline)))

    for channel in places:
        for regions, basic in product((here, around), OF_CHANNEL):
            add(f"{channel} {basic}", regions)
        for basic in _OF_NEIGHBOUR:
            add(f"{channel} {basic}", sides | neighbours)
        add(f"{channel} median", sides | neighbours, f"{channel} median")
    for (first, second), basic in product(combinations(places, 2), OF_PAIR):
        add(f"{first}/{second} {basic}", here | sides)
    for first, second in permutations(places, 2):
        add(f"{first} median", neighbours, f"{second} median")
    return tuple(features)


def _direction(offset: Shape) -> str:
    return "".join(letters[step] for letters, step in zip(_DIRECTIONS, offset, strict=True))


@dataclass(frozen=True)
class Selection:
    """Some features, as the arrays that a kernel reads. Feature f owns a span of `offsets`."""

    sources: Array
    baselines: Array
    starts: Array
    offsets: Array

    @classmethod
    def of(cls, channels: tuple[str, ...], numbers: Sequence[int] | Array) -> "Selection":
        """The features at these places of the catalogue."""
        features = [catalogue(channels)[number] for number in numbers]
        return cls(
            np.array([f.source for f in features], np.int64),
            np.array([-1 if f.baseline is None else f.baseline for f in features], np.int64),
            np.cumsum([0, *(len(f.offsets) for f in features)]),
            np.array([offset for f in features for offset in f.offsets], np.int64).reshape(-1, 3),
        )


@dataclass(frozen=True)
class Patches:
    """A scan's pyramid with the basic features of its patches."""

    pyramid: Pyramid
    basics: Array

    @classmethod
    def of(cls, image: Image, n_layers: int) -> "Patches":
        """The unshifted octree of an image."""
        pyramid = Pyramid(image.shape, n_layers)
        medians = patch_medians(image.channels, pyramid)
        return cls(pyramid, basic_features(image.channels, medians, pyramid))

    def table(self, features: Selection, grid: Grid, slots: Array) -> Floats:
        """``[feature, patch]`` for the patches in these slots, none of them in the margin."""
        table = np.zeros((len(features.sources), len(slots)), np.float32)
        _assemble(
            read_only(self.basics),
            slots + self.pyramid.spans[grid].start,
            features.sources,
            features.baselines,
            features.starts,
            features.offsets @ grid.strides,
            table,
        )
        return table


@kernel
def _assemble(
    basics: Array,
    slots: Array,
    sources: Array,
    baselines: Array,
    starts: Array,
    steps: Array,
    table: Floats,
) -> None:
    """Fill a table of zeros. The sums are of small integers, so their order does not matter."""
    for feature in range(table.shape[0]):
        source, out = basics[sources[feature]], table[feature]
        count = starts[feature + 1] - starts[feature]
        for index in range(starts[feature], starts[feature + 1]):
            step = steps[index]
            for i in range(slots.size):
                out[i] += source[np.uint64(slots[i] + step)]
        if baselines[feature] >= 0:
            own = basics[baselines[feature]]
            for i in range(slots.size):
                out[i] -= np.float32(count * own[np.uint64(slots[i])])
        scale = np.float32(1 / (count * UNIT))
        for i in range(slots.size):
            out[i] *= scale

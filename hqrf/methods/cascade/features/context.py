"""Context features: a map's value near a cell, minus a map's value at the cell."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hqrf.core import records
from hqrf.core.arrays import NEIGHBOURS, Array, Floats, Ints, Shape
from hqrf.core.records import Record, require
from hqrf.methods.cascade.features.maps import class_map_names, contrast_names, image_map_names

NOTHING = -1
_FACES = [d for d in NEIGHBOURS if np.abs(d).sum() == 1]
_STAR = [d for d in NEIGHBOURS if np.abs(d).sum() != 2]
_PROFILE = [(step, 0) for step in (-4, -2.5, -1.5, -0.75, 0.75, 1.5, 2.5, 4)] + [(0, -1), (0, 1)]
_CELL_ODDS, _STEERED_ODDS = 3.0, 1.5

_Pair = tuple[str, str | None]


@dataclass(frozen=True)
class ContextFeatures:
    """The definitions of a layer's context features. A map is given by its place in `maps`.

    A row of `fixed` is (map, map at the cell, x, y, z), with the offset in cells of the layer's
    nominal size. Then each row of `steered`, (map, map at the cell), is read at each step of the
    `profile`: an offset in cells across the inherited boundary and in slices, positive inwards.
    A profile is similar all round a structure, so one node can serve its whole surface.
    """

    maps: tuple[str, ...]
    fixed: Ints
    steered: Ints
    profile: Floats

    def __len__(self) -> int:
        return len(self.fixed) + len(self.steered) * len(self.profile)

    @property
    def reach(self) -> float:
        """The largest offset, in cells."""
        return float(np.abs(np.append(self.fixed[:, 2:], self.profile)).max(initial=1))

    def sampling_weights(self) -> Array:
        """How often a node should draw each feature, relative to the others."""
        at_cell = ~self.fixed[:, 2:].any(axis=1)
        steered = np.full(len(self) - len(self.fixed), _STEERED_ODDS)
        return np.concatenate([np.where(at_cell, _CELL_ODDS, 1.0), steered])

    def names(self, channels: Sequence[str], cell_mm: float) -> list[str]:
        spelt = dict(
            zip(contrast_names(len(channels)), [*channels, "/".join(channels[:2])], strict=False)
        )
        maps = [
            next((name.removesuffix(c) + spelt[c] for c in spelt if name.endswith(c)), name)
            for name in self.maps
        ]

        def name(read: int, where: list[str], base: int) -> str:
            place = f" ({', '.join(where)})" if where else ""
            return maps[read] + place + ("" if base == NOTHING else f" − {maps[base]}")

        def offset(steps: Array) -> list[str]:
            sides = zip(steps.tolist(), ("LR", "PA", "IS"), strict=True)
            return [
                f"{abs(step) * cell_mm:.3g} mm {ends[step > 0]}" for step, ends in sides if step
            ]

        def inwards(cells: float, slices: float) -> list[str]:
            steps = ((cells, f"{abs(cells) * cell_mm:.3g} mm"), (slices, f"{abs(slices):g} slice"))
            return [f"{text} {'in' if step > 0 else 'out'}wards" for step, text in steps if step]

        return [name(row[0], offset(row[2:]), row[1]) for row in self.fixed] + [
            name(read, inwards(*step), base)
            for step in self.profile.tolist()
            for read, base in self.steered
        ]

    @classmethod
    def from_record(cls, record: Record, known: tuple[str, ...], inherits: bool) -> Self:
        names = records.values(record, "maps", str)
        maps = tuple(records.known({"maps": name}, "maps", known) for name in names)
        fixed = records.array(record, "fixed", np.int32, None, 5)
        steered = records.array(record, "steered", np.int32, None, 2)
        profile = records.array(record, "profile", np.float32, None, 2)
        for rows in (fixed, steered):
            require(((rows[:, :2] >= (0, NOTHING)) & (rows[:, :2] < len(maps))).all(), "known maps")
        near = ((fixed[:, 2:] >= -64) & (fixed[:, 2:] <= 64)).all() and (abs(profile) <= 64).all()
        require(near and (inherits or profile.size == 0), "reads near their cell")
        reads = cls(maps, fixed, steered, profile)
        require(len(reads) <= 10_000 and len(maps) <= len(known), "at most 10,000 features")
        return reads


def plan_context_features(
    n_channels: int, *, inherits: bool, has_prior: bool, far: bool
) -> ContextFeatures:
    """The features of a layer. Their number grows far slower than the number of channels.

    `far` offsets help to locate a structure. In later layers they overfit to the subjects.
    """
    contrasts = contrast_names(n_channels)
    left_out = tuple(n for n, has in (("prior", has_prior), ("foreground", inherits)) if not has)
    maps = tuple(name for name in map_names(n_channels, inherits) if not name.endswith(left_out))
    means = {c: f"class mean of {c}" if inherits else None for c in contrasts}
    fixed: list[tuple[_Pair, Shape]] = []

    def add(pairs: Sequence[_Pair], distance: int, directions: Sequence[Shape]) -> None:
        """Add a feature for every direction, cycling through `pairs`."""
        turns = itertools.cycle(pairs)
        for direction in directions:
            for _ in range(1 + (len(pairs) > 2)):
                fixed.append((next(turns), tuple(distance * step for step in direction)))

    centre: list[_Pair] = [(name, None) for name in maps if name not in means.values()]
    for c in contrasts:
        centre += [(c, f"soft {c}"), (f"soft {c}", f"wide {c}")]
        centre += [(blur + c, means[c]) for blur in ("", "soft ", "wide ") if inherits]
    fixed += [(pair, (0, 0, 0)) for pair in (*centre, ("foreground", "probability"))]

    distances = [(1, ""), (2, "soft ")]
    if far:
        distances += [(4, "soft "), (8, "wide ")]
    for distance, blur in distances:
        pairs = [(blur + c, means[c]) for c in contrasts]
        add(pairs + [(blur + c, blur + c) for c in contrasts], distance, NEIGHBOURS)
    for name, distance, directions in (
        ("edges", 1, _FACES),
        ("soft edges", 3, _STAR),
        ("depth", 4, _FACES * far),
        ("probability", 1, _FACES),
        ("soft probability", 3, _STAR),
        ("wide probability", 8 if far else 4, _FACES),
        ("soft foreground", 4, _FACES),
        ("soft unlikeness", 2, _FACES),
        ("near spread", 1, _FACES),
        ("prior", 1, _FACES),
        ("soft prior", 3, _FACES),
    ):
        add([(name, None)], distance, directions)
    steered = [(c, means[c]) for c in contrasts[: min(n_channels, 3)]]
    steered += [(name, None) for name in ("edges", "unlikeness", "probability", "prior")]

    places: dict[str | None, int] = {name: place for place, name in enumerate(maps)}
    places[None] = NOTHING
    rows = [(places[a], places[b], *at) for (a, b), at in fixed if a in places and b in places]
    across = [(places[a], places[b]) for a, b in steered if a in places and inherits]
    return ContextFeatures(
        maps,
        np.array(rows, np.int32),
        np.array(across, np.int32).reshape(-1, 2),
        np.array(_PROFILE * inherits, np.float32).reshape(-1, 2),
    )


def map_names(n_channels: int, inherits: bool) -> tuple[str, ...]:
    return (*image_map_names(n_channels), *class_map_names(n_channels) * inherits)

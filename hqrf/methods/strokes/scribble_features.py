"""The features that tell whether a pixel of a scribbled slice belongs to a class.

The same trees serve every class. Most features are therefore a cost of the class, such as the
distance to its strokes, and the lead of that cost over the lowest of the other classes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Floats, Labels, Mask
from hqrf.methods.strokes.maps import (
    Shades,
    beyond_discs,
    blur,
    distance,
    edge_steps,
    geodesic,
    local_mean,
    norm,
    pixel_steps,
    signed_distance,
    signed_log,
)

N_FEATURES = (38, 70, 70)
"""Of each stage."""

_RINGS = 16  # pixels around a class in which its usual neighbours are counted


@dataclass(frozen=True)
class Sheet:
    """One scribbled slice. `outside` is presumed to be background, though nobody marked it."""

    image: Floats
    scribbles: Labels
    outside: Mask

    @cached_property
    def classes(self) -> Labels:
        """The classes that may occur: the background, and those with strokes on this slice."""
        return np.union1d(self.scribbles[self.scribbles != IGNORE], 0).astype(np.uint8)

    @cached_property
    def seeds(self) -> Mask:
        seeds: Mask = self.scribbles == self.classes[:, None, None]
        seeds[0] |= self.outside
        return seeds


class Features:
    """Describes the pixels of a scan's sheets, with what all of them tell of each class's looks."""

    def __init__(self, sheets: Sequence[Sheet]) -> None:
        self._sheets = sheets
        self._apart = [distance(sheet.seeds[1:].any(axis=0)) for sheet in sheets]
        near = [one.image[:, apart < 15] for one, apart in zip(sheets, self._apart, strict=True)]
        shades = self._shades = Shades(np.hstack(near))
        self._scale = 1 / np.float32(np.sqrt(np.hstack(near).var(axis=1).sum()) + 0.03)
        self._bins = [shades.of(sheet.image) for sheet in sheets]
        self._of_strokes = self._densities([sheet.seeds for sheet in sheets])
        self._from_strokes = [self._stroke_costs(number) for number in range(len(sheets))]

    def tables(self, chances: Sequence[Floats] | None) -> Iterator[tuple[Floats, Mask, Floats]]:
        """For each sheet ``table[feature, case]``, and the cases ``[class, row, column]``.

        `chances` are the last stage's probabilities of each sheet's classes.
        """
        if chances is not None:
            near = [np.exp(-apart / 15) for apart in self._apart]
            densities = self._densities([p**2 * w for p, w in zip(chances, near, strict=True)])
        for number, sheet in enumerate(self._sheets):
            costs = list(self._from_strokes[number])
            rough = costs[1] + costs[3] + 0.3 * costs[6]
            if chances is None:
                wanted = rough < rough.min(axis=0) + 5
            else:
                costs += self._estimate_costs(number, chances, densities)
                rough, wanted = -chances[number], blur(chances[number], 2) > 0.01
            wanted &= wanted.sum(axis=0) > 1
            rivals = _best_rivals(rough)
            yield self._table(sheet, costs, rivals, wanted), wanted, rough

    def _table(self, sheet: Sheet, costs: list[Floats], rivals: Array, wanted: Mask) -> Floats:
        cases = np.flatnonzero(wanted)
        own, pixels = np.divmod(cases, sheet.scribbles.size)
        rival = rivals.take(cases)
        of_rival = rival * sheet.scribbles.size + pixels
        rows = [own == 0, rival == 0, np.full(cases.size, (sheet.scribbles == 0).any())]
        rows.append(np.log1p(distance(sheet.scribbles == 0).take(pixels).clip(0, 60)))
        for cost in costs:
            rows += [cost.take(cases), cost.take(cases) - cost.take(of_rival)]
        image = sheet.image * self._scale
        rows += [np.log(norm(image - blur(image, sigma)).take(pixels) + 0.02) for sigma in (1, 3)]
        return np.array(rows, np.float32)

    def _densities(self, weights: Sequence[Array]) -> dict[int, Floats]:
        """Each class's share of pixels in each shade, over all sheets."""
        parts: dict[int, list[tuple[Array, Array]]] = {}
        for sheet, bins, own in zip(self._sheets, self._bins, weights, strict=True):
            for index, weight in zip(sheet.classes.tolist(), own, strict=True):
                parts.setdefault(index, []).append((bins[weight > 0.01], weight[weight > 0.01]))
        return {
            index: self._shades.density(*map(np.concatenate, zip(*own, strict=True)))
            for index, own in parts.items()
        }

    def _unlikely(self, number: int, densities: dict[int, Floats]) -> Floats:
        """``[class, row, column]``: the negative log of a class's share of a pixel's shade."""
        own = np.array([densities[index] for index in self._sheets[number].classes.tolist()])
        return np.asarray(-np.log(own / own.sum(axis=0)))[:, self._bins[number]]

    def _stroke_costs(self, number: int) -> list[Floats]:
        sheet = self._sheets[number]
        image, seeds = sheet.image * self._scale, sheet.seeds
        unlikely = self._unlikely(number, self._of_strokes)
        unlike = np.array([norm(image - local_mean(image, own, 8)) for own in seeds])
        apart = np.array([distance(own) for own in seeds])
        gentle, steep = edge_steps(image, 6), edge_steps(image, 40)
        walks = []
        for own, rare, odd, others in zip(
            seeds, unlikely, unlike, _lowest_other(apart), strict=True
        ):
            walks.append(
                [
                    geodesic(own, gentle),
                    geodesic(own, steep),
                    geodesic(own, pixel_steps(0.05 + rare**2 / 2)),
                    geodesic(own, pixel_steps(0.03 + 3 * odd**2)),
                    beyond_discs(own, np.minimum(distance(odd > 0.6), others / 2)),
                ]
            )
        ones = np.ones_like(apart)
        by_class = [
            np.log(seeds.sum(axis=(1, 2)) + 1),
            [
                np.log(odd[own].mean() + 0.03) if own.any() else 0
                for odd, own in zip(unlike, seeds, strict=True)
            ],
        ]
        return [
            *signed_log(np.array([apart, *np.moveaxis(np.array(walks), 1, 0)])),
            unlikely,
            blur(unlikely, 1.5),
            blur(unlikely, 4),
            unlike,
            blur(unlike, 2),
            np.array([(image - local_mean(image, own, 3)).mean(axis=0) for own in seeds]).__abs__(),
            np.sqrt(blur(seeds, 4)),
            np.sqrt(blur(seeds, 10)),
            *(ones * np.array(one, np.float32)[:, None, None] for one in by_class),
        ]

    def _estimate_costs(
        self, number: int, chances: Sequence[Floats], densities: dict[int, Floats]
    ) -> list[Floats]:
        sheet, chance = self._sheets[number], chances[number]
        image = sheet.image * self._scale
        regions = chance == chance.max(axis=0)
        depths = np.array([signed_distance(region) for region in regions])
        unlikely = self._unlikely(number, densities)
        unlike = np.array([norm(image - local_mean(image, own**2, 3)) for own in chance])
        steps = edge_steps(image, 15)
        # Strokes tend to run along the middle of a structure, at an even depth.
        usual = np.array(
            [
                np.median(d[own]) if own.any() else 0
                for d, own in zip(depths, sheet.seeds, strict=True)
            ],
            np.float32,
        )[:, None, None]
        beside = [self._on_neighbour(number, number + step, chances) for step in (-1, 1)]
        (below, below_weight), (above, above_weight) = beside
        weights = below_weight + above_weight + np.float32(0.05)
        return [
            np.log((chance + 0.003) / (1.003 - chance)),
            *(blur(chance, sigma) for sigma in (1.5, 3, 7)),
            signed_log(depths),
            unlikely,
            blur(unlikely, 1.2),
            unlike,
            signed_log(np.array([geodesic(own > 0.9, steps, 1) for own in chance])),
            signed_log(np.expm1(self._from_strokes[number][0]) - usual),
            signed_log(usual) + 0 * chance,
            np.log(chance.sum(axis=(1, 2), keepdims=True) + 1) + 0 * chance,
            _usual_neighbours(chance, depths),
            (below_weight * (below - chance) + above_weight * (above - chance)) / weights,
            np.minimum(below, above),
            np.maximum(below, above),
        ]

    def _on_neighbour(
        self, number: int, other: int, chances: Sequence[Floats]
    ) -> tuple[Floats, Floats]:
        """The chances of this sheet's classes on another sheet, and how alike the two look."""
        sheet, found = self._sheets[number], chances[number].copy()
        if not 0 <= other < len(self._sheets):
            return found, np.zeros_like(found[0])
        beside = self._sheets[other]
        _, here, there = np.intersect1d(sheet.classes, beside.classes, return_indices=True)
        found[here] = chances[other][there]
        change = blur(norm(sheet.image - beside.image) * self._scale, 1.5)
        return found, np.exp(-4 * change)


def _best_rivals(costs: Floats) -> Array:
    """For each class and pixel, the other class with the lowest cost."""
    numbers = np.arange(len(costs))[:, None, None]
    first = costs.argmin(axis=0)
    second = np.where(numbers == first, np.inf, costs).argmin(axis=0)
    return np.where(numbers == first, second, first)


def _lowest_other(costs: Floats) -> Floats:
    return np.take_along_axis(costs, _best_rivals(costs), axis=0)


def _usual_neighbours(chances: Floats, depths: Floats) -> Floats:
    """A class's largest share of any ring around another class that passes through the pixel.

    It is high in a gap of a wall that otherwise surrounds a cavity.
    """
    found = np.zeros_like(chances)
    for inner in range(1, len(chances)):
        rings = np.ceil(-depths[inner]).clip(0, _RINGS).astype(np.intp)
        in_reach = (rings > 0) & (rings < _RINGS)
        own = rings[in_reach]
        totals = np.array([np.bincount(own, one[in_reach], _RINGS + 1) for one in chances])
        totals[inner] = 0
        shares = (totals / (totals.sum(axis=0) + 1)).astype(np.float32)
        found[:, in_reach] = np.maximum(found[:, in_reach], shares[:, own])
    return found

"""The features that tell whether a pixel of a scribbled slice belongs to a class.

The same trees serve every class. Most features are therefore a map ``[class, row, column]``, such
as the distance to a class's strokes, and its lead over the map of the best other class.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Floats, Labels, Mask
from hqrf.imaging.filters import blur
from hqrf.methods.strokes import maps
from hqrf.methods.strokes.maps import distance, geodesic, norm, signed_log

N_FEATURES = (46, 80, 80)
"""Of each stage."""

_RINGS = 16  # pixels around a class in which its usual neighbours are counted


@dataclass(frozen=True)
class ScribbledSlice:
    """The pixels `outside` are presumed to be background, though nobody marked them."""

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
    """Computes the features of scribbled slices. Each class's intensities are pooled over all."""

    def __init__(self, slices: Sequence[ScribbledSlice]) -> None:
        self._slices = slices
        self._near = [np.exp(-distance(one.seeds[1:].max(axis=0)) / 15) for one in slices]
        sample = np.hstack([s.image[:, n > 0.37] for s, n in zip(slices, self._near, strict=True)])
        self._shades = maps.Shades(sample)
        self._images = [one.image / (np.sqrt(sample.var(axis=1).sum()) + 0.03) for one in slices]
        self._bins = [self._shades.of(one.image) for one in slices]
        self._of_strokes = self._unlikely([one.seeds for one in slices])

    def tables(self, chances: Sequence[Floats]) -> Iterator[tuple[Floats, Mask, Mask]]:
        """For each slice ``table[feature, case]``, the cases, and each pixel's leading class.

        A case is a class that competes for a pixel; both masks are ``[class, row, column]``.
        `chances` are the last stage's probabilities on each slice; none at the first stage.
        """
        weights = [own**2 * near for own, near in zip(chances, self._near, strict=False)]
        unlikely = self._unlikely(weights) if chances else []
        for number, parts in enumerate(
            zip(self._slices, self._images, self._of_strokes, strict=True)
        ):
            by_class, shared = _stroke_maps(*parts)  # made anew, as all would fill the memory
            if chances:
                by_class += self._estimate_maps(number, chances, unlikely[number])
                costs, wanted = -chances[number], blur(chances[number], 3) > 0.01
            else:
                _, along_edges, _, along_shades, _, _, by_shade, *_ = by_class
                costs = along_edges + along_shades + 0.3 * by_shade
                wanted = costs < costs.min(axis=0) + 7
            wanted &= wanted.sum(axis=0) > 1
            cases, size = np.flatnonzero(wanted), wanted[0].size
            pixels = cases % size
            rivals = _best_rivals(costs).take(cases) * size + pixels
            rows = [cases < size, rivals < size, *(one.take(pixels) for one in shared)]
            for one in by_class:
                own = one.take(cases)
                rows += [own, own - one.take(rivals)]
            yield np.array(rows, np.float32), wanted, costs == costs.min(axis=0)

    def _unlikely(self, weights: Sequence[Array]) -> list[Floats]:
        """For each slice, the negative log of each class's share of a pixel's intensity bin."""
        parts: dict[int, list[tuple[Array, Array]]] = {}
        for one, bins, own in zip(self._slices, self._bins, weights, strict=True):
            for index, weight in zip(one.classes, own, strict=True):
                parts.setdefault(index, []).append((bins[weight > 0.01], weight[weight > 0.01]))
        densities = {
            index: self._shades.density(*map(np.concatenate, zip(*own, strict=True)))
            for index, own in parts.items()
        }
        tables = (np.array([densities[index] for index in one.classes]) for one in self._slices)
        pairs = zip(tables, self._bins, strict=True)
        return [np.log(table.sum(axis=0) / table).take(bins, axis=1) for table, bins in pairs]

    def _estimate_maps(
        self, number: int, chances: Sequence[Floats], unlikely: Floats
    ) -> list[Array]:
        """Maps of the last stage's estimate: its shape, intensities, and neighbouring slices."""
        image, chance, seeds = self._images[number], chances[number], self._slices[number].seeds
        depths = np.array([maps.signed_distance(own) for own in chance == chance.max(axis=0)])
        # Strokes tend to run along the middle of a structure, at an even depth.
        usual, steps = _mean_over(depths, seeds), maps.edge_steps(image, 15)
        beside, likeness = zip(
            *(self._beside(number, step, chances) for step in (-1, 1)), strict=True
        )
        return [
            np.log((chance + 0.003) / (1.003 - chance)),
            *(blur(chance, sigma) for sigma in (1.5, 3, 7)),
            signed_log(depths),
            # A morphological closing by 8 pixels.
            signed_log(np.array([distance(own < -8) - 8 for own in depths]).clip(-8, 16)),
            unlikely,
            blur(unlikely, 1.2),
            np.array([norm(image - maps.local_mean(image, own**2, 3)) for own in chance]),
            signed_log(np.array([geodesic(own > 0.9, steps, 1) for own in chance])),
            signed_log(np.array([distance(own) for own in seeds]) - usual),
            signed_log(usual),
            _log_area(chance),
            _usual_neighbours(chance, depths),
            ((np.array(beside) - chance) * likeness).sum(axis=0) / (sum(likeness) + 0.05),
            np.minimum(*beside),
            np.maximum(*beside),
        ]

    def _beside(self, number: int, step: int, chances: Sequence[Floats]) -> tuple[Floats, Floats]:
        """This slice's classes' probabilities on the next scribbled slice, and the similarity."""
        found, other = chances[number].copy(), number + step
        if not 0 <= other < len(chances):
            return found, np.zeros_like(found[:1])
        own, others = self._slices[number].classes, self._slices[other].classes
        _, here, there = np.intersect1d(own, others, return_indices=True)
        found[here] = chances[other][there]
        return found, np.exp(-4 * blur(norm(self._images[number] - self._images[other]), 1.5))[None]


def _stroke_maps(
    scribbled: ScribbledSlice, image: Floats, unlikely: Floats
) -> tuple[list[Array], list[Array]]:
    """The maps that need no estimate: those of each class, and those that all classes share."""
    seeds, is_marked = scribbled.seeds, scribbled.scribbles == 0
    unlike = np.array([norm(image - maps.local_mean(image, own, 8)) for own in seeds])
    apart = np.array([distance(own) for own in seeds])
    to_rivals = np.take_along_axis(apart, _best_rivals(apart), axis=0)
    gentle, steep = maps.edge_steps(image, 6), maps.edge_steps(image, 40)
    paths = [
        [
            geodesic(own, gentle),
            geodesic(own, steep),
            geodesic(own, maps.pixel_steps(0.01 + rare**2 / 2)),
            geodesic(own, maps.pixel_steps(0.02 + 3 * odd**2)),
            maps.beyond_discs(own, np.minimum(distance(odd > 0.6), room / 2)),
        ]
        for own, rare, odd, room in zip(seeds, unlikely, unlike, to_rivals, strict=True)
    ]
    to_outside = np.log1p(distance(scribbled.outside).clip(0, 60))
    # The channels' shares of the signal, such as the fat fraction, do not vary with the coil.
    shares = scribbled.image / (np.abs(scribbled.image).sum(axis=0) + 0.1)
    odd_shares = np.array([norm(shares - _mean_over(shares, own[None])) for own in seeds])
    by_class = [
        *signed_log(np.array([apart, *np.swapaxes(np.array(paths), 0, 1)])),
        *(blur(unlikely, sigma) for sigma in (0, 1.5, 4)),
        *(blur(unlike, sigma) for sigma in (0, 2)),
        *(np.sqrt(blur(seeds, sigma)) for sigma in (4, 10)),
        odd_shares,
        signed_log(np.array([*map(geodesic, seeds, map(maps.pixel_steps, 30 * odd_shares**2))])),
        _log_area(seeds),
        np.log(_mean_over(unlike, seeds) + 0.03),
        _mean_over(to_outside, seeds),
        np.abs(to_outside - _mean_over(to_outside, seeds)),
    ]
    # If the strokes account for all tissue, little of it is background.
    is_unexplained = (unlike.min(axis=0) > 0.5) | (unlike.argmin(axis=0) == 0)
    shared = [
        to_outside,
        np.log1p(distance(is_marked).clip(0, 60)),
        np.full(is_marked.shape, scribbled.outside.mean()),
        np.full(is_marked.shape, (is_unexplained & ~scribbled.outside).mean()),
        *(np.log(norm(image - blur(image, sigma)) + 0.02) for sigma in (1, 3)),
    ]
    return by_class, shared


def _mean_over(values: Floats, seeds: Mask) -> Array:
    """A map for each class that holds the mean of the values on its seeds."""
    means = (values * seeds).sum(axis=(1, 2)) / (seeds.sum(axis=(1, 2)) + 1e-6)
    return np.broadcast_to(means.astype(np.float32)[:, None, None], (len(means), *seeds.shape[1:]))


def _log_area(shares: Array) -> Array:
    areas = shares.sum(axis=(1, 2), keepdims=True, dtype=np.float32)
    return np.broadcast_to(np.log1p(areas), shares.shape)


def _best_rivals(costs: Floats) -> Array:
    """For each class and pixel, the other class with the lowest cost."""
    first = costs.argmin(axis=0)
    is_first = np.arange(len(costs))[:, None, None] == first
    second = np.where(is_first, np.inf, costs).argmin(axis=0)
    return np.asarray(np.where(is_first, second, first))


def _usual_neighbours(chances: Floats, depths: Floats) -> Floats:
    """A class's largest share of any ring around another class that passes through the pixel.

    It is high in a gap of a wall that otherwise surrounds a cavity.
    """
    found = np.zeros_like(chances)
    for inner in range(1, len(chances)):
        in_reach = (depths[inner] < 0) & (depths[inner] > -_RINGS)
        rings = (-depths[inner][in_reach]).astype(np.intp)
        totals = np.array([np.bincount(rings, one[in_reach], _RINGS) for one in chances])
        totals[inner] = 0
        shares = totals / (totals.sum(axis=0) + 1)
        found[:, in_reach] = np.maximum(found[:, in_reach], shares[:, rings])
    return found

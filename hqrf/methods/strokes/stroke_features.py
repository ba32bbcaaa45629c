"""The features that tell whether a pixel near a stroke belongs to the stroke's class."""

from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Floats, Labels, Mask
from hqrf.imaging.filters import blur
from hqrf.methods.strokes import maps
from hqrf.methods.strokes.maps import distance, geodesic, norm, signed_distance, signed_log

N_FEATURES = 68


@dataclass
class Surroundings:
    """The box around a `stroke` of class `index` on slice `own`, as ``[slice, row, column]``.

    `channels` times `scales` is near 1 in bright tissue. `thickness` is the distance between two
    slices, in pixels. `labels` are those from before the stroke.
    """

    channels: Array
    scales: Floats
    labels: Labels
    fixed: Mask
    thickness: float
    own: int
    stroke: Mask
    index: int

    def __post_init__(self) -> None:
        self._images: dict[int, Floats] = {}
        self._outlines: dict[tuple[int, int], Floats] = {}
        self._old = int(np.bincount(self.labels[self.own][self.stroke]).argmax())
        self.apart = distance(self.stroke)
        sample = (self.channels[:, self.own] * self.scales)[:, self.apart < 20]
        self.scales = self.scales / np.float32(np.sqrt(sample.var(axis=1).sum()) + 0.05)
        self._shades = maps.Shades(self._image(self.own)[:, self.apart < 20])
        # A stroke runs along the middle of an error, so the nearest outline gives its width.
        gap, depth = (np.abs(self._outline(self.own, one)) for one in (self.index, self._old))
        self._gap, self._depth = gap[self.stroke].mean(), depth[self.stroke].mean()
        discs = (maps.beyond_discs(self.stroke, radii) for radii in (gap, depth, 2 * depth))
        density = blur(self.stroke, 1.5)
        to_ends = distance(self.stroke & (density < 0.8 * density[self.stroke].mean()))
        beside = (to_ends - self.apart).clip(0, 10)  # 0 beyond an end of the stroke
        self._from_stroke = [self.apart, beside, 30 * blur(self.stroke, 4), *discs]
        length = int(np.count_nonzero(self.stroke))
        structure = self._outline(self.own, self.index or self._old)
        self._facts = [
            *np.log1p([length, self._gap, self._depth, self.thickness]),
            np.log1p(structure[structure > 0].sum() / (np.count_nonzero(structure > 0) + 1)),
            depth[self.stroke].std() / self._depth,
            np.count_nonzero(self.apart < 1.5) / length,
            self.index == 0,
            self._old == 0,
        ]
        self._of_class, self._of_old = self._class_looks()

    def table(self, number: int, source: int, region: Mask, wanted: Mask) -> Floats:
        """``[feature, pixel]`` for the `wanted` pixels of the slice `number`.

        `region` is what the stroke is thought to change on the slice `source`, which is the same
        slice or the one before it.
        """
        to_region = -signed_distance(region)
        beyond = (self.labels[number] != self.index) & (to_region > min(self._depth, 8) + 1)
        looks = self._looks(number, source, region, beyond & (to_region < 10 + self._depth))
        distances = [
            to_region,
            *self._from_stroke,
            *self._mask_distances(number, source, region),
            *self._paths(number, to_region, beyond, looks),
        ]
        labels, image = self.labels[number], self._image(number)
        is_class, is_old = labels == self.index, labels == self._old
        others = [*looks, *blur(looks, 1.5), *blur(looks[:2], 4), is_old, labels == 0]
        others += [blur(region | is_class, 2), blur(region | is_class, 5)]
        others.append(norm(image - blur(image, 2)))
        structure, on_source = (
            self.labels[one] == (self.index or self._old) for one in (number, source)
        )
        area, source_area = (int(np.count_nonzero(one)) + 10 for one in (structure, on_source))
        facts = [
            *self._facts,
            *np.log([1 + abs(number - self.own), region.sum(), area, area / source_area]),
            np.count_nonzero(structure & on_source) / (area + source_area),
            is_old[region].mean(),
            np.log((np.count_nonzero(on_source & ~region) + 10) / region.sum()),
            *looks[:, region].mean(axis=1),
        ]
        pixels = np.flatnonzero(wanted)
        table = np.empty((len(distances) + len(others) + len(facts), pixels.size), np.float32)
        for row, one in zip(table, [*distances, *others], strict=False):
            row[:] = one.take(pixels)
        table[: len(distances)] = signed_log(table[: len(distances)])
        table[-len(facts) :] = np.array(facts, np.float32)[:, None]
        return table

    def _class_looks(self) -> Floats:
        """For each intensity bin, the log-odds of the new class and of the old, on three slices."""
        numbers = range(len(self.labels))[max(self.own - 1, 0) : self.own + 2]
        bins = np.array([self._shades.of(self._image(number)) for number in numbers])
        is_new, is_old = (self.labels[numbers] == one for one in (self.index, self._old))
        is_old &= self.apart > self._depth + 1
        new, not_new, old, not_old = (
            self._shades.density(bins[one]) for one in (is_new, ~is_new, is_old, ~is_old)
        )
        return np.asarray(np.log([new / not_new, old / not_old]))

    def _looks(self, number: int, source: int, region: Mask, rest: Mask) -> Floats:
        """How each pixel compares with the region, the `rest` around it, and the classes."""
        image, before = self._image(number), self._image(source)
        bins = self._shades.of(image)
        of_region = self._shades.density(self._shades.of(before)[region])
        by_shade = [
            np.log(of_region / self._shades.density(bins[rest])),
            self._of_class,
            self._of_old,
            np.log(of_region / of_region.max()),
        ]
        colour = before[:, region].mean(axis=1)[:, None, None]
        # A region that is unlike the rest of its old class is probably wrong on other slices too.
        remains = (self.labels[source] == self._old) & ~region & (self.apart < 2 * self._depth + 12)
        remainder = before[:, remains].mean(axis=1)[:, None, None] if remains.any() else colour
        differences = norm(image - colour), norm(image - before), norm(image - remainder)
        return np.array([*(one.take(bins) for one in by_shade), *differences])

    def _mask_distances(self, number: int, source: int, region: Mask) -> list[Floats]:
        """Distances to the outlines on this slice and those beside it, and to the fixed pixels."""
        sides = [min(max(number + step, 0), len(self.labels) - 1) for step in (-1, 1)]
        new, old = ([self._outline(side, one) for side in sides] for one in (self.index, self._old))
        is_class = self.labels[number] == self.index
        return [
            self._outline(number, self.index),
            self._outline(number, self._old),
            signed_distance(region | (self.labels[source] == self.index)),
            self._outline(source, self.index),
            new[number >= source],
            *(bound(*pair) for pair in (new, old) for bound in (np.minimum, np.maximum)),
            *(
                distance(self.fixed[number] & one).clip(0, maps.DEEPEST)
                for one in (is_class, ~is_class)
            ),
        ]

    def _paths(self, number: int, to_region: Floats, beyond: Mask, looks: Floats) -> list[Floats]:
        """Geodesic distances from the stroke (off its slice, the region's core) and from rivals."""
        like_region, _, _, typical, unlike, *_ = looks
        seeds = self.stroke if number == self.own else (typical > -1.5) & (to_region < -1)
        steps, depth = maps.edge_steps(self._image(number), 12), self._outline(number, self._old)
        return [
            geodesic(seeds, steps),
            geodesic(beyond & (to_region > 2 * self._depth + 3), steps, 1),
            geodesic(seeds | (self.labels[number] == self.index), steps, 1),
            geodesic(seeds, maps.pixel_steps(0.1 + 3 / (1 + np.exp(2 * like_region)))),
            geodesic(seeds, maps.pixel_steps(0.1 + 4 * unlike**2)),
            geodesic(seeds, maps.pixel_steps(1 / (0.15 + depth.clip(0)))),
        ]

    def _image(self, number: int) -> Floats:
        if number not in self._images:
            self._images[number] = blur(self.channels[:, number] * self.scales, 0.6)
        return self._images[number]

    def _outline(self, number: int, index: int) -> Floats:
        """The signed distance to a class on a slice."""
        if (number, index) not in self._outlines:
            self._outlines[number, index] = signed_distance(self.labels[number] == index)
        return self._outlines[number, index]

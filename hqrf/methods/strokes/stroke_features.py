"""The features that tell whether a pixel near a stroke belongs to the stroke's class."""

from dataclasses import dataclass, field

import numpy as np

from hqrf.core.arrays import Array, Floats, Labels, Mask
from hqrf.methods.strokes.maps import (
    DEEPEST,
    Shades,
    beyond_discs,
    blur,
    distance,
    edge_steps,
    geodesic,
    norm,
    pixel_steps,
    signed_distance,
    signed_log,
)

N_FEATURES = 61


@dataclass
class Surroundings:
    """The box around a `stroke` on slice `own`. Its arrays are indexed ``[slice, row, column]``.

    `channels` times `scales` has its bright end near 1. `thickness` is the distance between two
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
    _images: dict[int, Floats] = field(default_factory=dict)
    _outlines: dict[int, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.old = int(np.bincount(self.labels[self.own][self.stroke]).argmax())
        self.apart = distance(self.stroke)
        sample = (self.channels[:, self.own] * self.scales)[:, self.apart < 20]
        self.scales = self.scales / np.float32(np.sqrt(sample.var(axis=1).sum()) + 0.05)
        self._shades = Shades(self._image(self.own)[:, self.apart < 20])
        to_class, depth = (
            -self._outline(self.own),
            signed_distance(self.labels[self.own] == self.old),
        )
        depth = np.abs(depth)
        self._gap, self._depth = to_class[self.stroke].mean(), depth[self.stroke].mean()
        self._stroke_maps = [
            signed_log(self.apart),
            signed_log(beyond_discs(self.stroke, depth)),
            signed_log(beyond_discs(self.stroke, to_class)),
            signed_log(beyond_discs(self.stroke, 2 * depth)),
        ]
        length = np.count_nonzero(self.stroke)
        self._stroke_facts = [
            *np.log1p([length, self._gap, self._depth, self.thickness]),
            depth[self.stroke].std() / self._depth,
            np.count_nonzero(self.apart < 1.5) / length,
            self.index == 0,
            self.old == 0,
        ]

    def table(self, number: int, source: int, region: Mask, wanted: Mask) -> Floats:
        """``[feature, pixel]`` for the `wanted` pixels of a slice.

        `region` is what the stroke is thought to change on the slice `source`: the same slice, or
        the one before it.
        """
        image, labels, before = self._image(number), self.labels[number], self._image(source)
        is_class, is_old = labels == self.index, labels == self.old
        outline, depth = self._outline(number), signed_distance(is_old)
        to_region = -signed_distance(region)
        colour = before[:, region].mean(axis=1)[:, None, None]
        unlike, change = norm(image - colour), norm(image - before)
        # What the region looks like, against its class and against the labels that lie beyond it.
        bins, is_near = self._shades.of(image), to_region < 10 + self._depth
        beyond = ~is_class & (to_region > min(self._depth, self._gap, 8) + 1)
        of_region = self._shades.density(self._shades.of(before)[region])
        of_class, of_rest, of_old = (
            self._shades.density(bins[is_near & one]) for one in (is_class, beyond, beyond & is_old)
        )
        like_region, like_class, like_old = np.log(
            [of_region / of_rest, of_class / of_rest, of_region / of_old]
        )[:, bins]
        typical = np.log(of_region / of_region.max())[bins]

        seeds = self.stroke if number == self.own else region & (typical > -1.5) & (to_region < -1)
        steps = edge_steps(image, 12)
        walk, to_rivals = (
            geodesic(seeds, steps),
            geodesic(beyond & (to_region > 2 * self._depth + 3), steps, 1),
        )
        sides = [min(max(number + step, 0), len(self.labels) - 1) for step in (-1, 1)]
        ahead = sides[number >= source]
        outlines = np.array([self._outline(side) for side in sides])
        changes = blur(np.array([norm(image - self._image(side)) for side in sides]), 1.5) + 0.05
        corrected = signed_distance(region | (self.labels[source] == self.index))
        distances = [
            to_region,
            outline,
            depth,
            corrected,
            self._outline(source),
            self._outline(ahead),
            outlines.max(axis=0),
            outlines.min(axis=0),
            (outlines * changes[::-1]).sum(axis=0) / changes.sum(axis=0),
            walk,
            to_rivals,
            geodesic(seeds | is_class, steps, 1),
            geodesic(seeds, pixel_steps(0.1 + 3 / (1 + np.exp(2 * like_region)))),
            geodesic(seeds, pixel_steps(0.1 + 4 * unlike**2)),
            geodesic(seeds, pixel_steps(np.where(is_old, 1 / (0.5 + depth.clip(0)), 8))),
            distance(self.fixed[number] & ~is_class).clip(0, DEEPEST),
            distance(self.fixed[number] & is_class).clip(0, DEEPEST),
        ]
        looks = np.array([like_region, like_class, unlike, change, typical])
        estimate = (region | is_class).astype(np.float32)
        maps = [
            *self._stroke_maps,
            *looks,
            *blur(looks, 1.5),
            *blur(looks[:2], 4),
            like_old,
            is_old,
            labels == 0,
            blur(estimate, 2),
            blur(estimate, 5),
            (image - blur(image, 2)).sum(axis=0) * np.sign((colour - blur(image, 2)).sum(axis=0)),
            np.log(steps[0] + steps[2] + 1),
        ]
        on_source = self.labels[source] == self.index
        facts = [
            *self._stroke_facts,
            np.log1p(abs(number - self.own)),
            np.log(np.count_nonzero(region)),
            np.log((np.count_nonzero(is_class) + 10) / (np.count_nonzero(on_source) + 10)),
            np.log1p(np.count_nonzero(is_class)),
            *(one[region].mean() for one in (is_old, change, like_region, like_class, unlike)),
            signed_log(outline[region].mean()),
            signed_log(outlines.max(axis=0)[region].mean()),
            change[is_near].mean(),
            (labels == self.labels[source])[is_near].mean(),
        ]
        pixels = np.flatnonzero(wanted)
        table = np.empty((len(distances) + len(maps) + len(facts), pixels.size), np.float32)
        for row, one in zip(table, [*distances, *maps], strict=False):
            row[:] = one.take(pixels)
        table[: len(distances)] = signed_log(table[: len(distances)])
        table[-len(facts) :] = np.array(facts, np.float32)[:, None]
        return table

    def _image(self, number: int) -> Floats:
        if number not in self._images:
            self._images[number] = blur(self.channels[:, number] * self.scales, 0.6)
        return self._images[number]

    def _outline(self, number: int) -> Floats:
        """The signed distance to the stroke's class, positive inside."""
        if number not in self._outlines:
            self._outlines[number] = signed_distance(self.labels[number] == self.index)
        return self._outlines[number]

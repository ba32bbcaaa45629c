"""Random scans with labels, and with the errors that a model might make. No real scan enters them.

Arrays are indexed ``[slice, row, column]``, and lengths are in pixels. A scan has organs with and
without walls, groups of like muscles, thin layers and clutter, in tissues of random brightness.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hqrf.imaging.filters import blur, interpolate
from hqrf.imaging.flow import signed_distances, warp

SLICES = 9
KINDS = ("organs", "layer", "muscles", "tissues")


@dataclass(frozen=True)
class Scan:
    """`regions` numbers every painted part, labelled or not. Slices are `thickness` apart."""

    channels: np.ndarray
    labels: np.ndarray
    regions: np.ndarray
    thickness: float
    radius: float
    kind: str


def noise(rng, shape, across, along=1.0):
    """A smooth field of SD 1, with features `across` pixels wide and `along` slices long."""
    steps = (along, across, across)
    places = [np.arange(n) / step + rng.random() for n, step in zip(shape, steps, strict=True)]
    coarse = rng.standard_normal([int(one[-1]) + 2 for one in places], np.float32)
    halves = interpolate(coarse, [places[0], places[1][::2], places[2][::2]])
    field = interpolate(
        blur(halves, min(across / 6, 4)),
        [np.arange(shape[0]), *(np.arange(n) / 2 for n in shape[1:])],
    )
    return field / (field.std() + np.float32(1e-6))


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


class Painter:
    """Paints regions over one another, on twice as many slices as the scan will have."""

    def __init__(self, rng):
        self.rng, self.radius = rng, log_uniform(rng, 9, 38)
        self.thickness = float(rng.choice([1, 2, 4, 6, 9, 14, 28]) * rng.uniform(1, 1.3))
        self.pace = min(self.thickness, self.radius / 2.5) * log_uniform(rng, 0.45, 1.1) / 2
        side = int(self.radius * rng.uniform(4, 5)) + 28
        self.shape = (2 * SLICES + 1, side, side)
        self.tissues = rng.random((5, rng.choice([1, 1, 2])), np.float32) ** 1.3
        self.tissues[0] *= 0.15
        self.tissues[1] = 0.7 + 0.4 * self.tissues[1]
        self.tissues[2] = 0.15 + 0.35 * self.tissues[2]
        self.colours, self.classes, self.generosity = [], [], rng.uniform(0, 1.5)
        self.regions = np.zeros(self.shape, np.uint8)
        z, y, x = (np.arange(n, dtype=np.float32) - n / 2 for n in self.shape)
        bend = self.radius * rng.uniform(0.04, 0.2)
        self.z = z[:, None, None] * np.float32(self.pace)
        self.y = y[:, None] + bend * self.field(1.6 * self.radius)
        self.x = x + bend * self.field(1.6 * self.radius)

    def chance(self, share):
        return self.rng.random() < share

    def field(self, across):
        return noise(self.rng, self.shape, across, max(1.5 * across / self.pace, 1))

    def tissue(self, unlike=None):
        """A colour, which mostly differs clearly from `unlike`."""
        for _ in range(6):
            colour = self.tissues[self.rng.integers(len(self.tissues))]
            if unlike is None or np.abs(colour - unlike).max() > 0.25:
                break
        return np.abs(colour + self.rng.normal(0, 0.04, colour.shape))

    def paint(self, where, colour, index=0):
        self.regions[where] = len(self.colours)
        self.colours.append(colour)
        self.classes.append(index)

    def new_class(self, share=1.0):
        return max(self.classes) + 1 if self.chance(share) else 0

    def ellipsoid(self, centre, radius, flat=0.55):
        """Roughly the depth below the surface of a random ellipsoid."""
        rng = self.rng
        angle, aspect = rng.uniform(0, np.pi), rng.uniform(flat, 1) ** 0.5
        z = self.z - float(rng.normal(0, 0.45 * radius))
        y, x = (
            own - float(middle) - float(rng.normal(0, 0.15)) * z
            for own, middle in zip((self.y, self.x), centre, strict=True)
        )
        cos, sin = float(np.cos(angle)), float(np.sin(angle))
        squares = ((y * cos + x * sin) * aspect) ** 2 + ((x * cos - y * sin) / aspect) ** 2
        power = float(rng.choice([2, 2, 4]))
        length = np.abs(z / (radius * log_uniform(rng, 1, 2.5))) ** power
        return radius - np.sqrt(squares + radius**2 * length)

    def layer(self, thickness, unevenness):
        return thickness * (1 + unevenness * self.field(self.radius))

    def clutter(self):
        rng = self.rng
        fields = np.array([self.field(self.radius * log_uniform(rng, 0.7, 2.5)) for _ in range(4)])
        best = fields.argmax(axis=0)
        for number in range(len(fields)):
            self.paint(best == number, self.tissue())
        for _ in range(rng.integers(3)):
            lines = np.abs(self.field(self.radius * 1.5)) < rng.uniform(1, 3.5) / self.radius
            self.paint(lines, self.tissue())
        self.paint(self.field(log_uniform(rng, 4, 12)) > rng.uniform(1.3, 2.8), self.tissue())

    def spots(self, where, colour, index, depth):
        """Vessels, or folds of a wall if they keep near the surface."""
        field = self.field(log_uniform(self.rng, 2.5, 7))
        if self.chance(0.7):
            field += 1.2 - depth / (0.2 * self.radius)
        self.paint(where & (field > self.rng.uniform(0.8, 2.2)), colour, index)

    def organ(self, depth, colour, wall, wall_class, wall_colour):
        generosity = self.rng.uniform(0.6, 2.2) if wall_class else self.generosity
        self.paint(depth > -wall - self.layer(generosity / 2, 0.6), wall_colour)
        self.paint(depth > -wall, wall_colour, wall_class)
        index = self.new_class(0.9)
        self.paint(depth > 0, wall_colour, index)  # raters include the blurred edge
        inside = depth > self.layer(generosity, 0.5)
        self.paint(inside, colour, index)
        for _ in range(self.rng.integers(3)):
            shade = self.rng.uniform(0.3, 1)
            self.spots(inside, shade * wall_colour + (1 - shade) * colour, index, depth)

    def organs(self, only_layer=False):
        """A central organ, with neighbours that it indents and a layer around them all."""
        rng, radius = self.rng, self.radius
        main = self.ellipsoid((0, 0), radius * rng.uniform(0.6, 1), rng.choice([0.3, 0.8]))
        has_wall = self.chance(0.55)
        wall = self.layer(max(radius * rng.uniform(0.12, 0.5), 2.2), 0.15) if has_wall else 0
        others = []
        for _ in range(rng.integers(0 if has_wall else 1, 4)):
            angle, away = rng.uniform(0, 2 * np.pi), radius * rng.uniform(0.7, 1.6)
            centre = away * np.cos(angle), away * np.sin(angle)
            others.append(self.ellipsoid(centre, radius * rng.uniform(0.5, 1.1), 0.35))
        colour = self.tissue()
        wall_colour = self.tissue(colour)
        if only_layer or self.chance(0.7):
            rim = self.layer(rng.uniform(0.5 + only_layer, 3 + radius / 8), rng.uniform(0.5, 1.5))
            outer = np.max([main + wall, *(one + 1.5 for one in others)], axis=0)
            self.paint(outer > -rim, self.tissue(wall_colour), self.new_class(only_layer or 0.15))
        first = len(self.classes)
        for depth in others:
            own = colour * rng.uniform(0.8, 1.1) if self.chance(0.5) else self.tissue()
            self.organ(depth, own, self.layer(rng.uniform(0, 2.2), 0.5), 0, wall_colour)
        if has_wall:
            self.organ(main, colour, wall, self.new_class(0.85), wall_colour)
        else:
            self.organ(main, colour, self.layer(rng.uniform(0, 2), 0.6), 0, wall_colour)
        if only_layer:
            self.classes[first:] = [0] * len(self.classes[first:])

    def muscles(self, is_one_class=False):
        """Like cells with faint borders, in a layer of fat, with a bone, and often air around."""
        rng, radius = self.rng, self.radius
        self.z = self.z / 2
        depth = self.ellipsoid((0, 0), radius * rng.uniform(1.4, 1.9))
        colour = self.tissue()
        fat = self.tissue(colour)
        rim = self.layer(1.5 + radius * log_uniform(rng, 0.04, 0.45), 0.3)
        if self.chance(0.6):  # a fat and a water image
            self.colours = [np.resize(one, 2) for one in self.colours]
            colour, fat = rng.uniform([[0.02, 0.5], [0.8, 0.03]], [[0.15, 0.9], [1.1, 0.2]])
        if is_one_class or self.chance(0.7):
            self.paint(depth < 0, 0 * fat)
            self.paint(depth > -rim - rng.uniform(0, 1.5), colour * rng.uniform(0.3, 1))
        self.paint(depth > -rim, fat, self.new_class(0.85 if is_one_class else 0))
        self.paint(
            (depth > -rim) & (self.field(2.5) > rng.uniform(1.5, 3)), colour, self.classes[-1]
        )
        centres = rng.uniform(-1.5, 1.5, (rng.integers(4, 11), 2)) * radius
        cells = np.array([self.ellipsoid(centre, radius, 0.4) for centre in centres])
        best, (second, first) = cells.argmax(axis=0), np.sort(cells, axis=0)[-2:]
        border = self.layer(log_uniform(rng, 0.4, 3) / (1 + 2 * is_one_class), 0.8)
        rounded = (first - second).clip(0.01) ** -2 + (2 * depth).clip(0.01) ** -2
        shared, streaks = self.new_class(), self.field(log_uniform(rng, 2, 5))
        if is_one_class:
            self.paint(depth > 0, (fat + colour) / 2, shared)
        for number in range(len(cells)):
            inside = (best == number) & (depth > 0) & (rounded**-0.5 > border)
            share = (
                rng.uniform(0, 0.9)
                if self.chance(0.25 - 0.2 * is_one_class)
                else rng.uniform(0, 0.1)
            )
            own = colour + share * (fat - colour)
            index = shared if is_one_class else self.new_class(0.9)
            self.paint(inside, own, index)
            self.paint(inside & (streaks > rng.uniform(0.7, 3)), (own + fat) / 2, index)
        bone = self.ellipsoid(rng.uniform(-0.8, 0.8, 2) * radius, radius * 0.3, 0.8)
        self.paint(bone > -radius / 8, 0 * fat)
        self.paint(bone > 0, fat, self.new_class(0.8 if is_one_class else 0.2))

    def image(self):
        rng, shape = self.rng, (SLICES, *self.shape[1:])
        fine = np.array(self.colours, np.float32).T[:, self.regions]
        outer = rng.uniform(0.05, 0.33)
        image = (1 - 2 * outer) * fine[:, 1::2] + outer * (fine[:, :-1:2] + fine[:, 2::2])
        image *= 1 + rng.uniform(0, 0.1) * noise(rng, shape, log_uniform(rng, 3, 12))
        image *= np.exp(rng.uniform(0, 0.2) * noise(rng, shape, 2.5 * self.radius, 4))
        grain = blur(rng.standard_normal(image.shape, np.float32), rng.uniform(0.3, 0.8))
        image = blur(image, rng.uniform(0.45, 1.2))
        return np.abs(image + grain * (log_uniform(rng, 0.006, 0.05) / grain.std()))


def make_scan(rng, shares):
    """A scan of one of the `KINDS`, whose labels follow the image as loosely as a rater's do."""
    painter = Painter(rng)
    painter.clutter()
    kind = rng.choice(KINDS, p=shares)
    if kind in ("organs", "layer"):
        painter.organs(only_layer=kind == "layer")
    else:
        painter.muscles(is_one_class=kind == "tissues")
    regions = painter.regions[1::2]
    labels = np.array(painter.classes, np.uint8)[regions]
    for index in np.unique(labels)[1:]:
        if painter.chance(0.25):  # a protocol ends a structure where the image does not
            cut = rng.integers(1, 4)
            end = labels[:cut] if painter.chance(0.5) else labels[-cut:]
            end[end == index] = 0
    present = np.unique(np.append(labels, 0))
    maps = np.array([labels == index for index in present], np.float32)
    if kind == "layer":  # raters leave out other parts of a thin layer on each slice
        maps[1:] *= noise(rng, labels.shape, painter.radius, 1) > rng.uniform(-1.8, -0.4)
        maps[0] = 1 - maps[1:].sum(axis=0)
        maps[0] *= np.exp(0.7 * noise(rng, labels.shape, painter.radius, 1) - 0.3)
    slip = rng.uniform(0.4, 1.2) if kind == "layer" else rng.uniform(0.2, 0.7)
    labels = blur(moved(rng, maps, slip, 12, 1), rng.uniform(0.7, 1.4)).argmax(axis=0)
    labels = labels.astype(np.uint8)
    if np.count_nonzero(labels) < 300:
        return make_scan(rng, shares)
    return Scan(painter.image(), labels, regions, painter.thickness, painter.radius, kind)


def moved(rng, maps, size, across, along):
    """``maps[map, slice]``, bent within each slice by about `size` pixels."""
    flow = size * np.array([noise(rng, maps.shape[1:], across, along) for _ in range(2)])
    return np.stack([warp(maps[:, z], flow[:, z]) for z in range(maps.shape[1])], axis=1)


def mistaken(rng, scan):
    """The labels, with a structure or a neighbour of it in the wrong class on every slice."""
    labels = scan.labels.copy()
    if labels.max() > 1 and rng.random() < 0.4:
        part = labels == rng.choice(labels[labels > 0])
    else:
        beside = (blur(labels > 0, 3) > 0.1) & (labels == 0)
        part = blur(scan.regions == rng.choice(scan.regions[beside]), 1.2) > 0.4
        rows, columns = (
            np.indices(labels.shape[1:]) - rng.choice(np.argwhere(beside))[1:, None, None]
        )
        part &= (labels == 0) & (np.hypot(rows, columns) < scan.radius * rng.uniform(0.8, 2))
    around = scan.labels[(blur(part, 3) > 0.05) & ~part]
    around = around[around > 0] if not labels[part].any() else around
    labels[part] = rng.choice(around) if around.size else labels[part]
    return labels


def wrong_mask(rng, scan):
    """A poor model's mask: shifted outlines, missed parts, and leaks into like tissue."""
    labels = mistaken(rng, scan) if scan.kind != "layer" and rng.random() < 0.4 else scan.labels
    radius, shape = scan.radius, labels.shape
    along = max(log_uniform(rng, 0.4, 2) * radius / scan.thickness, 1)
    size, count = radius * log_uniform(rng, 0.03, 0.2), labels.max() + 1
    size = min(size, 0.5 + signed_distances(labels > 0, radius)[labels > 0].mean() / 1.5)
    scores = np.array([signed_distances(labels == index, radius) for index in range(count)])
    if rng.random() < 0.6:
        scores = ndimage.gaussian_filter1d(scores, rng.uniform(0.4, 1.2), axis=1, mode="nearest")
    scores = moved(rng, scores, size * rng.uniform(0.2, 1), 2 * radius, along)
    image, trust = blur(scan.channels, 1), size * rng.uniform(0, 1.2)
    for index in np.unique(labels)[1:]:
        own = image[:, labels == index]
        unlike = np.abs(image - np.median(own, axis=1)[:, None, None, None]).sum(axis=0)
        scores[index] += trust * (1 - unlike / (own.std(axis=1).sum() + 0.06)).clip(-2.5, 1)
        field = noise(rng, shape, radius * log_uniform(rng, 0.6, 2), along)
        scores[index] += size * (0.6 * field * np.abs(field) + rng.normal(-0.2, 0.5))
        offsets = rng.normal(0, 1, 256) * (rng.random(256) < 0.25)
        patches = noise(rng, shape, 3 * radius, along).clip(0)
        scores[index] += 2.5 * size * offsets.astype(np.float32)[scan.regions] * patches
        filled = np.flatnonzero((labels == index).any(axis=(1, 2)))
        for end, step in ((filled[0], -1), (filled[-1], 1)):
            if (draw := rng.random()) < 0.2:
                scores[index, end] -= radius * rng.uniform(0.3, 1.5)
            elif draw < 0.6 and 0 <= end + step < len(labels):
                scores[[0, index], end + step] = scores[[0, index], end]
                scores[index, end + step] -= rng.uniform(0, radius / 3)
    return blur(scores, rng.uniform(0.8, 2)).argmax(axis=0).astype(np.uint8)

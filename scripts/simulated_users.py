"""Simulated people who correct a mask with strokes, or scribble on a scan that has none.

Arrays are indexed ``[slice, row, column]``.
"""

import numpy as np
from scipy import ndimage
from skimage.morphology import skeletonize

CORNERS = np.ones((3, 3), bool)
HABITS = ("tidy", "crooked", "short", "wide")


def largest_piece(region, structure=None):
    pieces, count = ndimage.label(region, structure)
    return pieces == 1 + np.bincount(pieces.ravel())[1:].argmax() if count else region


def middle_line(piece):
    """The longest part of the skeleton that lies at least half as deep as the deepest point."""
    depth = ndimage.distance_transform_edt(piece)
    line = largest_piece(skeletonize(piece) & (depth >= depth.max() / 2), CORNERS)
    return line if line.any() else depth == depth.max()


def shortened(line, share, rng):
    """That share of a line which is nearest to a random point of it."""
    points = np.argwhere(line)
    order = np.argsort(np.hypot(*(points - rng.choice(points)).T), kind="stable")
    kept = np.zeros_like(line)
    kept[*points[order[: max(round(share * len(points)), 3)]].T] = True
    return kept


def crooked(line, size, rng):
    """A line that is bent by waves about `size` pixels high."""
    points = np.argwhere(line).astype(float)
    waves = rng.normal(0, 1 / (4 + 2 * size), (2, 2))
    points += size * np.sin(points @ waves + rng.uniform(0, 2 * np.pi, 2))
    bent = np.zeros_like(line)
    bent[*np.rint(points).clip(0, np.subtract(line.shape, 1)).astype(int).T] = True
    return skeletonize(ndimage.binary_dilation(bent, CORNERS)) if size > 0.5 else bent


class Corrector:
    """Draws a line through one of the largest errors that are left, for the size of its class."""

    def __init__(self, truth, rng):
        self.truth, self.rng, self.volumes = truth, rng, np.bincount(truth.ravel(), minlength=256)
        self._errors = {}

    def next_stroke(self, mask, tried, habit="tidy"):
        """The slice, pixels and class of a stroke; `None` if only thin errors are left."""
        errors = [one for z in range(len(mask)) for one in self._on_slice(z, mask[z], tried[z])]
        if not errors:
            return None
        _, z, index, piece = max(errors, key=lambda one: one[0] * self.rng.uniform(0.7, 1))
        (box,) = ndimage.find_objects(piece.astype(np.uint8))
        box = tuple(slice(max(side.start - 3, 0), side.stop + 3) for side in box)
        piece, line = piece[box], middle_line(piece[box])
        if habit == "short":
            line = shortened(line, 1 / 3, self.rng)
        elif habit == "wide":
            line = ndimage.binary_dilation(line) & piece
        elif habit == "crooked":
            size = 0.5 + ndimage.distance_transform_edt(piece)[line].mean() / 2
            bent = crooked(line, size, self.rng) & (self.truth[z][box] == index)
            line = bent if (bent & piece).any() else line
        stroke = np.zeros(mask.shape[1:], bool)
        stroke[box] = line
        return z, stroke, index

    def _on_slice(self, z, mask, tried):
        """The largest error of each class, without its fringes. Unchanged slices are remembered."""
        state = mask.tobytes() + tried.tobytes()
        if self._errors.get(z, (None,))[0] != state:
            wrong, found = (mask != self.truth[z]) & ~tried, []
            for index in np.unique(self.truth[z][wrong]).tolist():
                piece = largest_piece(without_fringes(wrong & (self.truth[z] == index)))
                if piece.any():
                    volume = self.volumes[index or np.bincount(mask[piece]).argmax()]
                    found.append((piece.sum() / np.sqrt(volume + 1), z, index, piece))
            self._errors[z] = state, found
        return self._errors[z][1]


def without_fringes(region):
    """The morphological opening by a square of 2 × 2 pixels."""
    squares = region[1:, 1:] & region[1:, :-1] & region[:-1, 1:] & region[:-1, :-1]
    squares = np.pad(squares, 1)
    return squares[1:, 1:] | squares[1:, :-1] | squares[:-1, 1:] | squares[:-1, :-1]


class Scribbler:
    """Scribbles on true labels, with habits of its own: lines, loops, dashes, or short strokes."""

    def __init__(self, rng, is_hasty=False):
        self.rng = rng
        self.styles = rng.dirichlet([0.4, 0.1, 1.5] if is_hasty else [0.8, 0.8, 0.3])
        shares = [0.15, 0.3, 0.55] if is_hasty else [0.7, 0.15, 0.15]
        self.outside = rng.choice(["around", "beside", "none"], p=shares)
        self.share, self.is_wide = rng.uniform(0.3, 1.3), rng.random() < 0.25

    def scribble(self, truth):
        """A slice's scribbles: 255 is untouched, and 0 the background."""
        marks = np.full(truth.shape, 255, np.uint8)
        for index in np.unique(truth[truth > 0]):
            pieces, _ = ndimage.label(truth == index, CORNERS)
            sizes = np.bincount(pieces.ravel())[1:]
            for number in np.flatnonzero(sizes >= min(sizes.max(), 25)):
                marks[self._inside(pieces == number + 1)] = index
        if self.outside != "none" and truth.any():
            marks[self._finished(self._around(truth > 0), truth == 0)] = 0
        return marks

    def _inside(self, piece):
        rng, depth = self.rng, ndimage.distance_transform_edt(piece)
        style = rng.choice(["line", "loop", "short"], p=self.styles)
        if style == "loop" and depth.max() > 4:
            line = outline(depth > max(depth.max() * rng.uniform(0.15, 0.6), 1.5))
        else:
            line = skeletonize(ndimage.gaussian_filter(piece * 1.0, 1) > 0.5) & (
                depth > depth.max() / 4
            )
        if not (line & piece).any():
            return depth == depth.max()
        bent = crooked(line, rng.uniform(0, 0.25) * depth[line].mean(), rng)
        share = rng.uniform(0.04, 0.35) if style == "short" else self.share * rng.uniform(0.7, 1.3)
        found = self._finished(self._part(bent, share), depth > (depth.max() > 2.5))
        return found if found.any() else line & piece

    def _around(self, inside):
        rng = self.rng
        away = ndimage.gaussian_filter(ndimage.distance_transform_edt(~inside), rng.uniform(2, 8))
        rows, columns = np.indices(inside.shape) / max(inside.shape) - 0.5
        tilt = np.exp(rng.normal(0, 1) * rows + rng.normal(0, 1) * columns)
        line = outline(away < rng.uniform(4, 20) * tilt)
        share = rng.uniform(0.8, 1.6) if self.outside == "around" else rng.uniform(0.1, 0.5)
        return self._part(line, share)

    def _part(self, line, share):
        """About that share of a line, in one stretch or in dashes."""
        if share >= 1 or not line.any():
            return line
        if share < 0.4 or self.rng.random() < 0.6:
            return shortened(line, share, self.rng)
        field = ndimage.gaussian_filter(self.rng.standard_normal(line.shape), 5)
        return line & (field <= np.quantile(field[line], share))

    def _finished(self, line, allowed):
        return (ndimage.binary_dilation(line) if self.is_wide else line) & allowed


def outline(region):
    return region & ~ndimage.binary_erosion(region, border_value=1)

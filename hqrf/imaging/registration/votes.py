"""Weighted votes for classes, in time and memory that do not grow with the number of classes."""

from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import IGNORE, Array, Floats, Labels, Shape
from hqrf.core.jit import kernel
from hqrf.imaging.probabilities import Field
from hqrf.imaging.registration.grid import Grid, bracket


@dataclass(frozen=True)
class LabelVotes:
    """Each cell's `totals` of votes, and its `votes` for a few foreground `classes`."""

    classes: Labels
    votes: Floats
    totals: Floats
    shape: Shape

    @classmethod
    def empty(cls, shape: Shape, n_slots: int) -> "LabelVotes":
        slots = (int(np.prod(shape)), n_slots)
        totals = np.zeros(slots[0], np.float32)
        return cls(np.zeros(slots, np.uint8), np.zeros(slots, np.float32), totals, shape)

    def add(
        self,
        labels: Labels,
        grid: Grid,
        points: Floats,
        weights: Floats,
        truncated_vote_weight: float,
    ) -> None:
        """Share each cell's weight among the `labels` around its point.

        Beyond a face at which the atlas's scan cuts a structure off, a vote's weight is multiplied
        by `truncated_vote_weight`. It goes to that structure for one more voxel, and beyond that to
        the background.
        """
        slots, places = (self.classes, self.votes, self.totals), points.reshape(3, -1)
        _add_votes(
            *slots,
            labels,
            grid.indexing(),
            places,
            weights.ravel(),
            np.float32(truncated_vote_weight),
        )

    def fields(self, n_foreground: int) -> tuple[Field, ...]:
        """Each class's share of the votes."""
        classes = self.classes.reshape(*self.shape, -1)
        lows, highs = _boxes(classes)
        shapes = np.maximum(highs - lows, 0)
        ends = np.concatenate([[0], shapes.prod(axis=1).cumsum()])
        votes, totals = self.votes.reshape(classes.shape), self.totals.reshape(self.shape)
        shares = _shares(classes, votes, totals, lows, shapes, ends)
        starts = np.where(shapes > 0, lows, 0).tolist()
        return tuple(
            Field(shares[ends[c] : ends[c + 1]].reshape(shapes[c]), tuple(starts[c]))
            for c in range(1, n_foreground + 1)
        )


@kernel
def _add_votes(
    classes: Labels,
    votes: Floats,
    totals: Floats,
    labels: Labels,
    indexing: Floats,
    points: Floats,
    weights: Floats,
    truncated_vote_weight: np.float32,
) -> None:
    nx, ny, nz = labels.shape
    (sx, sy, sz), (ox, oy, oz) = indexing[0], indexing[1]
    one, last = np.float32(1), classes.shape[1] - 1
    for cell in range(totals.size):
        x, y, z = points[0, cell] * sx + ox, points[1, cell] * sy + oy, points[2, cell] * sz + oz
        weight, beyond = weights[cell], max(-x, -y, -z, x - nx + 1, y - ny + 1, z - nz + 1)
        (x0, x1, u), (y0, y1, v), (z0, z1, w) = bracket(x, nx), bracket(y, ny), bracket(z, nz)
        around = (
            *(labels[x0, y0, z0], labels[x0, y0, z1], labels[x0, y1, z0], labels[x0, y1, z1]),
            *(labels[x1, y0, z0], labels[x1, y0, z1], labels[x1, y1, z0], labels[x1, y1, z1]),
        )
        if beyond > 0.5 and around[0] != 0:
            weight *= truncated_vote_weight
        if beyond > 1.5:
            totals[cell] += weight
            continue
        mixed = False
        for label in around:
            mixed |= label != around[0]
        for corner in range(8 if mixed else 1):
            label, vote = around[corner], weight
            if mixed:
                vote *= (u if corner & 4 else one - u) * (v if corner & 2 else one - v)
                vote *= w if corner & 1 else one - w
            if label == IGNORE or vote == 0:
                continue
            totals[cell] += vote
            if label == 0:
                continue
            slot = 0
            while slot < last and classes[cell, slot] != label and classes[cell, slot] != 0:
                slot += 1
            if classes[cell, slot] == label:
                votes[cell, slot] += vote
            elif vote > votes[cell, slot]:  # with all slots taken, the heavier vote gets the last
                classes[cell, slot], votes[cell, slot] = label, vote


@kernel
def _boxes(classes: Labels) -> tuple[Array, Array]:
    lows, highs = np.full((IGNORE, 3), 1 << 30), np.zeros((IGNORE, 3), np.int64)
    for x, y, z in np.ndindex(classes.shape[:3]):
        for slot in range(classes.shape[3]):
            label = classes[x, y, z, slot]
            if label == 0:
                break
            for axis, index in enumerate((x, y, z)):
                lows[label, axis] = min(lows[label, axis], index)
                highs[label, axis] = max(highs[label, axis], index + 1)
    return lows, highs


@kernel
def _shares(
    classes: Labels, votes: Floats, totals: Floats, lows: Array, shapes: Array, starts: Array
) -> Floats:
    """The boxes of all classes, flattened and one after another."""
    out = np.zeros(starts[-1], np.float32)
    for x, y, z in np.ndindex(totals.shape):
        for slot in range(classes.shape[3]):
            label = classes[x, y, z, slot]
            if label == 0:
                break
            row = (x - lows[label, 0]) * shapes[label, 1] + y - lows[label, 1]
            index = starts[label] + row * shapes[label, 2] + z - lows[label, 2]
            out[index] = min(votes[x, y, z, slot] / totals[x, y, z], 1)
    return out

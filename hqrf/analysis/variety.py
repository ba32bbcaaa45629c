"""Which few scans stand best for a cohort."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from hqrf.core.arrays import Array, Floats
from hqrf.imaging.body import Body

_SIDE, _REACH_SD = 10, 1.7
_SIZE_SHARE = 0.25  # of a squared distance; the rest is the looks'
_VOTERS = 3000  # a larger cohort is stood for by so many, which keeps the distances small


@dataclass(frozen=True)
class Likeness:
    """A body's `looks`, whatever its place, size and brightness, and its logarithmic `size`."""

    looks: Floats
    size: Array

    @classmethod
    def of(cls, body: Body) -> Self:
        centre, spread = body.moments()
        steps = np.linspace(-_REACH_SD, _REACH_SD, _SIDE)
        points = np.meshgrid(*(centre[:, None] + spread[:, None] * steps), indexing="ij")
        blurred = (ndimage.gaussian_filter(c, spread * _REACH_SD / _SIDE) for c in body.channels)
        looks = np.array(
            [ndimage.map_coordinates(c, points, order=1, mode="nearest") for c in blurred]
        )
        looks /= np.maximum(looks.mean(), 1e-6)
        return cls(looks.ravel(), np.log(spread * np.linalg.norm(body.affine[:3, :3], axis=0)))


@dataclass(frozen=True)
class Pick:
    """A scan, the `share` of the cohort that is most like it, and how unlike the labelled it is.

    `distance` is to the nearest labelled scan, where 1 is usual between two scans.
    """

    index: int
    share: float
    distance: float


def choose(
    scans: Sequence[Likeness],
    labelled: Sequence[int],
    candidates: Sequence[int],
    count: int,
    weights: Array,
    subjects: Sequence[str],
) -> list[Pick]:
    """One by one, the candidate that brings the weighted cohort nearest to a labelled scan.

    No subject is chosen twice while there is another.
    """
    points = _points(scans)
    voters = np.unique(np.linspace(0, len(scans) - 1, _VOTERS).astype(int))
    known = cdist(points, points[list(labelled)]).min(axis=1, initial=np.inf)
    distances = cdist(points[list(candidates)], points[voters]).astype(np.float32)
    owners = np.array(subjects)[list(candidates)]
    repeats = np.array([sum(subjects[i] == owner for i in labelled) for owner in owners], float)
    rows = list(_greedy(distances, known[voters], weights[voters], owners, repeats, count))
    nearest = np.vstack([known[voters], distances[rows]]).argmin(axis=0)
    return [
        Pick(candidates[row], float(np.mean(nearest == place)), float(known[candidates[row]]))
        for place, row in enumerate(rows, start=1)
    ]


def _greedy(
    distances: Array, nearest: Array, weights: Array, owners: Array, repeats: Array, count: int
) -> Iterator[int]:
    for _ in range(min(count, len(distances))):
        costs = np.minimum(distances, nearest.astype(np.float32)) @ weights.astype(np.float32)
        row = int(np.lexsort([costs, repeats])[0])
        nearest, repeats = np.minimum(nearest, distances[row]), repeats + (owners == owners[row])
        repeats[row] = np.inf
        yield row


def _points(scans: Sequence[Likeness]) -> Array:
    """Scaled so that two typical scans lie about 1 apart."""
    parts = []
    for values, share in (
        (np.array([scan.looks for scan in scans], np.float64), 1 - _SIZE_SHARE),
        (np.array([scan.size for scan in scans]), _SIZE_SHARE),
    ):
        centred = values - values.mean(axis=0)
        usual = max(2 * float(np.median((centred**2).sum(axis=1))), 1e-3)
        parts.append(centred * np.sqrt(share / usual))
    return np.hstack(parts)

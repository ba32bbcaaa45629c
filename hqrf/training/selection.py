"""Choose the few scans that represent a cohort best."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from hqrf.core.arrays import Array, Floats
from hqrf.imaging.body import Body

_SIDE, _REACH_SD = 10, 1.7  # a thumbnail has this many points a side, within so many SD of the body
_SIZE_SHARE = 0.25  # of a squared distance; the rest is the thumbnails'
_MOST_SCANS = 3000  # a larger cohort is subsampled, which keeps the matrix of distances small


@dataclass(frozen=True)
class ScanDescriptor:
    """A body's `thumbnail`, normalised in place, size and brightness, and its log `size`."""

    thumbnail: Floats
    size: Array

    @classmethod
    def of(cls, body: Body) -> Self:
        centre, spread = body.moments()
        steps = np.linspace(-_REACH_SD, _REACH_SD, _SIDE)
        points = np.meshgrid(*(centre[:, None] + spread[:, None] * steps), indexing="ij")
        blurred = (ndimage.gaussian_filter(c, spread * _REACH_SD / _SIDE) for c in body.channels)
        thumbnail = np.array(
            [ndimage.map_coordinates(c, points, order=1, mode="nearest") for c in blurred]
        )
        thumbnail /= np.maximum(thumbnail.mean(), 1e-6)
        return cls(thumbnail.ravel(), np.log(spread * np.linalg.norm(body.affine[:3, :3], axis=0)))


@dataclass(frozen=True)
class Pick:
    """A chosen scan, and the `share` of the cohort that is nearest to it.

    `distance` is to the nearest labelled scan, where 1 is usual between two scans.
    """

    index: int
    share: float
    distance: float


def choose(
    scans: Sequence[ScanDescriptor],
    labelled: Sequence[int],
    candidates: Sequence[int],
    count: int,
    weights: Array,
    subjects: Sequence[str],
) -> list[Pick]:
    """Greedily choose the candidates that bring the weighted cohort nearest to a labelled scan.

    No subject is chosen twice while there is another.
    """
    points = _points(scans)
    sampled = np.unique(np.linspace(0, len(scans) - 1, _MOST_SCANS).astype(int))
    known = cdist(points, points[list(labelled)]).min(axis=1, initial=np.inf)
    distances = cdist(points[list(candidates)], points[sampled]).astype(np.float32)
    subject_of = np.array(subjects)[list(candidates)]
    repeats = np.array([sum(subjects[i] == own for i in labelled) for own in subject_of], float)
    rows = list(_greedy(distances, known[sampled], weights[sampled], subject_of, repeats, count))
    nearest = np.vstack([known[sampled], distances[rows]]).argmin(axis=0)
    return [
        Pick(candidates[row], float(np.mean(nearest == place)), float(known[candidates[row]]))
        for place, row in enumerate(rows, start=1)
    ]


def _greedy(
    distances: Array, nearest: Array, weights: Array, subject_of: Array, repeats: Array, count: int
) -> Iterator[int]:
    for _ in range(min(count, len(distances))):
        costs = np.minimum(distances, nearest.astype(np.float32)) @ weights.astype(np.float32)
        row = int(np.lexsort([costs, repeats])[0])
        nearest = np.minimum(nearest, distances[row])
        repeats = repeats + (subject_of == subject_of[row])
        repeats[row] = np.inf
        yield row


def _points(scans: Sequence[ScanDescriptor]) -> Array:
    """Each scan as a point, scaled so that two typical scans lie about 1 apart."""
    parts = []
    for values, share in (
        (np.array([scan.thumbnail for scan in scans], np.float64), 1 - _SIZE_SHARE),
        (np.array([scan.size for scan in scans]), _SIZE_SHARE),
    ):
        centred = values - values.mean(axis=0)
        usual = max(2 * float(np.median((centred**2).sum(axis=1))), 1e-3)
        parts.append(centred * np.sqrt(share / usual))
    return np.hstack(parts)

"""Statistics of the training labels: size, symmetry, rotation and neighbouring classes."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hqrf.core.arrays import Array, Shape, Spacing
from hqrf.core.parallel import each
from hqrf.imaging import filters
from hqrf.imaging.registration.label_summary import (
    LabelSummary,
    foreground,
    summarise,
    widest_turn_degrees,
)
from hqrf.imaging.registration.settings import WIDE_TURN, RegistrationSettings
from hqrf.methods.examples import Example, TrainingSet

_LANDMARKS = 3
_MARGIN = 0.2  # of the labelled region's length: a spine's prior may be one vertebra off
_PARTS = (16, 16, 16)


@dataclass(frozen=True)
class LabelStatistics:
    """``occupancy[class, x, y, z]`` is how much of each part of the field of view a class fills."""

    examples: tuple[Example, ...]
    labelled: list[Example]
    summaries: tuple[LabelSummary, ...]
    occupancy: Array
    are_limbs: bool

    @classmethod
    def of(cls, data: TrainingSet, are_limbs: bool = False) -> "LabelStatistics":
        summaries, occupancy = [], np.zeros((len(data.classes) - 1, *_PARTS))
        for summary, own in each(partial(_summarise_scan, len(occupancy)), data.examples):
            summaries.append(summary)
            occupancy += own
        return cls(data.examples, data.labelled, tuple(summaries), occupancy, are_limbs)

    @property
    def shapes(self) -> list[Shape]:
        return [example.shape for example in self.examples]

    @property
    def spacings(self) -> list[Spacing]:
        return [example.spacing_mm for example in self.examples]

    @property
    def n_subjects(self) -> int:
        return len({example.subject for example in self.labelled})

    @property
    def atlas_candidates(self) -> list[Example]:
        """The scans that could be atlases."""
        return [e for e, s in zip(self.examples, self.summaries, strict=True) if s.centroids_mm]

    @property
    def n_atlas_subjects(self) -> int:
        return len({example.subject for example in self.atlas_candidates})

    @cached_property
    def registration(self) -> RegistrationSettings:
        usual = RegistrationSettings.plan(self._drawn) if self._drawn else RegistrationSettings()
        return usual.for_limbs(self._is_turned_about(2)) if self.are_limbs else usual

    @property
    def turn_axis(self) -> int | None:
        """The axis about which the anatomy's rotation varies widely, if any."""
        axis = self.registration.turn_axis
        return axis if self.are_limbs or self._is_turned_about(axis) else None

    @property
    def margin_mm(self) -> float:
        """How far from the prior a structure may lie."""
        return _MARGIN * float(np.median([max(s.extent_mm) for s in self._drawn]))

    @property
    def roi_shapes(self) -> list[Shape]:
        """The approximate shape of each scan's ROI."""
        extent = np.median([summary.extent_mm for summary in self._drawn], axis=0)
        sides = [
            np.minimum((extent + 2 * self.margin_mm) / e.spacing_mm, e.shape) for e in self.examples
        ]
        return [tuple(np.ceil(side).astype(int).tolist()) for side in sides]

    @property
    def volumes(self) -> Array:
        return np.asarray(self.occupancy.sum(axis=(1, 2, 3)))

    @property
    def symmetric_axes(self) -> list[int]:
        """The left–right axis if every class is roughly symmetric, and else none."""
        blurred = np.stack([filters.smooth(volume, (1, 1, 1)) for volume in self.occupancy])
        shared = np.minimum(blurred, blurred[:, ::-1]).sum(axis=(1, 2, 3))
        return [0] if (shared >= 0.8 * blurred.sum(axis=(1, 2, 3))).all() else []

    @cached_property
    def landmarks(self) -> tuple[tuple[int, ...], ...]:
        """Each class's nearest other classes."""
        extent_mm = np.median(np.multiply(self.shapes, self.spacings), axis=0)
        weights = self.occupancy.reshape(len(self.occupancy), -1) + 1e-12
        places = np.indices(_PARTS).reshape(3, -1).T * extent_mm / _PARTS
        centroids = weights @ places / weights.sum(axis=1, keepdims=True)
        distances = np.linalg.norm(centroids[:, None] - centroids, axis=2)
        np.fill_diagonal(distances, -1)
        nearest = np.argsort(distances, axis=1, kind="stable")[:, 1 : 1 + _LANDMARKS]
        return tuple(map(tuple, nearest.tolist()))

    def _is_turned_about(self, axis: int) -> bool:
        return (widest_turn_degrees(self._drawn, axis) or 0) > WIDE_TURN

    @property
    def _drawn(self) -> list[LabelSummary]:
        return [summary for summary in self.summaries if summary.centroids_mm]


def _summarise_scan(n_foreground: int, example: Example) -> tuple[LabelSummary, Array]:
    labels = example.labels()
    step = max(round((math.prod(example.shape) / 300_000) ** (1 / 3)), 1)
    sparse = labels[::step, ::step, ::step]
    cells = np.nonzero(foreground(sparse))
    parts = [
        ((at + 0.5) * n / size).astype(int)
        for at, n, size in zip(cells, _PARTS, sparse.shape, strict=True)
    ]
    occupancy = np.zeros((n_foreground, *_PARTS))
    np.add.at(occupancy, (sparse[cells] - 1, *parts), 1 / sparse.size)
    return summarise(labels, example.spacing_mm), occupancy

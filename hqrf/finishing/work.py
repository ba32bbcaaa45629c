"""What a person has drawn in a mask, as a comparison with its earlier versions shows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import index as as_integer
from typing import Self

import numpy as np

from hqrf.core.arrays import IGNORE, Labels
from hqrf.core.classes import values_in
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.geometry import PLANES, Geometry
from hqrf.methods.finishing.drawing import (
    Drawn,
    Plane,
    filled,
    find_drawn,
    is_sparse,
    joined,
    main_axis,
)
from hqrf.methods.finishing.mending import Masks


@dataclass(frozen=True)
class Version:
    """A mask that a person may have gone on from, with the slices that were `drawn` in it.

    `start` is the mask before any drawing. If that is not known, a later one stands in for it.
    """

    labels: Labels
    start: Labels
    drawn: Drawn = field(default_factory=dict)
    start_is_known: bool = True

    @classmethod
    def undrawn(cls, labels: Labels) -> Self:
        return cls(labels, labels)


@dataclass(frozen=True)
class Work:
    """A mask's `drawn` slices, and the version that it was `based_on`, if any."""

    masks: Masks
    drawn: Drawn
    based_on: Version | None

    def with_prediction(self, predicted: Labels) -> Self:
        """Start the drawn classes from a model's mask, and so too any that the mask lacks."""
        start = self.masks.start
        kept = [index for index in values_in(start) if index and index not in self.drawn]
        start = np.where(np.isin(start, kept), start, predicted * ~np.isin(predicted, kept))
        return replace(self, masks=Masks(self.masks.given, start))

    def check(self) -> None:
        if len(set().union(*self.drawn.values())) < 2 and not self.masks.start.any():
            raise InputError(
                "only one slice is drawn, which does not show how far the structures reach. Draw "
                "another, or give a model."
            )


def checked_slices(slices: Sequence[int]) -> tuple[int, ...]:
    try:
        return tuple(map(as_integer, slices))
    except TypeError:
        raise ConfigError(f"slices is {slices!r}; expected whole numbers, as in [3, 8].") from None


def find_work(
    given: Labels, grid: Geometry, versions: Sequence[Version], slices: Sequence[int]
) -> Work | None:
    """Compare a mask with the nearest of its `versions`; `None` if nothing is drawn in it.

    An editor that was left open saves changes to an earlier version than the last. `slices`, as
    the scan's file numbers them, are right as they stand.
    """
    if (given == IGNORE).any():
        raise InputError(
            "the mask holds the value that marks unlabelled voxels. Clear those voxels, and name "
            "the drawn slices with --slices."
        )
    usual_axis = max(range(3), key=lambda axis: (round(grid.spacing_mm[axis], 2), grid.axes[axis]))
    blank = Version.undrawn(np.zeros_like(given))
    nearest = min(versions, key=lambda one: np.count_nonzero(one.labels != given), default=None)
    base = nearest or (blank if is_sparse(given) else None)
    drawn = joined(base.drawn, find_drawn(given, base.labels, usual_axis)) if base else {}

    axis = main_axis(drawn, usual_axis)
    named = frozenset(plane_of(grid, axis, number) for number in slices)
    if base is None and {Plane(axis, place) for place in filled(given, axis)} <= named:
        base = blank  # slabs of adjacent slices
    masks = Masks(given, base.start, base.start_is_known) if base else Masks(given, given, False)
    if named:
        drawn = joined(drawn, dict.fromkeys(filter(None, [*values_in(given), *drawn]), named))
    return Work(masks, drawn, nearest) if drawn else None


def plane_of(grid: Geometry, axis: int, number: int) -> Plane:
    """The slice across R, A or S that has this `number` in the scan's file."""
    count = grid.shape[axis]
    if not 0 <= number < count:
        raise InputError(
            f"there is no slice {number}: its {PLANES[axis]} slices count from 0 to {count - 1}."
        )
    return Plane(axis, count - 1 - number if grid.flips[axis] else number)

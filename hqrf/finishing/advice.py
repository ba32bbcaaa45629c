"""What `finish` tells the user of a mask."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from hqrf.core.geometry import PLANES, Geometry
from hqrf.methods.finishing.evidence import Parts, Plane, SlicePart
from hqrf.methods.finishing.weighing import Doubt


class Slice(NamedTuple):
    """A slice by its `number`, from 0, along an `axis` of the scan's own array.

    `plane` is ``axial``, ``coronal`` or ``sagittal``.
    """

    plane: str
    axis: int
    number: int

    @classmethod
    def of(cls, grid: Geometry, plane: Plane) -> Self:
        return cls(PLANES[plane.axis], grid.axes[plane.axis], grid.slice_number(*plane))

    def __str__(self) -> str:
        return f"{self.plane} slice {self.number}"


class SetAside(NamedTuple):
    """A slice on which the class of this `name` was not taken as complete.

    The `reason` is ``speck``, ``partial`` or ``missing``. `side` is ``left`` or ``right`` if it
    concerns one limb, and else empty.
    """

    name: str
    slice: Slice
    side: str
    reason: str


@dataclass(frozen=True)
class Advice:
    """By class name, the slices that a person has `drawn`, and the likely error that remains.

    `confirmed` has the slices on which a class was taken as complete or as absent, in one limb at
    least. `set_aside` has the latest changes that were not taken so; their voxels are still kept.
    `volume_errors` are shares of each volume, for the classes with enough confirmed slices.
    `next_slice` is the best slice to draw next, or `None` if there is no advice.
    """

    drawn: Mapping[str, tuple[Slice, ...]]
    volume_errors: Mapping[str, float]
    next_slice: Slice | None
    confirmed: Mapping[str, tuple[Slice, ...]] = field(default_factory=dict)
    set_aside: tuple[SetAside, ...] = ()

    @classmethod
    def of(
        cls,
        grid: Geometry,
        names: Sequence[str],
        *,
        drawn: Mapping[int, Iterable[Plane]],
        confirmed: Parts,
        doubts: Iterable[Doubt],
        errors: Mapping[int, float],
        next_slice: Plane | None,
    ) -> Self:
        """Build the advice from class indices, and from slices that count towards R, A, S."""

        def by_name(planes: Mapping[int, Iterable[Plane]]) -> dict[str, tuple[Slice, ...]]:
            return {
                names[index]: tuple(sorted({Slice.of(grid, plane) for plane in own}))
                for index, own in sorted(planes.items())
            }

        set_aside = (
            SetAside(names[index], Slice.of(grid, part.plane), side_of(part, grid), reason)
            for index, part, reason in doubts
        )
        return cls(
            by_name(drawn),
            {names[index]: error for index, error in errors.items()},
            Slice.of(grid, next_slice) if next_slice else None,
            by_name({index: [part.plane for part in own] for index, own in confirmed.items()}),
            tuple(set_aside),
        )


def side_of(part: SlicePart, grid: Geometry) -> str:
    """The patient's side on which a part of a slice lies. It is empty for a whole slice."""
    return "right" if part.start else "left" if part.stop < grid.shape[0] else ""

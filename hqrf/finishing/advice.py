"""What `finish` tells the user of a mask."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from hqrf.core.geometry import PLANES, Geometry
from hqrf.methods.finishing.drawing import Drawn, Plane


class Slice(NamedTuple):
    """A slice by its `number`, from 0, along an `axis` of the scan's own array.

    `plane` is ``axial``, ``coronal`` or ``sagittal``.
    """

    plane: str
    axis: int
    number: int

    def __str__(self) -> str:
        return f"{self.plane} slice {self.number}"


@dataclass(frozen=True)
class Advice:
    """By class name, the slices that a person has `drawn`, and the likely error that remains.

    `volume_errors` are shares of each volume. `next_slice` is the one that is most worth drawing,
    or `None` if no drawn class is in doubt.
    """

    drawn: Mapping[str, tuple[Slice, ...]]
    volume_errors: Mapping[str, float]
    next_slice: Slice | None

    @classmethod
    def of(
        cls,
        grid: Geometry,
        names: Sequence[str],
        drawn: Drawn,
        errors: Mapping[int, float],
        next_slice: Plane | None,
    ) -> Self:
        """From class indices, and slices that count towards R, A, S."""

        def in_file(plane: Plane) -> Slice:
            axis, place = plane
            number = grid.shape[axis] - 1 - place if grid.flips[axis] else place
            return Slice(PLANES[axis], grid.axes[axis], number)

        return cls(
            {names[index]: tuple(sorted(map(in_file, own))) for index, own in drawn.items()},
            {names[index]: error for index, error in errors.items()},
            in_file(next_slice) if next_slice else None,
        )

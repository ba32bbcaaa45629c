"""The slices that a user names as right, by the numbers of the scan's file."""

from collections.abc import Collection, Mapping, Sequence
from operator import index as as_integer

from hqrf.core.errors import ConfigError, InputError
from hqrf.core.geometry import PLANES, Geometry
from hqrf.core.words import listed, suggestion
from hqrf.methods.finishing.evidence import Plane

SliceNumbers = Sequence[int] | Mapping[str, Sequence[int]]
"""Numbers from 0, such as ``[3, 8]``, or with their plane, such as ``{"coronal": [3, 8]}``."""

Named = tuple[tuple[int | None, int], ...]
"""Each slice's axis, if its plane was given, and its number."""


def checked_slices(slices: SliceNumbers, with_strokes: bool) -> Named:
    by_axis: dict[int | None, Sequence[int]] = {}
    if isinstance(slices, Mapping):
        for plane, numbers in slices.items():
            if plane not in PLANES:
                raise ConfigError(f"'{plane}' is no plane. {suggestion(str(plane), PLANES)}")
            by_axis[PLANES.index(plane)] = numbers
    else:
        by_axis[None] = slices
    try:
        named = tuple((axis, as_integer(one)) for axis, own in by_axis.items() for one in own)
    except TypeError:
        raise ConfigError(f"slices is {slices!r}; expected whole numbers, as in [3, 8].") from None
    if named and with_strokes:
        raise ConfigError(
            "--slices cannot be combined with --strokes, as a slice with strokes is not yet "
            "right. Finish with --strokes first, check the result, and then give --slices."
        )
    return named


def plane_of(grid: Geometry, axis: int, number: int) -> Plane:
    """The slice across R, A or S that has this `number` in the scan's file."""
    count = grid.shape[axis]
    if not 0 <= number < count:
        raise InputError(
            f"there is no slice {number}: its {PLANES[axis]} slices count from 0 to {count - 1}."
        )
    return Plane(axis, grid.slice_number(axis, number))


def refuse_other_plane(named: Collection[Plane], drawn: Collection[Plane]) -> None:
    """Refuse named slices in another plane than the new drawing, which they cut in stripes."""
    axes = {plane.axis for plane in drawn}
    if axes and (others := {plane.axis for plane in named} - axes):
        raise InputError(
            f"the named slices are {PLANES[min(others)]}, but the drawn ones are "
            f"{listed(PLANES[axis] for axis in sorted(axes))}. If you do mean these, finish "
            "without them first."
        )


def refuse_counting_from_one(
    grid: Geometry, named: Collection[Plane], drawn: Collection[Plane], *, is_alone: bool
) -> None:
    """Refuse named slices that seem to count from 1, as most lie one after a `drawn` slice.

    If the drawing `is_alone`, with no model's mask under it, one such slice may be enough: it would
    be confirmed as empty, and leave a hole.
    """
    for axis in {plane.axis for plane in named}:
        asked, found = (
            {grid.slice_number(*one) for one in planes if one.axis == axis}
            for planes in (named, drawn)
        )
        lower = {number - 1 for number in asked}
        is_hole = is_alone and any(number < max(found, default=0) for number in asked - found)
        hits = len(lower & found)
        if hits > len(asked & found) and 2 * hits > len(asked) and (hits > 1 or is_hole):
            raise InputError(
                f"the named {PLANES[axis]} slices are {listed(map(str, sorted(asked)))}, but the "
                f"drawn ones are {listed(map(str, sorted(found)))}. Slices count from 0 here, and "
                "from 1 in ITK-SNAP: subtract 1. If you do mean these, finish without them first."
            )

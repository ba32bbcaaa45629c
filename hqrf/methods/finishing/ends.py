"""Whether the confirmed slices show where a structure ends, when there is no model's mask."""

import numpy as np

from hqrf.core.arrays import Labels, Spacing
from hqrf.methods.finishing.evidence import Parts, Plane, along, main_axes
from hqrf.methods.finishing.sources import usual_gap

_TIP = 0.25  # of the largest confirmed outline. A smaller one lies near the structure's end
_NEAR_EDGE, _NEAR_EMPTY = 0.2, 1.5  # of the distance between the outermost outlines
_FIRST_GAP_MM = 150


def open_ends(labels: Labels, confirmed: Parts, spacing_mm: Spacing) -> dict[int, Plane]:
    """For each class that may extend well beyond its outermost outline, a slice to draw next.

    A class is known to end at a small outline, at the scan's edge, or not far before a slice that
    is confirmed without it. A single outline is never enough.
    """
    found: dict[int, Plane] = {}
    for index, parts in confirmed.items():
        axis = main_axes({index: parts})[0]
        slices, places = np.moveaxis(labels, axis, 0), along(parts, axis)
        areas = {at: int(np.count_nonzero(slices[at] == index)) for at in places}
        if not (shown := [at for at in places if areas[at]]):
            continue
        gap = max(min(len(slices) // 3, round(_FIRST_GAP_MM / spacing_mm[axis])), 2)
        gap = usual_gap(shown) if len(shown) > 1 else gap
        span = shown[-1] - shown[0]
        for side, step, edge in ((0, -1, 0), (-1, 1, len(slices) - 1)):
            last, left = shown[side], abs(edge - shown[side])
            if areas[last] < _TIP * max(areas.values()):
                continue
            if last != places[side]:
                empty = places[places.index(last) + step]
                if abs(empty - last) > max(_NEAR_EMPTY * span, 2):
                    found.setdefault(index, Plane(axis, (last + empty) // 2))
            elif left > max(_NEAR_EDGE * span, 1):
                beyond = last + step * gap if left > 1.5 * gap else edge - step
                found.setdefault(index, Plane(axis, beyond))
        if len(shown) == 1:
            beside = shown[0] + (1 if shown[0] + 1 < len(slices) else -1)
            found.setdefault(index, Plane(axis, max(beside, 0)))
    return found

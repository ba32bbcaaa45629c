"""What one action in the editor does to a mask and to the evidence on it."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from hqrf.core.arrays import Array, Labels, Mask
from hqrf.core.classes import Classes, values_in
from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry
from hqrf.core.scan import Scan
from hqrf.core.words import some_of
from hqrf.finishing.advice import Slice
from hqrf.finishing.work import Version
from hqrf.methods.finishing.evidence import SET, STROKE, Plane, SlicePart, joined
from hqrf.methods.strokes.spreading import spread_stroke

Count = Annotated[int, Meta(ge=0, le=2**31)]
Axis = Annotated[int, Meta(ge=0, le=2)]


class Area(Struct, frozen=True, forbid_unknown_fields=True):
    """The pixels of a slice that get a label `value`, as runs of a start and a length.

    Pixels count in rows from the top left of the screen.
    """

    value: Count
    runs: list[tuple[Count, Count]]


class Edit(Struct, frozen=True, forbid_unknown_fields=True, rename="camel"):
    """An action on the slice at a `place` along an `axis`.

    To confirm a slice, `areas` are all that the person saw on it, and `values` are the classes that
    are right: by default, all that the mask has. A stroke spreads only over the voxels whose fat
    fraction lies `within` two limits.
    """

    kind: Literal["paint", "spread", "confirm", "reopen"]
    axis: Axis
    place: Count
    areas: list[Area] = []
    values: list[Count] = []
    within: tuple[float, float] | None = None

    @property
    def plane(self) -> Plane:
        return Plane(self.axis, self.place)

    def in_words(self, grid: Geometry, classes: Classes) -> str:
        where = Slice.of(grid, self.plane)
        if self.kind in ("confirm", "reopen"):
            return f"{self.kind}ed {where}"
        names = [classes.mapping[area.value] for area in self.areas if area.value]
        verb = "spread" if self.kind == "spread" else "drew"
        return f"{verb} {some_of(names)} on {where}" if names else f"erased on {where}"


def on_screen(volume: Array, plane: Plane) -> Array:
    """A view of a slice as radiologists see it. Rows and columns run against the axes."""
    if plane.place >= volume.shape[plane.axis]:
        raise InputError("the scan has no such slice. Reload the page.")
    return np.moveaxis(volume, plane.axis, 0)[plane.place, ::-1, ::-1].T


def apply(
    edit: Edit, version: Version, classes: Classes, scan: Scan, allowed: Mask | None
) -> Version:
    """The version after an edit. A stroke spreads only over the `allowed` voxels."""
    index = {value: at for at, value in enumerate(classes.values)}
    if not {*edit.values, *(area.value for area in edit.areas)} <= index.keys():
        raise InputError("the config no longer has this class. Reload the page.")
    shape = on_screen(version.labels, edit.plane).shape
    areas = [(index[area.value], _pixels(area, shape)) for area in edit.areas]
    if edit.kind == "spread":
        for own, pixels in areas:
            version = _spread(version, edit.plane, own, pixels, scan, allowed)
        return version
    if edit.kind == "paint":
        return _paint(version, edit.plane, areas)
    if edit.kind == "confirm":
        return _confirm(version, edit.plane, areas, {index[value] for value in edit.values})
    confirmed = version.evidence.confirmed
    kept = {i: frozenset(p for p in own if p.plane != edit.plane) for i, own in confirmed.items()}
    return replace(version, evidence=replace(version.evidence, confirmed=joined(kept)))


def _pixels(area: Area, shape: tuple[int, ...]) -> Mask:
    pixels = np.zeros(shape, bool)
    for start, length in area.runs:
        if start + length > pixels.size:
            raise InputError("the stroke lies outside the scan. Reload the page.")
        pixels.reshape(-1)[start : start + length] = True
    return pixels


def _paint(version: Version, plane: Plane, areas: list[tuple[int, Mask]]) -> Version:
    labels, marks = version.labels.copy(), version.evidence.marks.copy()
    for index, pixels in areas:
        on_screen(labels, plane)[pixels], on_screen(marks, plane)[pixels] = index, SET
    return replace(version, labels=labels, evidence=replace(version.evidence, marks=marks))


def _confirm(
    version: Version, plane: Plane, seen: list[tuple[int, Mask]], indices: set[int]
) -> Version:
    """Confirm the slice as it was `seen`, even if a newer estimate has changed it since."""
    labels, evidence = version.labels.copy(), version.evidence
    own, is_estimated = on_screen(labels, plane), on_screen(evidence.marks, plane) == 0
    own[is_estimated] = 0
    for index, pixels in seen:
        own[pixels & is_estimated] = index
    indices = (indices or {*values_in(labels), *values_in(version.start)}) - {0}
    if not indices:
        raise InputError("nothing is drawn yet. Outline a class first.")
    parts = frozenset({SlicePart.whole(plane, labels.shape)})
    confirmed = joined(evidence.confirmed, dict.fromkeys(indices, parts))
    return replace(version, labels=labels, evidence=replace(evidence, confirmed=confirmed))


def _spread(
    version: Version, plane: Plane, index: int, pixels: Mask, scan: Scan, allowed: Mask | None
) -> Version:
    """A stroke corrects the mask that finishing starts from, on this slice and those around.

    If that mask lacks the class, there is nothing to correct. The stroke then paints its slice.
    """
    labels, stroke = version.labels, np.zeros(version.labels.shape, bool)
    on_screen(stroke, plane)[pixels] = True
    fixed = _fixed(version, plane, index)
    fixed = fixed if allowed is None else fixed | ~allowed
    found = spread_stroke(scan.channels, scan.geometry.spacing_mm, labels, stroke, index, fixed)
    changed = found != labels
    if not (index in values_in(version.start) if index else version.start[stroke].any()):
        return _paint(version, plane, [(index, pixels | on_screen(changed, plane))])
    start, marks = version.start.copy(), version.evidence.marks.copy()
    start[changed], marks[stroke] = index, STROKE
    return Version(found, start, replace(version.evidence, marks=marks), False, version.model)


def _fixed(version: Version, plane: Plane, index: int) -> Mask:
    """The voxels that a stroke may not spread to: those set, or confirmed on other slices."""
    fixed = version.evidence.marks != 0
    for own, parts in version.evidence.confirmed.items():
        for part in (part for part in parts if part.plane != plane):
            fixed[part.box] |= True if own == index else version.labels[part.box] == own
    return np.asarray(fixed)


def with_estimate(now: Version, then: Version, estimate: Labels) -> Version:
    """Merge an `estimate` made from the version `then` with what has been drawn up to `now`."""
    labels = np.where(now.labels != then.labels, now.labels, estimate)
    return replace(now, labels=now.evidence.impose(labels, now.labels))

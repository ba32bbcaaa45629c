"""What a mask's history says of its confirmed slices, stated errors and unfinished classes."""

from contextlib import suppress

import numpy as np

from hqrf.core.arrays import Labels
from hqrf.core.errors import InputError
from hqrf.core.geometry import PLANES, Geometry
from hqrf.methods.finishing.evidence import Evidence, Parts, Plane, SlicePart, joined
from hqrf.methods.finishing.weighing import weigh
from hqrf.study.class_map import ClassMap
from hqrf.study.events import Revision, Slices
from hqrf.study.labels import to_classes
from hqrf.study.verdicts import Outlines, outlines_of
from hqrf.study.working_copy import WorkingCopy


def confirmed_parts(revision: Revision, class_map: ClassMap) -> Parts:
    """The confirmed parts of slices that a revision records, by class index."""
    recorded = revision.evidence.confirmed if revision.evidence else {}
    by_index = class_map.by_index(revision, recorded)
    return {index: frozenset(SlicePart(*part) for part in own) for index, own in by_index.items()}


def find_confirmed(
    copy: WorkingCopy, labels: Labels, grid: Geometry, class_map: ClassMap
) -> Evidence:
    """The slices that were last recorded as confirmed, plus complete outlines drawn since."""
    lineage, parts = copy.history.lineage(copy.revision), []
    last = next((one for one in lineage if one.evidence or one.prediction), None)
    if last:
        parts.append(confirmed_parts(last, class_map))
    if last and last.digest != copy.revision.digest:
        with suppress(InputError):  # it was not kept
            stored = copy.history.read_mask(last.digest, grid)
            before = to_classes(stored, class_map.classes, class_map.index_for(last))[0]
            parts.append(weigh(labels, before, grid.usual_axis).evidence.confirmed)
    return Evidence(np.zeros_like(labels), joined(*parts))


def stated_errors(copy: WorkingCopy, class_map: ClassMap) -> tuple[dict[str, float], set[str]]:
    """The stated errors of volume that still hold, and the names of all classes that had one.

    An error no longer holds once its class has been changed.
    """
    last = last_finished(copy)
    if not (last and last.finishing):
        return {}, set()
    by_index = class_map.by_index(last, last.finishing.volume_errors)
    errors = {class_map.classes.names[index]: error for index, error in by_index.items()}
    same = unchanged_since(last, copy, class_map)  # a merged class has several digests
    holding = {name: error for name, error in errors.items() if len(same.get(name, ())) == 1}
    return holding, set(errors)


def unchanged_since(earlier: Revision, copy: WorkingCopy, class_map: ClassMap) -> Outlines:
    """The outlines of the classes that are known to have the voxels of an `earlier` revision."""
    now, then = (outlines_of(copy.history, one, class_map) for one in (copy.revision, earlier))
    return {name: own for name, own in (now or {}).items() if then and then[name] == own}


def planes_of(slices: Slices) -> frozenset[Plane]:
    return frozenset(Plane(PLANES.index(name), at) for name, own in slices.items() for at in own)


def drawn_planes(revision: Revision | None) -> set[Plane]:
    """The slices on which a person had drawn any class, if `finish` made this revision."""
    drawn = revision.finishing.drawn.values() if revision and revision.finishing else ()
    return {plane for slices in drawn for plane in planes_of(slices)}


def last_finished(copy: WorkingCopy) -> Revision | None:
    """The most recent revision that `finish` made, among the mask and its ancestors."""
    return next((one for one in copy.history.lineage(copy.revision) if one.finishing), None)


def begun_in_workbench(copy: WorkingCopy, class_map: ClassMap) -> set[str]:
    """For a mask drawn in the workbench, the classes that were empty before the drawing began."""
    history, lineage = copy.history, list(copy.history.lineage(copy.revision))
    if not (copy.revision.evidence and any(o.evidence and o.author == "person" for o in lineage)):
        return set()
    given = next((one for one in lineage if not one.evidence), None)
    outlines = (outlines_of(history, given, class_map) if given else None) or {}
    return {name for name in class_map.classes.names[1:] if not outlines.get(name)}


def unfinished_in_workbench(copy: WorkingCopy, class_map: ClassMap) -> set[str]:
    """The classes of `begun_in_workbench` that have no volume yet.

    A class gets a volume once it is finished from slices that show both its ends. It loses that
    volume when it is changed again.
    """
    begun = begun_in_workbench(copy, class_map)
    if not (begun and (last := last_finished(copy)) and last.finishing):
        return begun
    open_ended = class_map.by_index(last, dict.fromkeys(last.finishing.open_ended))
    closed = confirmed_parts(last, class_map).keys() - open_ended.keys()
    names = {class_map.classes.names[index] for index in closed}
    return begun - names.intersection(unchanged_since(last, copy, class_map))

"""Turning a file that an editor saved into a revision, whose parent and author are inferred."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.classes import BACKGROUND, Classes, is_placeholder, spelling, translate, values_in
from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry
from hqrf.core.words import counted
from hqrf.io.images.digests import mask_digest
from hqrf.io.images.volumes import LabelMap, read_geometry, read_labels
from hqrf.study.events import Revision
from hqrf.study.history import History

_CANDIDATES = 8  # recent revisions to compare with: an open editor may hold an earlier one
_SAME_STRUCTURE = 0.5  # the Dice above which two outlines are of one structure

Names = Mapping[int, str]


def take_in(
    history: History, path: Path, file_hash: str, scan_grid: Geometry | None
) -> tuple[History, Revision]:
    """The revision that a file holds, which is added to the history if it is new.

    - A file with the voxels of an earlier revision is that revision, however it was saved.
    - Otherwise it was made from the recent revision that it differs from least.
    - A change to hqrf's mask is a person's. Of any other mask, the author is not known.
    """
    saved = _read(path, history, scan_grid)
    digest = mask_digest(saved)
    if same := next((one for one in reversed(history.revisions) if one.digest == digest), None):
        return history, same

    compared = list(_compare_with_recent(saved, history))
    if compared:
        changes, parent, classes = min(compared, key=lambda one: one[0])
        is_changed, note = changes > 0, f"{counted(changes, 'voxel')} changed in {path.name}"
    elif history.revisions:  # its voxels were not kept, or lie on another grid
        is_changed, parent = True, history.revisions[-1]
        classes, note = parent.classes, f"{path.name} has changed"
    else:
        first = Revision(
            "other", digest, segments=saved.names, is_by_name=saved.is_by_name, file_hash=file_hash
        )
        history = history.with_revision(first, saved)
        return history, history.revisions[-1]

    origin = history.origin(parent)
    revision = Revision(
        author="person" if origin and is_changed else parent.author,
        digest=digest,
        parent=parent.number,
        classes=dict(classes),
        segments=saved.names,
        is_by_name=saved.is_by_name,
        file_hash=file_hash,
        note=note,
        exchanged=_exchanged(saved, classes, history, origin),
    )
    history = history.with_revision(revision, saved)
    return history, history.revisions[-1]


def _read(path: Path, history: History, scan_grid: Geometry | None) -> LabelMap:
    """Read a file on the grid of its scan or of the last revision, as Slicer crops its files."""
    with suppress(InputError):
        if scan_grid:
            return read_labels(path, scan_grid)
        if history.revisions:
            return read_labels(path, read_geometry(history.mask_path(history.revisions[-1].digest)))
    return read_labels(path)


def _compare_with_recent(
    saved: LabelMap, history: History
) -> Iterator[tuple[int, Revision, Names]]:
    """Yield (changed voxels, revision, the file's classes) for recent revisions, newest first."""
    for revision in history.revisions[: -_CANDIDATES - 1 : -1]:
        try:
            earlier = history.read_mask(revision.digest, saved.geometry).values
        except InputError:
            continue
        names = _with_segments(revision.classes, revision.segments)
        classes = _undo_renumbering(saved, earlier, names)
        now, then = _by_name((saved.values, _with_segments(classes, saved.names)), (earlier, names))
        yield int(np.count_nonzero(now != then)), revision, classes


def _with_segments(classes: Names, segments: Names) -> Names:
    """The class of each value in a file that names some of its `segments` itself."""
    if not classes:
        return {value: name for value, name in segments.items() if not is_placeholder(name)}
    spelt = {spelling(name): name for name in classes.values() if not is_placeholder(name)}
    named = {v: spelt[spelling(name)] for v, name in segments.items() if spelling(name) in spelt}
    return _moved(classes, named)


def _moved(classes: Names, moves: Names) -> Names:
    """The classes, with those in `moves` given their new label values."""
    return {**{v: name for v, name in classes.items() if name not in moves.values()}, **moves}


def _by_name(*masks: tuple[Array, Names]) -> list[Array]:
    """Renumber masks so that a class has one number in all. Unnamed values are matched by value."""
    numbers: dict[str | int, int] = {0: 0, BACKGROUND: 0}
    renumbered = []
    for values, names in masks:
        present = values_in(values)
        keys = (spelling(names[value]) if value and value in names else value for value in present)
        new = [numbers.setdefault(key, len(numbers)) for key in keys]
        renumbered.append(translate(values, present, np.array(new, np.min_scalar_type(max(new)))))
    return renumbered


def _undo_renumbering(saved: LabelMap, earlier: Array, classes: Names) -> Names:
    """The classes of a file, allowing for an editor that exported the segments as 1, 2, 3, ….

    Renumbering is assumed only if some value belongs to no class. Otherwise a person may have
    relabelled a structure on purpose.
    """
    values = [value for value in values_in(saved.values) if value]
    if (
        values != list(range(1, len(values) + 1))
        or set(values) <= classes.keys()
        or not all(map(is_placeholder, saved.names.values()))
    ):
        return classes
    covered = _covered_classes(saved.values, earlier, classes)
    return _moved(classes, covered) if len(set(covered.values())) == len(values) else classes


def _exchanged(
    saved: LabelMap, classes: Names, history: History, origin: Revision | None
) -> dict[str, str]:
    """The classes that lie where the model had another, unless the file names them itself."""
    with suppress(InputError):
        if origin and origin.prediction:
            predicted = history.read_mask(origin.digest, saved.geometry).values
            own, named = Classes.from_names(classes), saved.names
            covered = _covered_classes(saved.values, predicted, origin.classes)
            return {
                classes[value]: other
                for value, other in covered.items()
                if own.index_of().get(value) and classes[value] != other
                if own.find(named.get(value, "")) is None
            }
    return {}


def _covered_classes(values: Array, earlier: Array, classes: Names) -> dict[int, str]:
    """For each label value that has nearly the outline of an `earlier` class, that class's name."""
    inside = values != 0
    own, own_places, own_sizes = np.unique(values[inside], return_inverse=True, return_counts=True)
    others, other_sizes = np.unique(earlier[earlier != 0], return_counts=True)
    covered, beneath = {}, earlier[inside]
    for other, size in zip(others.tolist(), other_sizes, strict=True):
        shared = np.bincount(own_places[beneath == other], minlength=len(own))
        for value in own[2 * shared / (own_sizes + size) > _SAME_STRUCTURE].tolist():
            if other in classes:
                covered[value] = classes[other]
    return covered

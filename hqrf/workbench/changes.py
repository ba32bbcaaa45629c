"""What the page needs to bring its copy of a mask up to date."""

from collections import defaultdict
from typing import Any

import numpy as np
from isal import isal_zlib

from hqrf.core.arrays import Array, Labels
from hqrf.core.geometry import PLANES
from hqrf.core.words import some_of
from hqrf.finishing.advice import Slice, side_of
from hqrf.imaging.boxes import bounding_box, whole
from hqrf.methods.finishing.absences import doubtful_absences
from hqrf.review.content import class_data
from hqrf.study.confirmed import last_finished, unfinished_in_workbench
from hqrf.workbench.drawing import Drawing
from hqrf.workbench.editor import Editor


def mask_changes(editor: Editor, known: int | None) -> dict[str, Any]:
    """The state of an open case, as ``MaskChanges`` in ``types.d.ts`` describes it.

    If the page has the revision `known`, it gets only the box of voxels that differ from that.
    """
    with editor.lock:
        now, before = editor.refresh(), editor.previous
        state: dict[str, Any] = {
            "revision": now.number,
            "step": editor.step,
            "digest": now.copy.revision.digest if now.number else "",
            "classes": class_data(now.classes.foreground),
            "refusal": now.refusal,
            "isEstimating": editor.is_estimating,
            "isOutdated": now.is_outdated,
            "problem": editor.problem,
            "standing": now.standing,
            "use": _use(now),
        }
    if known == now.number:
        return state
    labels, marks = now.version.labels, now.version.evidence.marks
    box = whole(labels.shape)
    if known == before.number:
        earlier = before.version
        box = bounding_box((labels != earlier.labels) | (marks != earlier.evidence.marks))
    last = last_finished(now.copy) if now.number else None
    advised = last.finishing.next_slice.items() if last and last.finishing else ()
    return state | {
        "voxels": {
            "box": [(side.start, side.stop) for side in box],
            "labels": packed(labels[box]),
            "marks": packed(marks[box]),
            "present": list(now.copy.revision.structures or ()) if now.number else [],
            "filled": _filled(labels),
            "touched": _filled(marks),
            "confirmed": [
                (index, part.axis, part.place)
                for index, parts in now.version.evidence.confirmed.items()
                for part in parts
            ],
            "unfinished": sorted(unfinished_in_workbench(now.copy, now.masks.reader.class_map))
            if now.number
            else [],
            "forgotten": _forgotten(now),
            "next": next(((PLANES.index(plane), own[0]) for plane, own in advised), None),
        }
    }


def _forgotten(drawing: Drawing) -> str:
    """A question about the outlines that the confirmed slices seem to lack, if there are any."""
    version, grid, names = drawing.version, drawing.grid, defaultdict(list)
    for index, part in doubtful_absences(version.labels, version.evidence.confirmed):
        where, side = Slice.of(grid, part.plane), side_of(part, grid)
        names[f"{where} (the patient's {side})" if side else str(where)].append(
            drawing.classes.names[index]
        )
    listed = "; ".join(f"{some_of(own)} on {where}" for where, own in names.items())
    return listed and f"Did you forget {listed}? Draw it there, or it counts as absent."


def _use(drawing: Drawing) -> str:
    """What training uses for this case: nothing, this mask, an earlier one, or its own labels."""
    if drawing.case.name in drawing.masks.references.adoptions:
        return "this mask" if drawing.is_adopted else "an earlier mask"
    return "its labels" if drawing.case.labels else "nothing"


def packed(voxels: Array) -> bytes:
    return bytes(isal_zlib.compress(np.ascontiguousarray(voxels).tobytes(), 1))


def _filled(volume: Labels) -> list[list[int]]:
    """By axis, the places of the slices that hold anything."""
    plane = volume.max(axis=0)
    profiles = volume.max(axis=(1, 2)), plane.max(axis=1), plane.max(axis=0)
    return [np.flatnonzero(profile).tolist() for profile in profiles]

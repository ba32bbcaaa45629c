"""What a person decides of a mask: its verdicts, and whether to train on it."""

import time
from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from hqrf.core.errors import InputError
from hqrf.core.words import some_of
from hqrf.finishing.advice import Slice
from hqrf.methods.finishing.evidence import SET, Plane
from hqrf.study.cohorts.editing import editing
from hqrf.study.cohorts.manifest import LABELLED_COLUMN
from hqrf.study.events import Verdict
from hqrf.study.recording_verdicts import with_withdrawals
from hqrf.study.verdicts import ACCEPT, WITHDRAWN, MaskDigests, Verdicts
from hqrf.study.working_copy import WorkingCopy
from hqrf.training.adopt import adopt
from hqrf.workbench.drawing import Drawing
from hqrf.workbench.study import Files


class Judgement(Struct, frozen=True, forbid_unknown_fields=True, rename="camel"):
    """A verdict or a note on the class `name`, or on the whole case if that is empty.

    `mask_digest` identifies the mask that the person saw.
    """

    name: Annotated[str, Meta(max_length=200)]
    verdict: Literal["accept", "edit", "reject", "none", ""]
    note: Annotated[str, Meta(max_length=2000)]
    mask_digest: Annotated[str, Meta(pattern=r"\A\w{1,64}\Z")]


def judge(drawing: Drawing, judgements: Sequence[Judgement]) -> list[Judgement]:
    """Record verdicts. Returns the judgements that would restore the earlier ones."""
    masks, class_map = drawing.masks, drawing.masks.reader.class_map
    recorded: list[Verdict] = []
    if unknown := {one.name for one in judgements} - {"", *masks.classes.names[1:]}:
        raise InputError(f"the config no longer has {some_of(sorted(unknown))}. Reload the page.")
    new = [
        Verdict(
            one.verdict,
            one.mask_digest,
            one.name,
            class_map.parts_of(one.name) if one.name else {},
            one.note.strip(),
            time.time(),
        )
        for one in judgements
    ]

    def events(copy: WorkingCopy) -> list[Verdict]:
        recorded[:] = with_withdrawals(new, {one.name for one in new}, copy, class_map)
        return recorded

    try:
        masks.folder.record(drawing.case, events)
    finally:
        masks.folder.unrecorded.clear()  # the page sends them again
    digests = MaskDigests.of_copy(drawing.copy, class_map)
    before = Verdicts.of(drawing.copy.history.events(Verdict), class_map, digests).rows
    back = []
    for one in recorded:
        row = before.get(one.name, Verdict("", one.mask_digest))
        has_lapsed = row.verdict == ACCEPT and not digests.cover(one.name, row.mask_digest)
        verdict = WITHDRAWN if has_lapsed else row.verdict or WITHDRAWN
        back.append(Judgement(one.name, verdict, row.note, one.mask_digest))
    return back


def use_for_training(files: Files, drawing: Drawing, is_used: bool) -> list[str]:
    """Make a mask its case's labels, or take that back. Returns the warnings."""
    case, config = drawing.case, files.config
    if not is_used:
        _withdraw(files, drawing)
        return []
    if not drawing.number:
        raise InputError("nothing is drawn yet.")
    mask = drawing.masks.reader.read(case, drawing.copy, drawing.grid)
    if case.labels and mask.prediction and case.name not in drawing.masks.references.adoptions:
        raise InputError(
            "training uses this scan's own label file, and this mask began as a model's. To "
            f"replace the labels with it, clear the scan's cell 'labels' in {config.data.name}."
        )
    if unfinished := [name for name in mask.classes.names[1:] if mask.is_unfinished(name)]:
        raise InputError(
            f"the ends of {some_of(unfinished)} are not known yet. Press N, and draw and confirm "
            "that slice. If a class is whole as it is, accept it in Review."
        )
    found = adopt(files.folder, config.data, case=case.name, config=config.path)
    if cause := found.failures.get(case.name) or found.passed_over.get(case.name):
        raise InputError(f"it is not used for training: {cause}")
    if not (found.labels or drawing.is_adopted):
        raise InputError(
            "nobody has checked this mask. Confirm some slices, or accept it under Review."
        )
    warnings = [notice.text for notice in found.notices if notice.is_warning]
    if taken := found.labelled.get(case.name):
        warnings.append(f"Only these classes are used, as the others are not drawn: {taken}.")
    if slices := _unconfirmed_slices(drawing):
        warnings.append(
            f"It also uses what you drew on {some_of(slices)} without confirming it. "
            "Erase that if it is a slip."
        )
    return warnings


def _unconfirmed_slices(drawing: Drawing) -> list[str]:
    """The slices with painted voxels outside all confirmed slices; none if none is confirmed."""
    version = drawing.version
    parts = [part for own in version.evidence.confirmed.values() for part in own]
    if not parts:
        return []
    painted, axis = (version.evidence.marks == SET) & (version.labels != 0), parts[0].axis
    for part in parts:
        painted[part.box] = False
    places = np.unique(np.nonzero(painted)[axis]).tolist()
    return [str(Slice.of(drawing.grid, Plane(axis, place))) for place in places]


def _withdraw(files: Files, drawing: Drawing) -> None:
    """Clear the case's labels in the manifest. The adopted copy stays where it is."""
    name = drawing.case.name
    if not (adoption := drawing.masks.references.adoptions.get(name)):
        raise InputError(f"its labels are your own file. Remove it in {files.config.data.name}.")
    with editing(files.config.data) as manifest:
        if (line := manifest.find(name)) is not None:
            manifest.set(line, "labels", "")
            if adoption.labelled:
                manifest.set(line, LABELLED_COLUMN, "")

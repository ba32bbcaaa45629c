"""Add corrected and accepted masks to the training labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from msgspec import structs

from hqrf.core.batch import each_case
from hqrf.core.case import Case
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.flags import barring, codes
from hqrf.core.geometry import PLANES
from hqrf.core.notices import Result, inform, warn, with_notices
from hqrf.core.parallel import workers
from hqrf.core.words import counted, some_of
from hqrf.imaging.regions import class_boxes
from hqrf.io.guards import copy_image
from hqrf.io.images.digests import have_same_voxels
from hqrf.io.images.volumes import read_geometry
from hqrf.io.text import path_text
from hqrf.methods.finishing.weighing import confirmed_throughout
from hqrf.study.adopted import ADOPTED_FOLDER, AdoptedFolder, misnumbered
from hqrf.study.class_map import ClassMap
from hqrf.study.cohort import Masks, open_masks
from hqrf.study.cohorts.cases import is_manifest
from hqrf.study.cohorts.editing import editing
from hqrf.study.cohorts.manifest import LABELLED_COLUMN
from hqrf.study.confirmed import find_confirmed
from hqrf.study.drawn import Drawing, labelled_cell, labelled_holds_notes
from hqrf.study.events import Adoption, Verdict
from hqrf.study.labels import Legend, to_classes
from hqrf.study.mask import Mask
from hqrf.study.structures import ABSENT, structure_digests
from hqrf.study.verdicts import ACCEPT, EDIT, REJECT, WHOLE_CASE, MaskDigests
from hqrf.study.working_copy import CORRECTED, WorkingCopy
from hqrf.training.adoption_rules import Action, Facts, PassOver, decide
from hqrf.training.copies import Copy, CopyContent


@dataclass(frozen=True)
class Adopted(Result):
    """By case: the new `labels`, why a mask was `passed_over`, and the causes of `failures`.

    `accepted` names the cases whose labels are a model's unedited mask, and `labelled` lists the
    classes of the masks that were taken in part. `edits` says in words which classes and how many
    slices were corrected, and `finished` names the cases whose masks `finish` completed.
    """

    labels: Mapping[str, Path]
    accepted: tuple[str, ...]
    passed_over: Mapping[str, str]
    failures: Mapping[str, str]
    labelled: Mapping[str, str] = field(default_factory=dict)
    edits: Mapping[str, str] = field(default_factory=dict)
    finished: tuple[str, ...] = ()


@with_notices
def adopt(
    folder: str | Path,
    cases: str | Path,
    *,
    case: str | Sequence[str] = (),
    qc: str | Path | None = None,
    no_qc: bool = False,
    config: str | Path | None = None,
    jobs: int | None = None,
) -> Adopted:
    """Make the edited masks of `folder` their cases' labels in the manifest `cases`.

    They are copied to ``adopted`` beside it. Accepted masks are adopted too, and rejected ones are
    not. The verdicts of the file `qc` are recorded first; `no_qc` ignores all verdicts.
    `case` names the only cases to adopt.
    """
    manifest = Path(cases).absolute()
    if not is_manifest(manifest):
        raise ConfigError(f"{manifest} is not a CSV manifest, so no labels can be added to it.")
    with workers(jobs):
        asked = [case] if isinstance(case, str) else case
        masks = open_masks(folder, manifest, None, config, only=asked, qc=qc, no_qc=no_qc)
        adopter = _Adopter(
            masks,
            AdoptedFolder(manifest.parent / ADOPTED_FOLDER),
            test_subjects=frozenset(case.subject for case in masks.listed if case.split == "test"),
            has_config=config is not None,
            has_notes=labelled_holds_notes(masks.listed, masks.classes),
        )
        with_masks = [case for case in masks.cases if case.name in masks.folder.files]
        outcomes, failures = each_case(adopter.adopt, with_masks, "adopt")
    taken = {case: one for case, one in outcomes.items() if isinstance(one, _Taken)}
    copies = {case: one.copy for case, one in taken.items()}
    passed_over = {case: one.value for case, one in outcomes.items() if isinstance(one, PassOver)}
    withdrawn = dict.fromkeys(case for case in outcomes if outcomes[case] is PassOver.WITHDRAWN)
    if copies or withdrawn:
        _write_to_manifest(manifest, withdrawn | copies, has_notes=adopter.has_notes)
    for one in (one for one in masks.cases if one.name in copies):
        masks.folder.add(one, copies[one.name].adoption)
    _warn(masks.cases, copies, passed_over)
    return Adopted(
        labels={case: copy.path for case, copy in copies.items()},
        accepted=tuple(case for case, copy in copies.items() if copy.adoption.kind == "accepted"),
        passed_over=passed_over,
        failures=failures,
        labelled={c: one.adoption.labelled for c, one in copies.items() if one.adoption.labelled},
        edits={case: one.edits for case, one in taken.items() if one.edits},
        finished=tuple(case for case, copy in copies.items() if copy.adoption.kind == "finished"),
    )


@dataclass(frozen=True)
class _Taken:
    copy: Copy
    edits: str = ""


@dataclass(frozen=True)
class _Adopter:
    """Adopts one case's mask.

    `has_notes` says that the manifest's column ``labelled`` is in use for something else.
    """

    masks: Masks
    adopted: AdoptedFolder
    test_subjects: frozenset[str]
    has_config: bool
    has_notes: bool

    def adopt(self, case: Case) -> _Taken | PassOver | Action:
        """Gather the facts, decide, and write. Returns the copy to use, or else the decision."""
        working, reader = self.masks.folder.working_copy(case), self.masks.reader
        earlier = Copy.find(self.adopted, case, working)
        is_judged = reader.with_verdicts and any(v.verdict for v in working.history.events(Verdict))
        if working.source not in CORRECTED and not is_judged:
            return self._why_unjudged(case, working, earlier)

        mask = reader.read(case, working, read_geometry(case.images[0]) if case.images else None)
        taken, content = _choose_classes(mask, reader.digests(working, mask)), CopyContent.of(mask)
        decision = decide(self._facts(case, working, content, taken, earlier))
        if earlier and decision is Action.USE_EARLIER_COPY:
            return _Taken(earlier)
        if decision is not Action.COPY_MASK:
            return decision

        adoption = self._adoption(case, working, content, taken)
        path = content.path_in(self.adopted, case, earlier)
        if adoption.marks:
            copy_image(working.history.mask_path(adoption.marks), self.adopted.marks_path(adoption))
        self.adopted.log(path.name, adoption)
        content.write(path)
        working.check_unchanged()
        if edits := "" if mask.drawn else _describe_edits(mask, working, reader.class_map):
            inform(f"case {case.name}: you corrected {edits}.")
        _warn_of_classes(case, mask, taken)
        return _Taken(Copy(path, adoption), edits)

    def _why_unjudged(
        self, case: Case, working: WorkingCopy, earlier: Copy | None
    ) -> PassOver | Action:
        """Why a mask without a verdict is passed over, if a person may have drawn it."""
        if working.may_hide_edits and not case.labels:
            return PassOver.EDITS_UNSEEN
        if working.source == "other" and not case.labels and self._is_unfinished(case, working):
            return PassOver.UNFINISHED
        if self.masks.folder.may_be_by_hand(working.source):
            is_adopted = (
                earlier and case.labels and working.has_digest(earlier.adoption.mask_digest)
            )
            if not (is_adopted or (case.labels and have_same_voxels(case.labels, working.path))):
                return PassOver.NO_RECORD
        return Action.NOTHING

    def _is_unfinished(self, case: Case, working: WorkingCopy) -> bool:
        mask = self.masks.reader.read(case, working, None)
        return any(flag.code == "unfinished" for flag in mask.flags)

    def _was_completed(self, earlier: Copy, working: WorkingCopy) -> bool:
        """Whether an adoption reached the manifest. Only then is it added to the history."""
        last = working.history.events(Adoption)[-1:]
        # The copy's record also lists the model's outlines of its earlier adoptions.
        own = [
            structs.replace(one, model_structures=earlier.adoption.model_structures) for one in last
        ]
        return own == [earlier.adoption] or not self.adopted.has_log(earlier.path.name)

    def _facts(
        self,
        case: Case,
        working: WorkingCopy,
        content: CopyContent,
        taken: frozenset[str],
        earlier: Copy | None,
    ) -> Facts:
        mask = content.mask
        facts = Facts(
            mask_is_edited=mask.source in CORRECTED,
            has_class_to_adopt=bool(taken),
            verdict_is_outdated=bool(mask.verdicts.flags),
            subject_has_test_scan=case.subject in self.test_subjects and case.split != "test",
        )
        if earlier:
            adoption = earlier.adoption
            is_misnumbered = self.has_config and misnumbered(adoption, mask.classes)
            is_of_this_mask = working.has_digest(adoption.mask_digest)
            facts = replace(
                facts,
                copy_is_of_this_mask=is_of_this_mask and self._was_completed(earlier, working),
                copy_is_up_to_date=self._cell(taken) == adoption.labelled and not is_misnumbered,
                copy_was_accepted=adoption.kind == "accepted",
                copy_has_changed=earlier.has_changed(),
                copy_equals_mask=content.is_in(earlier.path),
            )
        if not (case.labels and case.labels.exists()):
            return facts
        may_be_copied = mask.source != "model" and not self.adopted.holds(case.labels)
        if may_be_copied and have_same_voxels(case.labels, mask.path):
            return replace(facts, labels="a person's, copied over the mask")
        is_copy = earlier is not None and case.labels == earlier.path
        may_be_replaced = bool(taken) and (is_copy or facts.mask_is_edited)
        return replace(
            facts,
            labels="the copy" if is_copy else "a person's",
            labels_have_more_classes=may_be_replaced and self._loses_class(case, taken, is_copy),
        )

    def _loses_class(self, case: Case, taken: frozenset[str], is_copy: bool) -> bool:
        """Whether adopting would drop a class. A verdict may drop one from an earlier copy."""
        assert case.labels
        classes, legend = self.masks.classes, Legend.read(case.labels)
        if not set(legend.values) <= legend.index_in(classes).keys():
            return True
        if is_copy:
            return False
        drawing = Drawing.of([replace(case, labelled="") if self.has_notes else case], classes)
        drawn = classes.foreground_indices - drawing.lacks(case)
        return not {classes.names[index] for index in drawn} <= taken

    def _cell(self, taken: frozenset[str]) -> str:
        """What the manifest's column ``labelled`` is to hold."""
        classes = self.masks.classes
        return labelled_cell(frozenset(map(classes.names.index, taken)), classes)

    def _adoption(
        self, case: Case, working: WorkingCopy, content: CopyContent, taken: frozenset[str]
    ) -> Adoption:
        """The event for a copy that is about to be written. Raises if it cannot be adopted."""
        mask = content.mask
        if bars := barring("adopt", mask.flags):
            raise InputError(f"its mask is not adopted. {bars[0].message}")
        if self._cell(taken) and self.has_notes:
            raise InputError(
                "only some of its classes can be adopted, but the manifest's column 'labelled' "
                "holds notes of yours. Rename it."
            )
        digests = structure_digests(mask.labels, mask.grid, mask.classes.names)
        evidence = find_confirmed(working, mask.labels, mask.grid, self.masks.reader.class_map)
        index_of, whole = mask.classes.names.index, confirmed_throughout(mask.labels, evidence)
        unconfirmed = {
            own: [(*part,) for part in sorted(evidence.confirmed.get(index_of(name), ()))]
            for name, own in digests.items()
            if own != ABSENT and index_of(name) not in whole
        }
        is_estimated = mask.source not in CORRECTED or any(
            one.finishing for one in working.history.lineage(working.revision)
        )
        by_model = unconfirmed.keys() & {
            own for name, own in digests.items() if is_estimated or name in mask.untouched
        }
        marks = working.revision.evidence.marks if working.revision.evidence else ""
        return Adoption(
            case.name,
            mask.source if mask.source in CORRECTED else "accepted",
            working.revision.digest,
            content.digest,
            self._cell(taken),
            content.unnamed_classes,
            tuple(sorted(by_model)),
            unconfirmed,
            marks if working.history.has_mask(marks) else "",
        )


def _choose_classes(mask: Mask, digests: MaskDigests) -> frozenset[str]:
    """The classes to adopt: a prediction's accepted ones, or an edited mask's unrejected ones.

    A class that is marked for editing must have changed since. If its whole case is marked, a
    change to any class is enough.
    """

    def awaits_edit(name: str) -> bool:
        own = mask.verdicts.rows.get(name)
        if own and own.verdict == EDIT:
            return digests.cover(name, own.mask_digest) or name in mask.untouched
        return digests.cover(WHOLE_CASE, mask.verdicts.rows[WHOLE_CASE].mask_digest)

    def is_taken(name: str) -> bool:
        verdict = mask.verdicts.on(name)
        if mask.source not in CORRECTED:
            return verdict == ACCEPT
        return verdict != REJECT and not (verdict == EDIT and awaits_edit(name))

    return frozenset(filter(is_taken, mask.classes.names[1:])) - mask.unknown


def _describe_edits(mask: Mask, working: WorkingCopy, class_map: ClassMap) -> str:
    """Name each edited class and count its edited slices, in the plane that gives the fewest."""
    if not (mask.prediction and (origin := working.origin)):
        return ""
    try:
        stored = working.history.read_mask(origin.digest, mask.grid)
    except InputError:  # it was not kept
        return ""
    predicted, edits = to_classes(stored, mask.classes, class_map.index_for(origin))[0], []
    for index, box in enumerate(class_boxes(len(mask.classes.names), mask.labels, predicted), 1):
        changed = np.nonzero((mask.labels[box] == index) != (predicted[box] == index))
        axis = min((2, 1, 0), key=lambda axis: len(np.unique(changed[axis])))
        if count := len(np.unique(changed[axis])):
            edits.append(
                f"{mask.classes.names[index]} in {counted(count, f'{PLANES[axis]} slice')}"
            )
    return ", ".join(edits)


def _warn_of_classes(case: Case, mask: Mask, taken: frozenset[str]) -> None:
    """Warn of flagged classes that are adopted unedited, and of edited ones that stay rejected."""
    unchecked = [name for name in taken & mask.untouched if mask.verdicts.on(name) != ACCEPT]
    if flags := [flag for flag in mask.flags if flag.name in unchecked]:
        warn(
            f"case {case.name}: {some_of(list(dict.fromkeys(flag.name for flag in flags)))} is "
            f"adopted as the model drew it, though flagged {codes(flags)}. Correct it, or reject "
            "it with --qc."
        )
    if mask.source in CORRECTED and (names := sorted(set(mask.verdicts.rejected) - mask.untouched)):
        warn(
            f"case {case.name}: {some_of(names)} is left out, as it was rejected. If you have "
            "corrected it since, accept it with --qc."
        )


def _write_to_manifest(
    manifest: Path, copies: Mapping[str, Copy | None], *, has_notes: bool
) -> None:
    """Name each copy as its case's labels. A case without one loses its labels."""
    with editing(manifest) as editor:
        for case, copy in copies.items():
            if (line := editor.find(case)) is None:
                raise InputError(f"{manifest} no longer lists the case {case}. Run this again.")
            editor.set(line, "labels", path_text(copy.path, manifest.parent) if copy else "")
            labelled = copy.adoption.labelled if copy else ""
            if not has_notes and (labelled or LABELLED_COLUMN in editor.header):
                editor.set(line, LABELLED_COLUMN, labelled)


def _warn(cases: Sequence[Case], copies: Mapping[str, Copy], reasons: Mapping[str, str]) -> None:
    for reason in dict.fromkeys(reasons.values()):
        names = [case for case in reasons if reasons[case] == reason]
        warn(f"Passed over {some_of(names)}: {reason}.")
    taken = [case for case in cases if case.name in copies]
    for case in (one for one in taken if one.labels and one.labels != copies[one.name].path):
        warn(
            f"The earlier labels of {case.name} stay on disk, but are unused. To go back, put "
            f"{case.labels} in the column 'labels'."
        )
    if tested := [case.name for case in taken if case.split == "test"]:
        warn(f"Training will not use {some_of(tested)}, which are in the 'test' split.")

"""Take corrected and accepted masks into the training set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hqrf.core.batch import each_case
from hqrf.core.case import Case
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.flags import barring, codes
from hqrf.core.notices import Result, inform, warn, with_notices
from hqrf.core.parallel import workers
from hqrf.core.words import some_of
from hqrf.io.images.digests import has_digest, have_same_voxels, labels_digest
from hqrf.io.images.volumes import read_geometry, read_labels
from hqrf.io.text import path_text
from hqrf.study.adoptions import (
    ADOPTED_FOLDER,
    Adoption,
    confirm_copies,
    read_copies,
    read_pending_copies,
    write_pending,
)
from hqrf.study.cohort import Masks, open_masks
from hqrf.study.cohorts.cases import is_manifest
from hqrf.study.cohorts.editing import editing
from hqrf.study.cohorts.manifest import LABELLED_COLUMN
from hqrf.study.copies import AdoptedFolder, Copy, CopyContent
from hqrf.study.drawn import Drawing, labelled_cell, labelled_holds_notes
from hqrf.study.edits import describe_edits
from hqrf.study.finishes import read_rounds
from hqrf.study.labels import Legend
from hqrf.study.mask import Mask
from hqrf.study.provenance import CORRECTED, Provenance
from hqrf.study.qc_file import ACCEPT, EDIT, REJECT, Verdict
from hqrf.study.verdicts import WHOLE_CASE, of_present
from hqrf.training.adoption_rules import Action, Facts, PassOver, decide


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
    qc: str | Path | None = None,
    config: str | Path | None = None,
    jobs: int | None = None,
) -> Adopted:
    """Make the edited masks of `folder` their cases' labels in the manifest `cases`.

    They are copied to ``adopted`` beside it. With the verdicts `qc`, accepted masks are adopted
    too, and rejected ones are not.
    """
    manifest = Path(cases).absolute()
    if not is_manifest(manifest):
        raise ConfigError(f"{manifest} is not a CSV manifest, so no labels can be added to it.")
    target = manifest.parent / ADOPTED_FOLDER
    with workers(jobs):
        masks = open_masks(folder, manifest, None, config, with_labels=False, outputs=(), qc=qc)
        adopter = _Adopter(
            masks,
            AdoptedFolder(target, read_copies(target)),
            unfinished=frozenset(read_pending_copies(target)),
            test_subjects=frozenset(case.subject for case in masks.cases if case.split == "test"),
            has_config=config is not None,
            has_notes=labelled_holds_notes(masks.cases, masks.classes),
        )
        with_masks = [case for case in masks.cases if case.name in masks.folder.files]
        outcomes, failures = each_case(adopter.adopt, with_masks, "adopt")
    taken = {case: one for case, one in outcomes.items() if isinstance(one, _Taken)}
    copies = {case: one.copy for case, one in taken.items()}
    passed_over = {case: one.value for case, one in outcomes.items() if isinstance(one, PassOver)}
    if copies:
        _write_to_manifest(manifest, copies, has_notes=adopter.has_notes)
        confirm_copies(target, [copy.path.name for copy in copies.values()])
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
class _ClassChoice:
    """The names of the classes that are `taken` from a mask, and of those that are `rejected`."""

    taken: frozenset[str]
    rejected: tuple[str, ...]


@dataclass(frozen=True)
class _Adopter:
    """Adopts one case's mask.

    `unfinished` names the copies of a run that died before it was done with the manifest.
    `has_notes` says that the manifest's column ``labelled`` is in use for something else.
    """

    masks: Masks
    adopted: AdoptedFolder
    unfinished: frozenset[str]
    test_subjects: frozenset[str]
    has_config: bool
    has_notes: bool

    def adopt(self, case: Case) -> _Taken | PassOver | Action:
        """Gather the facts, decide, and write. Returns the copy to use, or else the decision."""
        folder, rows = self.masks.folder, self.masks.review.by_case.get(case.name, ())
        provenance = folder.provenance(case.name)
        earlier = self.adopted.copy_of(case, provenance.path, folder.stored_name(case.name))
        if earlier and earlier.path.name in self.unfinished:
            # As the manifest would have had it, so that a newer edit or verdict is followed too.
            finished = replace(case, labels=earlier.path, labelled=earlier.adoption.labelled)
            outcome = replace(self, unfinished=frozenset()).adopt(finished)
            return outcome if isinstance(outcome, _Taken) else _Taken(earlier)
        if provenance.source not in CORRECTED and not any(row.verdict for row in rows):
            return self._why_unjudged(case, provenance, earlier)

        digest = labels_digest(provenance.path)
        mask = self.masks.read_mask(case, read_geometry(case.images[0]) if case.images else None)
        choice, content = self._choose_classes(mask, rows, earlier), CopyContent.of(mask)
        decision = decide(self._facts(case, content, choice, earlier))
        if earlier and decision is Action.USE_EARLIER_COPY:
            return _Taken(earlier)
        if decision is not Action.COPY_MASK:
            return decision

        adoption = self._record(case, digest, content, choice)
        write_pending(path := self.adopted.path_for(case, earlier, content), adoption)
        content.write(path)
        if not (has_digest(mask.path, digest) and content.is_in(path)):
            raise InputError(f"{mask.path} was saved while it was copied. Run this again.")
        if edits := "" if mask.drawn else describe_edits(mask.edits):
            inform(f"case {case.name}: you corrected {edits}.")
        _warn_of_classes(case, mask, choice)
        return _Taken(Copy(path, adoption), edits)

    def _why_unjudged(self, case: Case, mask: Provenance, copy: Copy | None) -> PassOver | Action:
        """Say so if a mask that has no verdict may be a person's work all the same."""
        if mask.record and not mask.record.detects_edits and not case.labels:
            return PassOver.EDITS_UNSEEN
        if self.masks.folder.may_be_by_hand(mask.source):
            is_adopted = copy and case.labels and has_digest(mask.path, copy.adoption.mask_digest)
            if not (is_adopted or (case.labels and have_same_voxels(case.labels, mask.path))):
                return PassOver.NO_RECORD
        return Action.NOTHING

    def _choose_classes(
        self, mask: Mask, rows: Sequence[Verdict], earlier: Copy | None
    ) -> _ClassChoice:
        """Of a model's mask, the accepted classes. Of an edited one, those that are not rejected.

        A class that is marked for editing must have changed since. One without a verdict now keeps
        the one with which it was left out before.
        """
        verdicts, unchanged = self._earlier_verdicts(earlier), set(mask.untouched)
        seen = {
            row.name
            for row in rows
            if row.mask == mask.digests.by_name[row.name][0] and row.verdict == EDIT
        }
        for name in mask.classes.names[1:]:
            verdict, own = mask.verdicts.on(name), mask.verdicts.rows.get(name)
            if verdict == EDIT and seen & {name, WHOLE_CASE}:
                verdicts[name] = verdict
                unchanged.add(name)
            elif verdict == EDIT and not (own and own.verdict == EDIT):
                verdicts.pop(name, None)  # of the whole case, which one correction meets
            elif verdict:
                verdicts[name] = verdict

        def is_taken(name: str) -> bool:
            if mask.source not in CORRECTED:
                return verdicts.get(name) == ACCEPT
            awaits_edit = verdicts.get(name) == EDIT and name in unchanged
            return verdicts.get(name) != REJECT and not awaits_edit

        names = [name for name in mask.classes.names[1:] if name not in mask.unknown]
        rejected = tuple(name for name in names if verdicts.get(name) == REJECT)
        return _ClassChoice(frozenset(filter(is_taken, names)), rejected)

    def _earlier_verdicts(self, copy: Copy | None) -> dict[str, str]:
        """``reject`` or ``edit`` for each class that an earlier adoption left out."""
        if copy is None or not copy.adoption.labelled:
            return {}
        classes, rejected = self.masks.classes, copy.adoption.rejected
        listed = set(map(classes.named, copy.adoption.labelled.split("; ")))
        left_out = (classes.names[index] for index in classes.foreground_indices - listed)
        return {name: REJECT if rejected is None or name in rejected else EDIT for name in left_out}

    def _facts(
        self, case: Case, content: CopyContent, choice: _ClassChoice, copy: Copy | None
    ) -> Facts:
        mask = content.mask
        facts = Facts(
            mask_is_edited=mask.source in CORRECTED,
            has_class_to_adopt=bool(choice.taken),
            verdict_is_outdated=bool(mask.verdicts.flags),
            subject_has_test_scan=case.subject in self.test_subjects and case.split != "test",
        )
        if copy:
            adoption = copy.adoption
            misnumbered = self.has_config and adoption.misnumbered_in(mask.classes)
            facts = replace(
                facts,
                copy_is_of_this_mask=has_digest(mask.path, adoption.mask_digest),
                copy_is_up_to_date=self._cell(choice) == adoption.labelled and not misnumbered,
                copy_was_accepted=adoption.kind == "accepted",
                copy_has_changed=copy.has_changed(),
                copy_equals_mask=content.is_in(copy.path),
            )
        if not (case.labels and case.labels.exists()):
            return facts
        may_be_copied = mask.source != "model" and not self.adopted.holds(case.labels)
        if may_be_copied and have_same_voxels(case.labels, mask.path):
            return replace(facts, labels="a person's, copied over the mask")
        is_copy = copy is not None and case.labels == copy.path
        may_be_replaced = bool(choice.taken) and (is_copy or facts.mask_is_edited)
        return replace(
            facts,
            labels="the copy" if is_copy else "a person's",
            labels_have_more_classes=may_be_replaced and self._loses_class(case, choice, is_copy),
        )

    def _loses_class(self, case: Case, choice: _ClassChoice, is_copy: bool) -> bool:
        """An earlier copy may lose a class to a new verdict, but a person's labels may not."""
        assert case.labels
        classes, legend = self.masks.classes, Legend.of(read_labels(case.labels))
        if not set(legend.values) <= legend.index_in(classes).keys():
            return True
        if is_copy:
            return False
        drawing = Drawing.of([replace(case, labelled="") if self.has_notes else case], classes)
        drawn = classes.foreground_indices - drawing.lacks(case)
        return not {classes.names[index] for index in drawn} <= choice.taken

    def _cell(self, choice: _ClassChoice) -> str:
        """What the manifest's column ``labelled`` is to hold."""
        classes = self.masks.classes
        return labelled_cell(frozenset(map(classes.names.index, choice.taken)), classes)

    def _record(
        self, case: Case, mask_digest: str, content: CopyContent, choice: _ClassChoice
    ) -> Adoption:
        """The record of a copy that is about to be written, unless something bars that."""
        mask = content.mask
        if bars := barring("adopt", mask.flags):
            raise InputError(f"its mask is not adopted. {bars[0].message}")
        if self._cell(choice) and self.has_notes:
            raise InputError(
                "only some of its classes can be adopted, but the manifest's column 'labelled' "
                "holds notes of yours. Rename it."
            )
        names, folder = mask.classes.names[1:], self.masks.folder
        digests = {name: mask.digests.by_name[name][0] for name in names}
        rounds = read_rounds(folder.path, folder.stored_name(case.name))
        estimated = {digest for one in rounds for digest in one.estimated}
        untouched = mask.untouched if mask.source in CORRECTED else names
        by_model = (own for name, own in digests.items() if name in untouched or own in estimated)
        return Adoption(
            case.name,
            mask.source if mask.source in CORRECTED else "accepted",
            mask_digest,
            content.digest,
            self._cell(choice),
            content.unnamed_classes,
            tuple(sorted(of_present(by_model))),
            choice.rejected,
        )


def _warn_of_classes(case: Case, mask: Mask, choice: _ClassChoice) -> None:
    """Name what is taken though it is doubtful, and what is left out though it may be corrected."""
    unchecked = [name for name in choice.taken & mask.untouched if mask.verdicts.on(name) != ACCEPT]
    if flags := [flag for flag in mask.flags if flag.name in unchecked]:
        warn(
            f"case {case.name}: {some_of(list(dict.fromkeys(flag.name for flag in flags)))} is "
            f"adopted as the model drew it, though flagged {codes(flags)}. Correct it, or reject "
            "it with --qc."
        )
    if mask.source in CORRECTED and (names := sorted(set(choice.rejected) - mask.untouched)):
        warn(
            f"case {case.name}: {some_of(names)} is left out, as it was rejected. If you have "
            "corrected it since, accept it with --qc."
        )


def _write_to_manifest(manifest: Path, copies: Mapping[str, Copy], *, has_notes: bool) -> None:
    with editing(manifest) as editor:
        for case, copy in copies.items():
            if (line := editor.find(case)) is None:
                raise InputError(f"{manifest} has lost the case {case} meanwhile. Run this again.")
            editor.set(line, "labels", path_text(copy.path, manifest.parent))
            if not has_notes and (copy.adoption.labelled or LABELLED_COLUMN in editor.header):
                editor.set(line, LABELLED_COLUMN, copy.adoption.labelled)


def _warn(cases: Sequence[Case], copies: Mapping[str, Copy], reasons: Mapping[str, str]) -> None:
    for reason in dict.fromkeys(reasons.values()):
        names = [case for case in reasons if reasons[case] == reason]
        warn(f"Passed over {some_of(names)}: {reason}.")
    taken = [case for case in cases if case.name in copies]
    if replaced := [c.name for c in taken if c.labels and c.labels != copies[c.name].path]:
        warn(f"The earlier labels of {some_of(replaced)} stay on disk, but are unused.")
    if tested := [case.name for case in taken if case.split == "test"]:
        warn(f"Training will not use {some_of(tested)}, which are in the 'test' split.")

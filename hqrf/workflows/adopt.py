"""Take corrected and accepted masks into the training set."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hqrf.core.case import Case
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.flags import barring
from hqrf.core.parallel import workers
from hqrf.core.words import some_of
from hqrf.io.cohorts.cases import is_manifest
from hqrf.io.cohorts.editing import editing
from hqrf.io.cohorts.manifest import LABELLED_COLUMN
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import read_geometry, read_labels
from hqrf.io.results.adoptions import ADOPTED_FOLDER, Adoption, read_copies, record_copies
from hqrf.io.results.verdicts import ACCEPT, REJECT
from hqrf.io.text import path_text
from hqrf.pipeline.cases import each_case
from hqrf.pipeline.drawn import Drawing, labelled_cell, labelled_holds_notes
from hqrf.pipeline.labels import Legend
from hqrf.pipeline.masks import adoption_rules as rules
from hqrf.pipeline.masks.adoption_rules import Action, FileFacts, PassOver, VoxelFacts
from hqrf.pipeline.masks.cohort import Masks, open_masks
from hqrf.pipeline.masks.copies import AdoptedFolder, Copy, CopyContent
from hqrf.pipeline.masks.mask import Mask
from hqrf.pipeline.masks.provenance import Origin

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Adopted:
    """By case: the new `labels`, why a mask was `passed_over`, and the causes of `failures`.

    `accepted` names the cases whose labels are a model's unedited mask, and `labelled` lists the
    classes of the masks that were taken in part.
    """

    labels: Mapping[str, Path]
    accepted: tuple[str, ...]
    passed_over: Mapping[str, str]
    failures: Mapping[str, str]
    labelled: Mapping[str, str] = field(default_factory=dict)


def adopt(
    folder: str | Path,
    cases: str | Path,
    *,
    qc: str | Path | None = None,
    config: str | Path | None = None,
    jobs: int | None = None,
) -> Adopted:
    """Copy the edited masks of `folder` to ``adopted`` beside the manifest `cases`, and enter them.

    With the verdicts `qc`, accepted masks are adopted too, and rejected ones are not.
    """
    manifest = Path(cases).absolute()
    if not is_manifest(manifest):
        raise ConfigError(f"{manifest} is not a CSV manifest, so labels cannot be entered in it.")
    target = manifest.parent / ADOPTED_FOLDER
    with workers(jobs):
        masks = open_masks(folder, manifest, None, config, with_labels=False, outputs=(), qc=qc)
        adopter = _Adopter(
            masks,
            AdoptedFolder(target, read_copies(target)),
            test_subjects=frozenset(case.subject for case in masks.cases if case.split == "test"),
            has_config=config is not None,
            has_notes=labelled_holds_notes(masks.cases, masks.classes),
        )
        with_masks = [case for case in masks.cases if case.name in masks.folder.files]
        outcomes, failures = each_case(adopter.adopt, with_masks, "adopt")
    copies = {case: one for case, one in outcomes.items() if isinstance(one, Copy)}
    passed_over = {case: one.value for case, one in outcomes.items() if isinstance(one, PassOver)}
    if copies:
        _enter_in_manifest(manifest, copies, has_notes=adopter.has_notes)
        # The record comes last, so that a run which fails is repeated in full.
        record_copies(target, {copy.path.name: copy.adoption for copy in copies.values()})
    _warn(masks.cases, copies, passed_over)
    return Adopted(
        labels={case: copy.path for case, copy in copies.items()},
        accepted=tuple(case for case, copy in copies.items() if copy.adoption.kind == "accepted"),
        passed_over=passed_over,
        failures=failures,
        labelled={c: one.adoption.labelled for c, one in copies.items() if one.adoption.labelled},
    )


@dataclass(frozen=True)
class _Adopter:
    """`has_notes` says that the manifest's column ``labelled`` is in use for something else."""

    masks: Masks
    adopted: AdoptedFolder
    test_subjects: frozenset[str]
    has_config: bool
    has_notes: bool

    def adopt(self, case: Case) -> Copy | PassOver | Action | None:
        """Gather the facts, decide, and write. Returns the copy to enter, or else the decision."""
        origin = self.masks.folder.origin(case.name)
        mask_hash = file_hash(origin.path)
        earlier = self.adopted.copy_of(case, mask_hash)
        files = self._file_facts(case, origin, mask_hash, earlier)
        decision = rules.decide_from_files(files)
        if decision is not Action.READ_VOXELS:
            return earlier if decision is Action.ENTER_EARLIER_COPY else decision

        mask, classes = self._read_mask(case), self.masks.classes
        taken = self._classes_to_adopt(mask, files.is_edited)
        labelled = labelled_cell(taken, classes)
        if earlier and files.copy_is_of_this_mask and not files.verdicts:
            labelled = earlier.adoption.labelled  # the verdicts of an earlier run stand
        content = CopyContent.of(mask, classes)
        voxels = VoxelFacts(
            has_class_to_adopt=bool(taken),
            is_newer_than_verdict=bool(mask.verdicts.flags),
            has_same_classes_as_copy=earlier is not None and labelled == earlier.adoption.labelled,
            equals_copy=earlier is not None and content.is_in(earlier.path),
            labels_have_more_classes=self._labels_have_more_classes(case, files, taken),
        )
        decision = rules.decide_from_voxels(files, voxels)
        if decision is not Action.COPY_MASK:
            return decision

        if labelled and self.has_notes:
            raise DataError(
                "only some of its classes can be adopted, but the manifest's column 'labelled' "
                "holds notes of yours. Rename it."
            )
        content.write(path := self.adopted.path_for(case, earlier, content))
        if file_hash(origin.path) != mask_hash:
            raise DataError(f"{origin.path} was saved while it was copied. Run this again.")
        kind, names = "edited" if files.is_edited else "accepted", content.unnamed_classes
        return Copy(path, Adoption(case.name, kind, mask_hash, file_hash(path), labelled, names))

    def _file_facts(
        self, case: Case, origin: Origin, mask_hash: str, copy: Copy | None
    ) -> FileFacts:
        rows = self.masks.review.by_case.get(case.name, {}).values()
        facts = FileFacts(
            is_edited=self.masks.folder.is_by_hand(origin.source),
            verdicts=frozenset(row.verdict for row in rows if row.verdict),
            hides_edits=origin.record is not None and not origin.record.detects_edits,
            subject_is_tested=case.subject in self.test_subjects and case.split != "test",
        )
        if copy:
            misnumbered = self.has_config and copy.adoption.misnumbered_in(self.masks.classes)
            facts = replace(
                facts,
                copy_is_of_this_mask=copy.adoption.mask == mask_hash,
                copy_is_corrected=copy.is_corrected(),
                copy_was_accepted=copy.adoption.kind == "accepted",
                copy_is_misnumbered=bool(misnumbered),
            )
        if not (case.labels and case.labels.exists()):
            return facts
        if copy and case.labels == copy.path:
            return replace(facts, labels="the copy")
        if not self.adopted.holds(case.labels) and file_hash(case.labels) == mask_hash:
            return replace(facts, labels="a person's, copied over the mask")
        return replace(facts, labels="a person's")

    def _read_mask(self, case: Case) -> Mask:
        mask = self.masks.read_mask(case, read_geometry(case.images[0]) if case.images else None)
        if bars := barring("adopt", mask.flags):
            raise DataError(f"its mask is not adopted. {bars[0].message}")
        return mask

    def _classes_to_adopt(self, mask: Mask, is_edited: bool) -> frozenset[int]:
        """Of an edited mask, all but the rejected classes; of a model's, the accepted ones."""
        return frozenset(
            index
            for index, name in enumerate(self.masks.classes.names)
            if index and name not in mask.unknown
            if (mask.verdicts.on(name) != REJECT if is_edited else mask.verdicts.on(name) == ACCEPT)
        )

    def _labels_have_more_classes(
        self, case: Case, files: FileFacts, taken: frozenset[int]
    ) -> bool:
        """An earlier copy may lose a class to a new verdict, but a person's labels may not."""
        is_copy = files.labels == "the copy"
        may_be_replaced = taken and (is_copy or (files.is_edited and files.labels != "none"))
        if not (case.labels and may_be_replaced):
            return False
        classes, legend = self.masks.classes, Legend.of(read_labels(case.labels))
        if not set(legend.values) <= legend.index_in(classes).keys():
            return True
        if is_copy:
            return False
        drawing = Drawing.of([replace(case, labelled="") if self.has_notes else case], classes)
        return bool(classes.foreground_indices - drawing.lacks(case) - taken)


def _enter_in_manifest(manifest: Path, copies: Mapping[str, Copy], *, has_notes: bool) -> None:
    with editing(manifest) as editor:
        for case, copy in copies.items():
            if (line := editor.find(case)) is None:
                raise DataError(f"{manifest} has lost the case {case} meanwhile. Run this again.")
            editor.set(line, "labels", path_text(copy.path, manifest.parent))
            if not has_notes and (copy.adoption.labelled or LABELLED_COLUMN in editor.header):
                editor.set(line, LABELLED_COLUMN, copy.adoption.labelled)


def _warn(cases: Sequence[Case], copies: Mapping[str, Copy], reasons: Mapping[str, str]) -> None:
    for reason in dict.fromkeys(reasons.values()):
        names = [case for case in reasons if reasons[case] == reason]
        logger.warning("Passed over %s: %s.", some_of(names), reason)
    taken = [case for case in cases if case.name in copies]
    if replaced := [c.name for c in taken if c.labels and c.labels != copies[c.name].path]:
        logger.warning("The earlier labels of %s stay on disk, but are unused.", some_of(replaced))
    if tested := [case.name for case in taken if case.split == "test"]:
        logger.warning("Training will not use %s, which are in the 'test' split.", some_of(tested))

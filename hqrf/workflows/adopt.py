"""Take corrected and accepted masks into the training set."""

import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from hqrf.core.arrays import IGNORE, Array
from hqrf.core.case import Case
from hqrf.core.classes import Classes, is_placeholder
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.flags import barring
from hqrf.core.parallel import workers
from hqrf.core.words import some_of
from hqrf.io.atomic import Staging
from hqrf.io.cohorts.cases import is_manifest
from hqrf.io.cohorts.editing import editing
from hqrf.io.cohorts.manifest import LABELLED_COLUMN
from hqrf.io.guards import publish_keeping_earlier
from hqrf.io.images.formats import image_files
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.volumes import read_geometry, read_labels
from hqrf.io.results import adoptions
from hqrf.io.results.adoptions import Adoption, Adoptions
from hqrf.io.results.verdicts import ACCEPT, REJECT
from hqrf.io.text import path_text
from hqrf.pipeline.cases import each_case
from hqrf.pipeline.drawn import Drawing, holds_notes, listing
from hqrf.pipeline.labels import Legend
from hqrf.pipeline.masks.cohort import Masks, open_masks
from hqrf.pipeline.masks.mask import Mask

logger = logging.getLogger(__name__)

_UNPROVEN = "the first release made its mask, so an edit cannot be seen; accept it with --qc"
_WITHDRAWN = "adopted earlier, but now found wanting; clear its labels in the manifest"


@dataclass(frozen=True)
class Adopted:
    """By case: the new `labels`, why a mask was `passed_over`, and the causes of `failures`.

    `accepted` names those whose labels are a model's mask as it stands, and `labelled` lists the
    classes of those that were taken in part.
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
    with workers(jobs):
        masks = open_masks(folder, manifest, None, config, with_labels=False, outputs=(), qc=qc)
        home = manifest.parent / adoptions.ADOPTED_FOLDER
        adopter = _Adopter(
            *(masks, home, adoptions.read_copies(home)),
            tested=frozenset(case.subject for case in masks.cases if case.split == "test"),
            has_config=config is not None,
            has_notes=holds_notes(masks.cases, masks.classes),
        )
        present = [case for case in masks.cases if case.name in masks.folder.files]
        outcomes, failures = each_case(adopter.adopt, present, "adopt")
    copies = {case: one for case, one in outcomes.items() if isinstance(one, _Copy)}
    if copies:
        _enter(manifest, copies, has_notes=adopter.has_notes)
        # The record comes last, so that a run which fails is repeated in full.
        adoptions.record_copies(home, {copy.path.name: copy.adoption for copy in copies.values()})
    passed_over = {case: one for case, one in outcomes.items() if isinstance(one, str)}
    for reason in dict.fromkeys(passed_over.values()):
        named = [case for case, own in passed_over.items() if own == reason]
        logger.warning("Passed over %s: %s.", some_of(named), reason)
    taken = [case for case in masks.cases if case.name in copies]
    if replaced := [c.name for c in taken if c.labels and c.labels != copies[c.name].path]:
        logger.warning("The earlier labels of %s stay on disk, but are unused.", some_of(replaced))
    if tested := [case.name for case in taken if case.split == "test"]:
        logger.warning("Training will not use %s, which are in the 'test' split.", some_of(tested))
    return Adopted(
        labels={case: copy.path for case, copy in copies.items()},
        accepted=tuple(case for case, copy in copies.items() if copy.adoption.kind == "accepted"),
        passed_over=passed_over,
        failures=failures,
        labelled={c: one.adoption.labelled for c, one in copies.items() if one.adoption.labelled},
    )


@dataclass(frozen=True)
class _Copy:
    path: Path
    adoption: Adoption

    def is_corrected(self) -> bool:
        """Whether somebody has changed it since it was adopted."""
        return self.path.exists() and file_hash(self.path) != self.adoption.labels


@dataclass(frozen=True)
class _Content:
    """What a copy will hold: the mask's own bytes, or else these `values` as NIfTI."""

    mask: Mask
    values: Array | None
    unnamed: Mapping[int, str]

    @classmethod
    def of(cls, mask: Mask, classes: Classes) -> Self:
        if mask.path.is_dir():
            return cls(mask, None, {})
        is_ignored, stored = mask.labels == IGNORE, read_labels(mask.path, mask.grid)
        values = classes.to_values(np.where(is_ignored, 0, mask.labels))
        if is_ignored.any():
            values = np.where(is_ignored, np.int32(classes.ignore or 0), values)
        if image_files(mask.path) != [mask.path] or not np.array_equal(values, stored.values):
            return cls(mask, values, classes.foreground)
        named = {value for value, name in stored.names.items() if not is_placeholder(name)}
        return cls(mask, None, {v: n for v, n in classes.foreground.items() if v not in named})

    @property
    def ending(self) -> str:
        return adoptions.copy_ending(self.mask.path) if self.values is None else ".nii.gz"

    def is_in(self, path: Path) -> bool:
        with suppress(DataError):
            if self.values is None:
                return file_hash(path) == file_hash(self.mask.path)
            return np.array_equal(read_labels(path, self.mask.grid).values, self.values)
        return False

    def write(self, path: Path) -> None:
        if self.values is None:
            adoptions.copy_mask(self.mask.path, path)
            return
        with Staging() as staging:
            write_volume(path, self.values, self.mask.grid, staging.writing)
            publish_keeping_earlier(staging, path)


@dataclass(frozen=True)
class _Adopter:
    """`copies` are those in the folder `home`, and `tested` the subjects of the ``test`` split."""

    masks: Masks
    home: Path
    copies: Adoptions
    tested: frozenset[str]
    has_config: bool
    has_notes: bool

    def adopt(self, case: Case) -> _Copy | str | None:
        """The copy, or why there is none. `None` is for a mask about which there is no news."""
        origin = self.masks.folder.origin(case.name)
        is_edited = self.masks.folder.is_by_hand(origin.source)
        said = {one.verdict for one in self.masks.review.by_case.get(case.name, {}).values()} - {""}
        if not is_edited and not said:
            is_unproven = origin.record is not None and not origin.record.detects_edits
            return _UNPROVEN if is_unproven and not case.labels else None
        digest = file_hash(origin.path)
        own = self._earlier_copy(case, digest)
        is_known = own is not None and own.adoption.mask == digest
        is_labelled = case.labels is not None and case.labels.exists()
        is_entered = own is not None and is_labelled and case.labels == own.path
        if case.labels and is_labelled and self._are_copied_over(case.labels, digest):
            return None
        if own and is_known and is_labelled:
            if not is_entered:
                return "adopted before, but the manifest names other labels; clear them to take it"
            is_renumbered = self.has_config and own.adoption.misread_as(self.masks.classes)
            if own.is_corrected() or not (said or is_renumbered):
                return None
        if not is_edited and ACCEPT not in said:
            return _WITHDRAWN if is_known and is_entered else None
        if case.subject in self.tested and case.split != "test":
            return "its subject is in the 'test' split"
        if own and is_known and own.is_corrected():
            return own

        mask, classes = self._read(case), self.masks.classes
        everything = frozenset(range(1, len(classes.names)))
        drawn = frozenset(at for at in everything if _is_sound(mask, classes.names[at], is_edited))
        if not drawn:
            if not is_edited and mask.verdicts.flags:
                return None if is_known and is_entered else "the mask is newer than its verdict"
            return _WITHDRAWN if is_known and is_entered else "rejected"
        labelled = "" if drawn == everything else listing(drawn, classes)
        if own and is_known and not said:  # the verdicts of an earlier run stand
            labelled = own.adoption.labelled
        content = _Content.of(mask, classes)
        if own and is_known and is_entered and labelled == own.adoption.labelled:
            if not (self.has_config and own.adoption.misread_as(classes)):
                return None
        elif is_labelled and (objection := self._objection(case, own, content, drawn, is_edited)):
            return objection
        if labelled and self.has_notes:
            raise DataError(
                "only some of its classes can be adopted, but the manifest's column 'labelled' "
                "holds notes of yours. Rename it."
            )
        content.write(path := self._place(case, own, content))
        if file_hash(origin.path) != digest:
            raise DataError(f"{origin.path} was saved while it was copied. Run this again.")
        kind = "edited" if is_edited else "accepted"
        return _Copy(
            path, Adoption(case.name, kind, digest, file_hash(path), labelled, content.unnamed)
        )

    def _are_copied_over(self, labels: Path, digest: str) -> bool:
        """Whether a person's own labels stand in for the mask, so that they are measured."""
        return labels.parent.resolve() != self.home.resolve() and file_hash(labels) == digest

    def _earlier_copy(self, case: Case, digest: str) -> _Copy | None:
        """The one that is the case's labels, or else one of this very mask."""
        path = case.labels
        if path and path.name in self.copies and path.parent.resolve() == self.home.resolve():
            return _Copy(path, self.copies[path.name])
        same = (n for n, one in self.copies.items() if (one.case, one.mask) == (case.name, digest))
        return next((_Copy(self.home / name, self.copies[name]) for name in same), None)

    def _read(self, case: Case) -> Mask:
        mask = self.masks.read_mask(case, read_geometry(case.images[0]) if case.images else None)
        if bars := barring("adopt", mask.flags):
            raise DataError(f"its mask is not adopted. {bars[0].message}")
        return mask

    def _objection(
        self,
        case: Case,
        own: _Copy | None,
        content: _Content,
        drawn: frozenset[int],
        is_edited: bool,
    ) -> str | None:
        """Why the labels that a case has should stay."""
        assert case.labels
        is_corrected = own is not None and own.is_corrected() and not content.is_in(own.path)
        is_ours = own is not None and not is_corrected
        if not is_edited and not (own and is_ours and own.adoption.kind == "accepted"):
            return "accepted, but a person's labels go before a model's"
        if is_corrected:
            return "its mask and its adopted copy were both corrected; remove the one to be dropped"
        classes, more = self.masks.classes, "it has labels of more classes than its mask would give"
        legend = Legend.of(read_labels(case.labels))
        if not set(legend.values) <= legend.index_in(classes).keys():
            return more
        if is_ours:
            return None
        lacking = Drawing.of([replace(case, labelled="") if self.has_notes else case], classes)
        return more if set(range(1, len(classes.names))) - lacking.lacks(case) - drawn else None

    def _place(self, case: Case, own: _Copy | None, content: _Content) -> Path:
        """Nothing is replaced but the case's own copy: another file may be some case's labels."""
        if own and adoptions.copy_ending(own.path) == content.ending:
            return own.path
        return next(
            path
            for path in adoptions.copy_paths(self.home, case.name, content.ending)
            if not os.path.lexists(path) or (path.name not in self.copies and content.is_in(path))
        )


def _is_sound(mask: Mask, name: str, is_edited: bool) -> bool:
    verdict = mask.verdicts.on(name)
    return name not in mask.unknown and (verdict != REJECT if is_edited else verdict == ACCEPT)


def _enter(manifest: Path, copies: Mapping[str, _Copy], *, has_notes: bool) -> None:
    with editing(manifest) as editor:
        for case, copy in copies.items():
            if (line := editor.find(case)) is None:
                raise DataError(f"{manifest} has lost the case {case} meanwhile. Run this again.")
            editor.set(line, "labels", path_text(copy.path, manifest.parent))
            if not has_notes and (copy.adoption.labelled or LABELLED_COLUMN in editor.header):
                editor.set(line, LABELLED_COLUMN, copy.adoption.labelled)

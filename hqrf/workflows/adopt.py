"""Take corrected and accepted masks into the training set."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from hqrf.core.arrays import IGNORE
from hqrf.core.case import Case
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.parallel import workers
from hqrf.core.words import some_of
from hqrf.io.atomic import Staging
from hqrf.io.cohorts.cases import is_manifest
from hqrf.io.cohorts.editing import editing
from hqrf.io.cohorts.manifest import LABELLED_COLUMN
from hqrf.io.images.formats import image_files
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.volumes import read_geometry, read_labels
from hqrf.io.results.adoptions import Adoption, adopted_path, copy_mask, write_adoptions
from hqrf.io.results.guards import publish_beside
from hqrf.io.results.verdicts import ACCEPT, REJECT
from hqrf.io.text import path_text
from hqrf.pipeline.cases import each_case
from hqrf.pipeline.drawn import listing, lists_classes
from hqrf.pipeline.mask_folder import open_masks
from hqrf.pipeline.masks import Mask, Masks

logger = logging.getLogger(__name__)

_REFUSED = ("stale", "several_masks", "renumbered")


@dataclass(frozen=True)
class Adopted:
    """By case: the new `labels`, why a mask was `passed_over`, and the causes of `failures`.

    `accepted` names those whose labels are a model's mask as it stands.
    """

    labels: Mapping[str, Path]
    accepted: tuple[str, ...]
    passed_over: Mapping[str, str]
    failures: Mapping[str, str]


@dataclass(frozen=True)
class _Copy:
    path: Path
    adoption: Adoption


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
        present = [case for case in masks.cases if case.name in masks.files]
        outcomes, failures = each_case(partial(_adopt, masks, manifest), present, "adopt")
    copies = {case: one for case, one in outcomes.items() if isinstance(one, _Copy)}
    if copies:
        _enter(manifest, masks, copies)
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
    )


def _adopt(masks: Masks, manifest: Path, case: Case) -> _Copy | str | None:
    """The copy, or why there is none. `None` is for a mask that nobody put forward."""
    origin, earlier = masks.origin(case), masks.adoptions.get(case.name)
    # Among hqrf's masks, one without a record was put there by hand.
    is_edited = origin.source == "edited" or (origin.source == "other" and masks.run is not None)
    said = {one.verdict for one in masks.review.by_case.get(case.name, {}).values()}
    if not is_edited and ACCEPT not in said:
        return None
    digest = file_hash(origin.path)
    mask = masks.read_mask(case, read_geometry(case.images[0]) if case.images else None)
    if doubt := next((flag for flag in mask.flags if flag.code in _REFUSED), None):
        raise DataError(f"its mask is not adopted. {doubt.message}")
    names = masks.classes.names
    drawn = frozenset(at for at in range(1, len(names)) if _is_sound(mask, names[at], is_edited))
    if not drawn:
        return "rejected" if is_edited else "the mask is newer than its verdict"
    labelled = listing(drawn, masks.classes) if len(drawn) < len(names) - 1 else ""
    is_ours = bool(earlier and case.labels and _hash_of(case.labels) == earlier.labels)
    is_known = earlier and earlier.mask == digest and case.labels and case.labels.exists()
    if earlier and is_known and (not is_ours or earlier.labelled == labelled):
        return None  # and the copy may have been corrected further
    if case.labels and not is_edited and not (is_ours and earlier and earlier.kind == "accepted"):
        return "accepted, but a person's labels go before a model's"
    if case.labels and labelled and not is_ours and not case.labelled:
        return "it has labels of more classes than its mask would give"
    path = _copy(masks, mask, manifest, case)
    if file_hash(origin.path) != digest:
        raise DataError(f"{origin.path} was saved while it was copied. Run this again.")
    kind = "edited" if is_edited else "accepted"
    return _Copy(path, Adoption(kind, digest, file_hash(path), labelled))


def _is_sound(mask: Mask, name: str, is_edited: bool) -> bool:
    verdict = mask.verdicts.on(name)
    return name not in mask.unknown and (verdict != REJECT if is_edited else verdict == ACCEPT)


def _hash_of(path: Path) -> str | None:
    return file_hash(path) if path.exists() else None


def _copy(masks: Masks, mask: Mask, manifest: Path, case: Case) -> Path:
    """Byte for byte, if it is one file whose values are the classes' own. Else as NIfTI."""
    classes, is_ignored = masks.classes, mask.labels == IGNORE
    values = classes.to_values(np.where(is_ignored, 0, mask.labels))
    if is_ignored.any():
        values = np.where(is_ignored, np.int32(classes.ignore or 0), values)
    stored = read_labels(mask.path, mask.grid).values
    if image_files(mask.path) == [mask.path] and np.array_equal(values, stored):
        copy_mask(mask.path, target := adopted_path(manifest, case.name, mask.path))
        return target
    with Staging() as staging:
        write_volume(
            target := adopted_path(manifest, case.name), values, mask.grid, staging.writing
        )
        publish_beside(staging, target)
    return target


def _enter(manifest: Path, masks: Masks, copies: Mapping[str, _Copy]) -> None:
    """The record comes last, so that a run which fails is repeated in full."""
    is_note = any(c.labelled for c in masks.cases) and not lists_classes(masks.cases, masks.classes)
    with editing(manifest) as editor:
        for case, copy in copies.items():
            if (line := editor.find(case)) is None:
                raise DataError(f"{manifest} has lost the case {case} meanwhile. Run this again.")
            editor.set(line, "labels", path_text(copy.path, manifest.parent))
            cell = copy.adoption.labelled
            if cell and is_note:
                raise DataError(
                    f"only some classes of {case} can be adopted, but the column 'labelled' of "
                    f"{manifest} holds notes of yours. Rename it."
                )
            if cell or (LABELLED_COLUMN in editor.header and not is_note):
                editor.set(line, LABELLED_COLUMN, cell)
    write_adoptions(manifest, masks.adoptions | {c: copy.adoption for c, copy in copies.items()})

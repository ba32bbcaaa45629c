"""One offline HTML page on which a folder of masks is reviewed."""

import hashlib
import logging
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import partial
from pathlib import Path

import numpy as np

from hqrf.analysis.metrics import overlaps
from hqrf.analysis.report.content import Page, VerdictState
from hqrf.analysis.report.page import render
from hqrf.analysis.report.ranking import CaseSummary, random_sample, worst_first
from hqrf.analysis.report.slices import Pictures, draw_pictures
from hqrf.core.arrays import IGNORE, Floats, Labels
from hqrf.core.case import Case
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.flags import Flag
from hqrf.core.parallel import each, workers
from hqrf.core.words import comparable, some_of
from hqrf.io.atomic import writing
from hqrf.io.guards import set_aside_if_foreign
from hqrf.io.images.volumes import read_scan
from hqrf.io.results.label_tables import class_colours
from hqrf.pipeline.cases import each_case
from hqrf.pipeline.masks.cohort import Masks, open_masks
from hqrf.pipeline.masks.references import Reference
from hqrf.pipeline.masks.verdicts import file_digest, latest_rows
from hqrf.pipeline.tables.fat import MaskWithFat, read_mask_with_fat, scan_fat_fraction

logger = logging.getLogger(__name__)

DEFAULT_PICTURES = 200

_HASH_DIGITS = 16


@dataclass(frozen=True)
class Report:
    """Case names from the worst to the best, those with flags, and causes of failure by case.

    `sample` names the cases that were drawn at random.
    """

    report_file: Path
    ranking: tuple[str, ...]
    flagged: tuple[str, ...]
    failures: Mapping[str, str]
    sample: tuple[str, ...] = ()


def report(
    folder: str | Path,
    cases: str | Path,
    *,
    split: str | None = None,
    config: str | Path | None = None,
    pictures: int = DEFAULT_PICTURES,
    random: int = 0,
    case: str | Sequence[str] = (),
    qc: str | Path | None = None,
    jobs: int | None = None,
) -> Report:
    """Write ``report.html`` into the `folder` of masks.

    It has the slices of the worst `pictures` cases, of a seeded sample of `random` cases, and of
    each `case` that is named. It starts from the verdicts in the file `qc`.
    """
    for option, number in {"pictures": pictures, "random": random}.items():
        if number < 0:
            raise ConfigError(f"{option} is {number}; it must be 0 or more.")
    report_file = Path(folder, "report.html").absolute()
    with workers(jobs):
        masks = open_masks(
            folder, cases, split, config, with_labels=True, outputs=[report_file], qc=qc
        )
        asked = _case_names(masks, [case] if isinstance(case, str) else case, split)
        # The hashes come first, so that a mask which is saved meanwhile does not count as seen.
        verdicts = _verdict_state(masks)
        # If every case gets pictures, they are drawn as it is read. If only the worst do, those
        # are not known until all are read, and are read again rather than all kept in memory.
        n_masks = sum(one.name in masks.folder.files for one in masks.cases)
        review = partial(_review, masks, n_masks if n_masks <= pictures else 0)
        reviewed, failures = each_case(review, masks.cases, "report")
        if not reviewed:
            raise DataError(f"nothing in {masks.folder.path} can be reported: every case failed.")
        ranked, order = worst_first([summary for summary, _ in reviewed.values()])
        fair = (
            one
            for one in ranked
            if not one.leakage_flags and not masks.folder.may_be_by_hand(one.source)
        )
        sample = random_sample((one.name for one in fair), random)
        wanted = {*(one.name for one in ranked[:pictures]), *sample, *asked} & reviewed.keys()
        views = {name: drawn for name, (_, drawn) in reviewed.items() if drawn}
        left = [c for c in masks.cases if c.name in wanted and c.name not in views and c.channels]
        drawn_later, undrawn = each_case(partial(_draw, masks, len(wanted)), left, "pictures")
    failures |= undrawn
    names = masks.classes.names[1:]
    page = Page(
        title=masks.folder.path.name,
        class_names=names,
        colours=class_colours(len(names)),
        cases=ranked,
        order=order,
        pictures=views | drawn_later,
        failures=failures,
        sample=sample,
        asked=asked,
        covariates=masks.covariates,
        verdicts=verdicts,
    )
    set_aside_if_foreign(report_file, " · hqrf report</title>")
    with writing(report_file) as file:
        for part in render(page):
            file.write(part.encode(errors="replace"))  # a path need not be valid Unicode
    return Report(
        report_file,
        ranking=tuple(summary.name for summary in ranked),
        flagged=tuple(summary.name for summary in ranked if summary.flags),
        failures=failures,
        sample=tuple(sample),
    )


def _case_names(masks: Masks, typed: Sequence[str], split: str | None) -> list[str]:
    names = {comparable(case.name): case.name for case in masks.cases}
    for name in typed:
        if comparable(name) not in names:
            where = f" in the split '{split}'" if split else ""
            hint = f"The cases are {some_of(list(names.values()))}."
            if near := get_close_matches(comparable(name), names, n=1):
                hint = f"Did you mean '{names[near[0]]}'?"
            raise ConfigError(f"there is no case '{name}'{where}. {hint}")
    return [names[comparable(name)] for name in typed]


def _verdict_state(masks: Masks) -> VerdictState:
    """The state of every mask in the folder, since a download also covers the other splits."""
    names, review = list(masks.folder.files), masks.review
    found = zip(names, each(partial(_version, masks), names, "hashes"), strict=True)
    states = {name: state for name, state in found if state}
    return VerdictState(
        key=hashlib.sha256(os.fsencode(masks.folder.path.resolve())).hexdigest()[:_HASH_DIGITS],
        versions={name: version for name, (version, _) in states.items()},
        file_name=review.path.name if review.path else "",
        saved_at=review.saved_at,
        given=[said for given in review.by_case.values() for said in latest_rows(given).values()],
        outdated=frozenset(name for name, (_, is_outdated) in states.items() if is_outdated),
    )


def _version(masks: Masks, name: str) -> tuple[str, bool] | None:
    """The hash of a case's mask, and whether that is newer than the file's verdicts on it."""
    case = Case(name, (), ())
    with suppress(DataError):  # reported when its case comes up
        path = masks.folder.provenance(case.name).path
        is_judged = case.name in masks.review.by_case
        return file_digest(path), is_judged and bool(masks.read_mask(case).verdicts.flags)
    return None


def _review(masks: Masks, n_pictured: int, case: Case) -> tuple[CaseSummary, Pictures | None]:
    """A case's figures and, unless `n_pictured` is 0, its pictures if they can be drawn."""
    read = read_mask_with_fat(masks, case, must_fit_scan=False)
    mask = read.mask
    reference = masks.references.read(case, mask) if case.labels else None
    summary = _summarise(case.name, masks.classes.names, read, reference)
    if n_pictured and case.channels:
        with suppress(DataError, MemoryError):  # `_draw` tries again, and gives the cause
            scan = read.scan or read_scan(case)
            grid = scan.geometry
            if grid.shape == mask.grid.shape and np.array_equal(grid.affine, mask.grid.affine):
                labels = reference.labels if reference else None
                return summary, draw_pictures(scan, read.fractions, mask.labels, labels, n_pictured)
    return summary, None


def _summarise(
    case: str, names: Sequence[str], read: MaskWithFat, reference: Reference | None
) -> CaseSummary:
    mask, fractions = read.mask, read.fractions
    labels, grid = mask.labels, mask.grid
    remarks = tuple(flag for flag in read.scan_flags if flag not in mask.flags)
    if read.error:
        remarks += (Flag.of("no_fat_fraction", f"There is no fat fraction: {read.error}"),)
    voxels = np.bincount(labels[labels != 0], minlength=len(names))[1 : len(names)]
    at_edge = {index for axis in range(3) for index in np.unique(labels.take([0, -1], axis))}
    summary = CaseSummary(
        case,
        tuple((voxels * grid.voxel_ml).tolist()),
        tuple(mask.confidence.get(name, math.nan) for name in names[1:] if mask.confidence),
        mask.flags,
        source=mask.source,
        at_edge=tuple(name for index, name in enumerate(names) if index and index in at_edge),
        checks_off=mask.checks_off,
        fat_fraction=_class_means(fractions, labels, len(names)),
        unknown=mask.unknown,
        remarks=remarks,
        leakage_flags=(Flag.of("training_scan"),) if mask.is_trained_on else (),
    )
    if reference is None:
        return summary
    counts = overlaps(reference.labels, labels, len(names))
    labelled = np.where(reference.labels == IGNORE, 0, labels)
    voxel_ml = math.nan if reference.is_sparse else grid.voxel_ml  # some slices make no volume
    return replace(
        summary,
        labelled_ml=tuple(count.predicted_voxels * voxel_ml for count in counts),
        reference_ml=tuple(count.reference_voxels * voxel_ml for count in counts),
        dice=tuple(
            math.nan if name in reference.undrawn else count.dice
            for name, count in zip(names[1:], counts, strict=True)
        ),
        labelled_fat_fraction=_class_means(fractions, labelled, len(names)),
        reference_fat_fraction=_class_means(fractions, reference.labels, len(names)),
        remarks=remarks + reference.undrawn_flags + reference.flags,
        leakage_flags=reference.leakage_flags,
    )


def _class_means(values: Floats | None, labels: Labels, n_classes: int) -> tuple[float, ...]:
    if values is None:
        return ()
    counted = (labels != 0) & ~np.isnan(values)
    members = labels[counted]
    with np.errstate(invalid="ignore"):
        sums = np.bincount(members, values[counted], n_classes)
        means = sums / np.bincount(members, minlength=n_classes)
    return tuple(means[1:n_classes].tolist())


def _draw(masks: Masks, n_pictured: int, case: Case) -> Pictures:
    scan = read_scan(case)
    mask = masks.read_mask(case, scan.geometry)
    reference = masks.references.read(case, mask).labels if case.labels else None
    return draw_pictures(scan, scan_fat_fraction(scan)[0], mask.labels, reference, n_pictured)

"""One case's figures for the page. They are those of `measure` and `evaluate`."""

import math
from dataclasses import replace

import numpy as np

from hqrf.core.case import Case
from hqrf.core.flags import Flag
from hqrf.imaging.overlap import overlaps
from hqrf.imaging.regions import touches_faces
from hqrf.measuring.fat import MaskWithFat
from hqrf.measuring.metrics import fat_fractions
from hqrf.measuring.parts import Halves
from hqrf.measuring.sides import SIDES, Sides
from hqrf.measuring.structures import find_regions
from hqrf.review.ranking import CaseSummary, SideFat
from hqrf.review.standing import Standing
from hqrf.study.cohort import Masks
from hqrf.study.events import Verdict
from hqrf.study.references import Reference
from hqrf.study.verdicts import WHOLE_CASE


def summarise(masks: Masks, case: Case, read: MaskWithFat) -> tuple[CaseSummary, Reference | None]:
    """A case's figures and verdicts, and its labels if it has any."""
    reader, summary = masks.reader, _figures(case.name, read)
    digests = reader.digests(read.copy, read.mask)
    events = read.copy.history.events(Verdict) if reader.with_verdicts else []
    standing = Standing.of(events, reader.class_map, digests, read.mask.source)
    summary = replace(summary, digest=digests.by_name[WHOLE_CASE][0], standing=standing)
    if not case.labels:
        return summary, None
    reference = masks.references.read(case, read.mask)
    summary = _with_scores(summary, read, reference)
    adoption = masks.references.adoptions.get(case.name)
    if adoption and adoption.kind != "accepted" and read.copy.has_digest(adoption.mask_digest):
        summary = replace(summary, dice=())  # it would be compared with itself
    return summary, reference


def _figures(case: str, read: MaskWithFat) -> CaseSummary:
    mask, grid, names = read.mask, read.mask.grid, read.mask.classes.names[1:]
    remarks = tuple(flag for flag in read.scan_flags if flag not in mask.flags)
    if read.error:
        remarks += (Flag.of("no_fat_fraction", f"There is no fat fraction: {read.error}"),)
    has_fat = read.fractions is not None
    sides = Sides.of(read.scan, mask) if has_fat else None
    volumes_ml, at_edge, fat, fat_by_side = [], [], [], []
    regions = find_regions(mask.labels, len(names) + 1, grid.spacing_mm, read.tissue)
    for name, region in zip(names, regions, strict=True):
        volumes_ml.append(np.count_nonzero(region.mask) * grid.voxel_ml)
        if touches_faces(region.mask):
            at_edge.append(name)
        if has_fat:
            fat.append(region.mean_and_core()[1])
        if sides and not sides.flags:
            halves = Halves.of(region.mask, grid.affine_of(region.box), sides.midline)
            left, right = (region.mean_and_core(halves.shares[side])[1] for side in SIDES)
            fat_by_side.append(SideFat(left, right, halves.is_pair))
    return CaseSummary(
        case,
        tuple(volumes_ml),
        tuple(mask.confidence.get(name, math.nan) for name in names if mask.confidence),
        mask.flags,
        source=mask.source,
        at_edge=tuple(at_edge),
        volume_errors=tuple(mask.volume_errors.get(name, math.nan) for name in names),
        checks_off=mask.checks_off,
        fat_fraction=tuple(fat),
        fat_by_side=tuple(fat_by_side),
        unknown=mask.unknown | set(filter(mask.is_unfinished, names)),
        remarks=remarks,
        leakage_flags=(Flag.of("training_scan"),) if mask.is_trained_on else (),
    )


def _with_scores(summary: CaseSummary, read: MaskWithFat, reference: Reference) -> CaseSummary:
    grid, names = read.mask.grid, read.mask.classes.names
    maps = (reference.labels, read.mask.labels, len(names))
    counts = overlaps(*maps)
    fat = [] if read.fractions is None else fat_fractions(*maps, grid.spacing_mm, read.tissue)
    voxel_ml = math.nan if reference.is_sparse else grid.voxel_ml  # some slices make no volume
    return replace(
        summary,
        labelled_ml=tuple(count.predicted_voxels * voxel_ml for count in counts),
        reference_ml=tuple(count.reference_voxels * voxel_ml for count in counts),
        dice=tuple(
            math.nan if name in reference.undrawn else count.dice
            for name, count in zip(names[1:], counts, strict=True)
        ),
        labelled_fat_fraction=tuple(predicted.core for predicted, _ in fat),
        reference_fat_fraction=tuple(drawn.core for _, drawn in fat),
        remarks=summary.remarks + reference.undrawn_flags + reference.flags,
        leakage_flags=reference.leakage_flags,
    )

"""One offline HTML page about a folder of masks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from hqrf.analysis.metrics import overlaps
from hqrf.analysis.report.overlays import Picture, draw_pictures
from hqrf.analysis.report.page import Page, render
from hqrf.analysis.report.ranking import CaseSummary, worst_first
from hqrf.core.case import Case
from hqrf.core.channels import fat_water
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.parallel import workers
from hqrf.io.atomic import writing
from hqrf.io.images.volumes import read_scan
from hqrf.io.results.guards import make_way
from hqrf.io.results.label_tables import class_colours
from hqrf.pipeline.cases import each_case
from hqrf.pipeline.mask_folder import open_masks
from hqrf.pipeline.masks import Masks

DEFAULT_PICTURES = 200
"""Each case with pictures adds about 60 kB to the page."""


@dataclass(frozen=True)
class Report:
    """Case names from the worst to the best, those with flags, and causes of failure by case."""

    report_file: Path
    ranking: tuple[str, ...]
    flagged: tuple[str, ...]
    failures: Mapping[str, str]


def report(
    folder: str | Path,
    cases: str | Path,
    *,
    split: str | None = None,
    config: str | Path | None = None,
    pictures: int = DEFAULT_PICTURES,
    jobs: int | None = None,
) -> Report:
    """Write ``report.html`` into the `folder` of masks. The worst `pictures` cases get overlays."""
    if pictures < 0:
        raise ConfigError(f"pictures is {pictures}; it must be 0 or more.")
    report_file = Path(folder, "report.html").absolute()
    with workers(jobs):
        masks = open_masks(folder, cases, split, config, with_labels=True, outputs=[report_file])
        summaries, failures = each_case(partial(_summarise, masks), masks.cases, "report")
        if not summaries:
            raise DataError(f"nothing in {masks.folder} can be reported: every case failed.")
        ranked, order = worst_first(list(summaries.values()))
        by_name = {case.name: case for case in masks.cases}
        shown = [by_name[summary.name] for summary in ranked[:pictures] if masks.channels]
        views, undrawn = each_case(partial(_draw, masks), shown, "overlays")
    failures |= undrawn
    names = masks.classes.names[1:]
    page = Page(masks.folder.name, names, class_colours(len(names)), ranked, order, views, failures)
    make_way(report_file, " · hqrf report</title>")
    with writing(report_file) as file:
        file.write(render(page).encode(errors="replace"))  # a path need not be valid Unicode
    return Report(
        report_file,
        ranking=tuple(summary.name for summary in ranked),
        flagged=tuple(summary.name for summary in ranked if summary.flags),
        failures=failures,
    )


def _summarise(masks: Masks, case: Case) -> CaseSummary:
    names = masks.classes.names
    mask = masks.read_mask(case, masks.grid_of(case))
    labels, grid = mask.labels, mask.grid
    voxels = np.bincount(labels[labels != 0], minlength=len(names))[1 : len(names)]
    at_edge = {index for axis in range(3) for index in np.unique(labels.take([0, -1], axis))}
    summary = CaseSummary(
        case.name,
        tuple((voxels * grid.voxel_ml).tolist()),
        tuple(mask.confidence.get(name, math.nan) for name in names[1:] if mask.confidence),
        mask.flags,
        source=mask.source,
        at_edge=tuple(name for index, name in enumerate(names) if index and index in at_edge),
        checks_off=mask.checks_off,
    )
    if case.labels:
        counts = overlaps(masks.read_reference(case, mask).labels, labels, len(names))
        summary = replace(
            summary,
            labelled_ml=tuple(count.predicted_voxels * grid.voxel_ml for count in counts),
            reference_ml=tuple(count.reference_voxels * grid.voxel_ml for count in counts),
            dice=tuple(count.dice for count in counts),
        )
    return summary


def _draw(masks: Masks, case: Case) -> list[Picture]:
    scan = read_scan(case)
    _, water = fat_water(scan.channel_names) or (0, 0)
    mask, grid = masks.read_mask(case, scan.geometry), scan.geometry
    reference = masks.read_reference(case, mask).labels if case.labels else None
    colours = class_colours(len(masks.classes.names) - 1)
    return draw_pictures(scan.channels[water], mask.labels, reference, grid.spacing_mm, colours)

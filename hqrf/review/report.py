"""One offline HTML page on which a folder of masks is reviewed."""

import hashlib
import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from hqrf.core.batch import each_case
from hqrf.core.case import Case
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.notices import Result, with_notices
from hqrf.core.parallel import workers
from hqrf.io.atomic import writing
from hqrf.io.guards import set_aside_if_foreign
from hqrf.io.images.formats import saved_at
from hqrf.measuring.fat import read_mask_with_fat, scan_fat_fraction
from hqrf.review.content import Page
from hqrf.review.page import render
from hqrf.review.ranking import CaseSummary, worst_first
from hqrf.review.samples import ErrorRate, Sampler
from hqrf.review.slices import Pictures, draw_pictures
from hqrf.review.summaries import summarise
from hqrf.study.cases import named_cases
from hqrf.study.cohort import Masks, open_masks
from hqrf.study.events import Verdict
from hqrf.study.label_tables import class_colours
from hqrf.study.verdicts import MaskDigests, Verdicts

DEFAULT_PICTURES = 200

_HASH_DIGITS = 16


@dataclass(frozen=True)
class Report(Result):
    """Case names from the worst to the best, those with flags, and causes of failure by case.

    `sample` names the cases that were drawn at random, and `error_rate` is that of the recorded
    verdicts on them.
    """

    report_file: Path
    ranking: tuple[str, ...]
    flagged: tuple[str, ...]
    failures: Mapping[str, str]
    sample: tuple[str, ...] = ()
    error_rate: ErrorRate | None = None


@dataclass(frozen=True)
class _Reviewed:
    summary: CaseSummary
    rows: Sequence[Verdict]
    pictures: Pictures | None = None


@with_notices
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
    no_qc: bool = False,
    jobs: int | None = None,
) -> Report:
    """Write ``report.html`` into the `folder` of masks.

    It has slices of the worst `pictures` cases and of a recorded sample of `random` cases, and all
    slices of each `case` that is named. It starts from the recorded verdicts, to which those of
    the file `qc` are added. With `no_qc` it starts from none.
    """
    for option, number in {"pictures": pictures, "random": random}.items():
        if number < 0:
            raise ConfigError(f"{option} is {number}; it must be 0 or more.")
    report_file = Path(folder, "report.html").absolute()
    with workers(jobs):
        masks = open_masks(
            folder,
            cases,
            split,
            config,
            with_labels=True,
            outputs=[report_file],
            qc=qc,
            no_qc=no_qc,
        )
        asked = named_cases(masks.cases, [case] if isinstance(case, str) else case, split)
        # If every case gets pictures, they are drawn as it is read. If only the worst do, those
        # are not known until all are read, and are read again rather than all kept in memory.
        n_masks = sum(one.name in masks.folder.files for one in masks.cases)
        review = partial(_review, masks, n_masks if n_masks <= pictures else 0, asked)
        reviewed, failures = each_case(review, masks.cases, "report")
        if not reviewed:
            raise InputError(f"nothing in {masks.folder.path} can be reported: every case failed.")
        summaries = {name: one.summary for name, one in reviewed.items()}
        ranked, order = worst_first(list(summaries.values()))
        verdicts = _recorded_verdicts(masks, reviewed)
        samples = Sampler(masks, split or "", reviewed.keys()).update(random) if random else []
        sample = [one.name for one in samples[-1].cases] if samples else []
        wanted = {*(one.name for one in ranked[:pictures]), *sample, *asked} & reviewed.keys()
        views = {name: one.pictures for name, one in reviewed.items() if one.pictures}
        left = [c for c in masks.cases if c.name in wanted and c.name not in views and c.channels]
        draw = partial(_draw, masks, len(wanted), asked)
        drawn_later, undrawn = each_case(draw, left, "pictures")
    failures |= undrawn
    times = [row.time for rows in verdicts.values() for row in rows]
    times += [saved_at(Path(qc))] if qc else []
    page = Page(
        title=masks.folder.path.name,
        classes=masks.classes.foreground,
        colours=class_colours(len(masks.classes.foreground)),
        cases=ranked,
        order=order,
        pictures=views | drawn_later,
        failures=failures,
        samples=samples,
        asked=asked,
        covariates=masks.covariates,
        verdicts=verdicts,
        verdicts_saved_at=max(times, default=0.0),
        storage_key=_storage_key(masks.folder.path),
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
        error_rate=samples[-1].error_rate if samples else None,
    )


def _storage_key(folder: Path) -> str:
    return hashlib.sha256(os.fsencode(folder.resolve())).hexdigest()[:_HASH_DIGITS]


def _recorded_verdicts(
    masks: Masks, reviewed: Mapping[str, _Reviewed]
) -> dict[str, Sequence[Verdict]]:
    """The deciding rows of every case, since a download also covers the other splits."""
    found = {name: one.rows for name, one in reviewed.items()}
    for case in (case for case in masks.listed if case.name not in found):
        with suppress(InputError):
            copy = masks.folder.working_copy(case)
            if masks.reader.with_verdicts and (events := copy.history.events(Verdict)):
                digests = MaskDigests.of_copy(copy, masks.reader.class_map)
                rows = Verdicts.of(events, masks.reader.class_map, digests).rows
                found[case.name] = list(rows.values())
    return found


def _review(masks: Masks, n_pictured: int, asked: Collection[str], case: Case) -> _Reviewed:
    """A case's figures and verdicts. Unless `n_pictured` is 0, it may get its pictures too."""
    read = read_mask_with_fat(masks, case, must_fit_scan=False)
    mask = read.mask
    reference = masks.references.read(case, mask) if case.labels else None
    digests = masks.reader.digests(read.copy, mask).by_name
    summary = replace(summarise(case.name, read, reference), digests=digests)
    found = _Reviewed(summary, list(mask.verdicts.rows.values()))
    if n_pictured and case.channels and case.name not in asked:
        with suppress(InputError, MemoryError):  # `_draw` tries again, and gives the cause
            scan = read.scan or masks.read_scan(case)
            grid = scan.geometry
            if grid.shape == mask.grid.shape and np.array_equal(grid.affine, mask.grid.affine):
                labels = reference.labels if reference else None
                drawn = draw_pictures(scan, read.fractions, mask.labels, labels, n_pictured)
                return replace(found, pictures=drawn)
    return found


def _draw(masks: Masks, n_pictured: int, asked: Collection[str], case: Case) -> Pictures:
    """The cases that were `asked` for get every slice, and a share of the page of their own."""
    scan, is_asked = masks.read_scan(case), case.name in asked
    mask = masks.read_mask(case, scan.geometry)
    reference = masks.references.read(case, mask).labels if case.labels else None
    fractions, n_sharing = scan_fat_fraction(scan)[0], len(asked) if is_asked else n_pictured
    return draw_pictures(scan, fractions, mask.labels, reference, n_sharing, all_slices=is_asked)

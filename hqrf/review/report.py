"""One offline HTML page that shows a folder of masks."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from hqrf.core.batch import each_case
from hqrf.core.case import Case
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.flags import Flag
from hqrf.core.notices import Result, with_notices
from hqrf.core.parallel import workers
from hqrf.core.privacy import without_paths
from hqrf.io.atomic import writing
from hqrf.io.guards import set_aside_if_foreign
from hqrf.measuring.fat import read_mask_with_fat, scan_fat_fraction
from hqrf.review.content import Cohort
from hqrf.review.page import render
from hqrf.review.ranking import CaseSummary, worst_first
from hqrf.review.samples import ErrorRate, Sampler
from hqrf.review.slices import Pictures, draw_pictures
from hqrf.review.summaries import summarise
from hqrf.study.cases import named_cases
from hqrf.study.cohort import Masks, open_masks
from hqrf.study.confirmed import drawn_planes, last_finished

DEFAULT_PICTURES = 200


@dataclass(frozen=True)
class Report(Result):
    """The cases ranked from worst to best, the flagged ones, and the causes of failure by case.

    `sample` names the cases that were drawn at random, and `error_rate` is that of the recorded
    verdicts on them.
    """

    report_file: Path
    ranking: tuple[str, ...]
    flagged: tuple[str, ...]
    failures: Mapping[str, str]
    sample: tuple[str, ...] = ()
    error_rate: ErrorRate | None = None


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

    It is a read-only copy of what the workbench shows, with slices of the worst `pictures` cases
    and of a recorded sample of `random` cases, and all slices of each `case` that is named. It has
    the recorded verdicts, to which those of the file `qc` are added. With `no_qc` it has none.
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
        ranked, order = worst_first([summary for summary, _ in reviewed.values()])
        samples = Sampler(masks, split or "", reviewed.keys()).update(random) if random else []
        sample = [one.name for one in samples[-1].cases] if samples else []
        wanted = {*(one.name for one in ranked[:pictures]), *sample, *asked} & reviewed.keys()
        views = {name: own for name, (_, own) in reviewed.items() if own}
        left = [c for c in masks.cases if c.name in wanted and c.name not in views and c.channels]
        draw = partial(_draw, masks, len(wanted), asked)
        drawn_later, undrawn = each_case(draw, left, "pictures")
    failures |= undrawn
    listed = [*ranked, *(CaseSummary(name, source="") for name in failures if name not in reviewed)]
    listed = [_without_paths(one, failures.get(one.name, "")) for one in listed]
    cohort = Cohort(masks.classes.foreground, listed, order, samples, masks.covariates)
    set_aside_if_foreign(report_file, " · hqrf report</title>")
    with writing(report_file) as file:
        for part in render(cohort, views | drawn_later):
            file.write(part.encode(errors="replace"))  # a path need not be valid Unicode
    return Report(
        report_file,
        ranking=tuple(summary.name for summary in ranked),
        flagged=tuple(summary.name for summary in ranked if summary.flags),
        failures=failures,
        sample=tuple(sample),
        error_rate=samples[-1].error_rate if samples else None,
    )


def _without_paths(summary: CaseSummary, failure: str) -> CaseSummary:
    """Remove paths from the messages: the report is shared, and a path may name a patient."""

    def cut(flags: tuple[Flag, ...]) -> tuple[Flag, ...]:
        return tuple(replace(flag, message=without_paths(flag.message)) for flag in flags)

    flags, remarks = cut(summary.flags), cut(summary.remarks)
    return replace(summary, flags=flags, remarks=remarks, failure=without_paths(failure))


def _review(
    masks: Masks, n_pictured: int, asked: Collection[str], case: Case
) -> tuple[CaseSummary, Pictures | None]:
    """A case's figures and verdicts, and its pictures if they can be drawn in the same pass.

    `n_pictured` is the number of cases that share the page's pixels. If it is 0, none are drawn.
    """
    read = read_mask_with_fat(masks, case, must_fit_scan=False)
    mask, (summary, reference) = read.mask, summarise(masks, case, read)
    if n_pictured and case.channels and case.name not in asked:
        with suppress(InputError, MemoryError):  # `_draw` tries again, and gives the cause
            scan = read.scan or masks.read_scan(case)
            grid = scan.geometry
            if grid.shape == mask.grid.shape and np.array_equal(grid.affine, mask.grid.affine):
                labels = reference.labels if reference else None
                drawn = drawn_planes(last_finished(read.copy))
                return summary, draw_pictures(
                    scan, read.fractions, mask.labels, labels, drawn, n_pictured
                )
    return summary, None


def _draw(masks: Masks, n_pictured: int, asked: Collection[str], case: Case) -> Pictures:
    """Draw a case's pictures. The cases `asked` for get every slice, and their own pixel budget."""
    scan, is_asked = masks.read_scan(case), case.name in asked
    copy = masks.folder.working_copy(case, scan.geometry)
    mask = masks.reader.read(case, copy, scan.geometry)
    reference = masks.references.read(case, mask).labels if case.labels else None
    fractions, n_sharing = scan_fat_fraction(scan)[0], len(asked) if is_asked else n_pictured
    drawn = drawn_planes(last_finished(copy))
    return draw_pictures(scan, fractions, mask.labels, reference, drawn, n_sharing, is_asked)

"""Which scans to label next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from hqrf.core.batch import each_case
from hqrf.core.case import Case
from hqrf.core.channels import FAT_FRACTION
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.flags import Flag, barring, codes
from hqrf.core.notices import Result, warn, with_notices
from hqrf.core.parallel import workers
from hqrf.core.words import some_of
from hqrf.imaging.body import Body
from hqrf.io.guards import protect_inputs
from hqrf.io.images.volumes import read_scan
from hqrf.io.result_files import write_table
from hqrf.study.cohort import Masks, open_masks
from hqrf.study.cohorts.cases import inputs_of, read_cases
from hqrf.study.cohorts.manifest import import_flags
from hqrf.training.selection import Pick, ScanDescriptor, choose

# The choice is among the most uncertain masks: this many for each pick, or this share of all.
_SHORTLIST_PER_PICK, _SHORTLIST_SHARE = 2, 0.1
_UNCERTAINTY_PER_FLAG = 0.05
_UNLIKE_DISTANCE = 1.0  # from this distance on, a scan is called unlike the labelled ones


@dataclass(frozen=True)
class Suggestions(Result):
    """The `reasons` by case, with the most useful first, and the causes of `failures` by case."""

    reasons: Mapping[str, str]
    table_file: Path | None
    failures: Mapping[str, str]


@dataclass(frozen=True)
class _Summary:
    """What the choice needs of a case. Only a model's own mask has a `confidence`, by class."""

    case: Case
    descriptor: ScanDescriptor
    flags: tuple[Flag, ...]
    confidence: Mapping[str, float]
    is_edited: bool = False

    @property
    def uncertainty(self) -> float:
        by_class = [1 - value for value in self.confidence.values()] or [0.0]
        n_flags = len({flag.code for flag in self.flags})
        return (max(by_class) + sum(by_class) / len(by_class)) / 2 + _UNCERTAINTY_PER_FLAG * n_flags

    @property
    def is_faulty(self) -> bool:
        return bool(barring("suggest", self.flags))


@with_notices
def suggest(
    cases: str | Path,
    n: int = 5,
    *,
    masks: str | Path | None = None,
    output: str | Path | None = None,
    jobs: int | None = None,
) -> Suggestions:
    """Name `n` unlabelled scans of subjects outside ``test``, and write them to `output` if given.

    The scans are typical and varied. Given a model's folder of `masks`, they are chosen among the
    most uncertain masks, and are least like the labelled scans.
    """
    if n < 1:
        raise ConfigError(f"n is {n}; it must be 1 or more.")
    table_file = None if output is None else Path(output).absolute()
    outputs = [table_file] if table_file else []
    with workers(jobs):
        folder = None
        if masks is not None:
            folder = open_masks(masks, cases, outputs=outputs, no_qc=True)
        listed = folder.cases if folder else _read_cases(cases, outputs)
        tested = {case.subject for case in listed if case.split == "test"}
        pool = [case for case in listed if case.subject not in tested]
        if all(case.labels for case in pool):
            raise InputError(f"{cases} has no unlabelled case outside the 'test' split.")
        if not pool[0].channels:
            raise InputError(f"{cases} has no column of image paths.")
        summaries, failures = each_case(partial(_summarise, folder), pool, "suggest")
    reasons = _choose(list(summaries.values()), n, has_model=folder is not None)
    if not reasons:
        raise InputError(f"no unlabelled scan of {cases} is left to suggest.")
    if len(reasons) < n:
        warn(f"You asked for {n} scans, but only {len(reasons)} can be suggested.")
    if table_file:
        write_table(table_file, ("case", "reason"), reasons.items())
    return Suggestions(reasons, table_file, failures)


def _read_cases(cases: str | Path, outputs: Sequence[Path]) -> tuple[Case, ...]:
    dataset = read_cases(Path(cases))
    protect_inputs(outputs, inputs_of(dataset))
    if FAT_FRACTION in dataset.channels and len(dataset.channels) > 1:  # some cases may lack one
        dataset = read_cases(Path(cases), [c for c in dataset.channels if c != FAT_FRACTION])
    return dataset.cases


def _summarise(masks: Masks | None, case: Case) -> _Summary:
    scan = read_scan(case)
    summary = _Summary(case, ScanDescriptor.of(Body.of(scan.channels, scan.geometry)), (), {})
    if masks is None or case.name not in masks.folder.files or case.labels:
        return replace(summary, flags=import_flags(case))
    mask = masks.read_mask(case, scan.geometry)
    is_edited = masks.folder.may_be_by_hand(mask.source)
    return replace(summary, flags=mask.flags, confidence=mask.confidence, is_edited=is_edited)


def _choose(summaries: Sequence[_Summary], count: int, *, has_model: bool) -> dict[str, str]:
    if faulty := [one.case.name for one in summaries if one.is_faulty and not one.case.labels]:
        warn(f"Passing over {some_of(faulty)}, whose scans are flagged as faulty.")
    if edited := [one.case.name for one in summaries if one.is_edited]:
        warn(f"The masks of {some_of(edited)} are edited already: 'hqrf adopt' takes them.")
    summaries = [one for one in summaries if one.case.labels or not one.is_faulty]
    labelled = [i for i, one in enumerate(summaries) if one.case.labels or one.is_edited]
    candidates = sorted(set(range(len(summaries))) - set(labelled))
    if not candidates:
        return {}
    weights = np.ones(len(summaries))
    if any(summaries[i].confidence for i in candidates):
        weights = np.array([one.uncertainty for one in summaries])
        shortlist = max(_SHORTLIST_PER_PICK * count, round(_SHORTLIST_SHARE * len(candidates)))
        candidates = sorted(candidates, key=lambda i: -weights[i])[:shortlist]
    elif has_model:
        warn("These masks carry no confidence, so the choice goes by the scans alone.")
    scans, subjects = [one.descriptor for one in summaries], [one.case.subject for one in summaries]
    picks = choose(scans, labelled, candidates, count, weights, subjects)
    return {
        summaries[p.index].case.name: _reason(summaries[p.index], p, len(summaries)) for p in picks
    }


def _reason(summary: _Summary, pick: Pick, n_scans: int) -> str:
    parts = []
    if summary.confidence:
        name = min(summary.confidence, key=lambda name: summary.confidence[name])
        parts.append(f"doubtful: the confidence in {name} is {summary.confidence[name]:.2f}")
    if summary.flags:
        parts.append(f"flagged {codes(summary.flags)}")
    if _UNLIKE_DISTANCE < pick.distance < np.inf:
        parts.append("unlike the labelled scans")
    if (alike := round(pick.share * n_scans)) > 1:
        parts.append(f"typical of {alike} of the {n_scans} scans")
    return "; ".join(parts) or "unlike the other chosen scans"

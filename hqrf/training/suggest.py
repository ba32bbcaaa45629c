"""Which scans to label next."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from hqrf.core.batch import each_case
from hqrf.core.case import Case
from hqrf.core.channels import FAT_FRACTION
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.flags import Flag, barring, codes
from hqrf.core.notices import Result, warn, with_notices
from hqrf.core.parallel import workers
from hqrf.core.words import some_of
from hqrf.io.cache import key_of
from hqrf.io.guards import protect_inputs
from hqrf.io.images.volumes import read_scan
from hqrf.io.result_files import write_table
from hqrf.study.cohort import Masks, open_masks
from hqrf.study.cohorts.cases import inputs_of, read_cases
from hqrf.study.cohorts.manifest import import_flags

_UNCERTAINTY_PER_FLAG = 0.05


@dataclass(frozen=True)
class Suggestions(Result):
    """The `reasons` by case, with the most useful first, and the causes of `failures` by case."""

    reasons: Mapping[str, str]
    table_file: Path | None
    failures: Mapping[str, str]


@dataclass(frozen=True)
class _Summary:
    """The facts that rank a case. Only an unedited prediction has a `confidence`, by class."""

    case: Case
    flags: tuple[Flag, ...]
    confidence: Mapping[str, float] = field(default_factory=dict)
    is_edited: bool = False

    @property
    def uncertainty(self) -> float:
        if not (by_class := [1 - value for value in self.confidence.values()]):
            return 0.0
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

    The scans are drawn at random, from as many new subjects as possible. Given a model's folder of
    `masks`, the most doubtful masks go first.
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
        pool = [case for case in listed if case.subject not in tested and not case.labels]
        if not pool:
            raise InputError(f"{cases} has no unlabelled case outside the 'test' split.")
        if not pool[0].channels:
            raise InputError(f"{cases} has no column of image paths.")
        summaries, failures = each_case(partial(_summarise, folder), pool, "suggest")
    if folder and not any(one.confidence for one in summaries.values()):
        warn("These masks carry no confidence, so the choice is random.")
    labelled = [case.subject for case in listed if case.labels]
    reasons = _choose(list(summaries.values()), n, labelled)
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
    scan = read_scan(case)  # an unreadable scan must not be suggested
    if masks is None or case.name not in masks.folder.files:
        return _Summary(case, import_flags(case))
    mask = masks.read_mask(case, scan.geometry)
    return _Summary(case, mask.flags, mask.confidence, masks.folder.may_be_by_hand(mask.source))


def _choose(summaries: Sequence[_Summary], count: int, labelled: Sequence[str]) -> dict[str, str]:
    """Choose cases, each with its reason. `labelled` lists the labelled scans' subjects."""
    if faulty := [one.case.name for one in summaries if one.is_faulty]:
        warn(f"Passing over {some_of(faulty)}, whose scans are flagged as faulty.")
    if edited := [one.case for one in summaries if one.is_edited]:
        names = some_of([case.name for case in edited])
        warn(f"The masks of {names} are edited already: 'hqrf adopt' takes them.")
    candidates = [one for one in summaries if not (one.is_faulty or one.is_edited)]
    candidates.sort(key=lambda one: (-one.uncertainty, key_of(one.case.name)))
    n_scans = Counter([*labelled, *(case.subject for case in edited)])
    reasons: dict[str, str] = {}
    while candidates and len(reasons) < count:
        candidates.remove(chosen := min(candidates, key=lambda one: n_scans[one.case.subject]))
        n_scans[chosen.case.subject] += 1
        reasons[chosen.case.name] = _reason(chosen)
    return reasons


def _reason(summary: _Summary) -> str:
    if not summary.confidence:
        return "drawn at random"
    name = min(summary.confidence, key=lambda name: summary.confidence[name])
    flagged = f"; flagged {codes(summary.flags)}" if summary.flags else ""
    return f"doubtful: the confidence in {name} is {summary.confidence[name]:.2f}{flagged}"

"""Choose and prepare the unlabelled scans for self-training."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from hqrf.core.batch import Failure, attempt
from hqrf.core.case import Case
from hqrf.core.flags import barring
from hqrf.core.notices import warn
from hqrf.core.parallel import each
from hqrf.core.version import __version__
from hqrf.imaging.preparation import CACHE_VERSION, Preparation, check_growth
from hqrf.io.cache import Cache, key_of
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import read_scan
from hqrf.methods.examples import Example
from hqrf.methods.registry import find_method
from hqrf.study.cohorts.manifest import import_flags
from hqrf.study.config.config_file import Config
from hqrf.training.prepare import Prepared


def choose_unlabelled(config: Config, training: Sequence[Case]) -> list[Case]:
    """Choose as many cases as the method wants, from unlabelled subjects of the train split.

    The choice is random, but a larger cohort changes it little.
    """
    wanted = find_method(config.method).count_unlabelled
    if not (count := wanted and wanted(len({c.subject for c in training}), config.section)):
        return []
    cases = config.read_cases().cases
    taken = {case.subject for case in cases if case.labels or case.split in ("test", "val")}
    by_subject: dict[str, Case] = {}
    for case in sorted(cases, key=lambda case: key_of(case.name, config.seed)):
        if case.subject not in taken and not barring("suggest", import_flags(case)):
            by_subject.setdefault(case.subject, case)
    return list(by_subject.values())[:count]


def with_unlabelled(prepared: Prepared, cases: Sequence[Case]) -> Prepared:
    """Add these cases' scans to a training set. One that cannot be read is left out."""
    task = partial(_try_to_cache, prepared.data.cache, prepared.preparation)
    examples = []
    for case, found in zip(cases, each(task, cases, "unlabelled scans"), strict=True):
        if isinstance(found, Failure):
            warn(f"case {case.name} is not learned from: {found.cause}")
        else:
            examples.append(found)
    return replace(prepared, data=replace(prepared.data, unlabelled=tuple(examples)))


def _try_to_cache(cache: Cache, preparation: Preparation, case: Case) -> Example | Failure:
    def work() -> Example:
        scan = read_scan(case)
        check_growth(scan.geometry, preparation.spacing_mm)
        image, _ = preparation.place(scan)
        source = list(map(file_hash, case.images)), case.channels, case.stored_channels
        key = key_of(source, preparation, CACHE_VERSION, __version__)
        cache.get(f"{key}-image", lambda: image.channels)
        return Example(case.name, case.subject, image.shape, image.spacing_mm, cache, key)

    return attempt(work)

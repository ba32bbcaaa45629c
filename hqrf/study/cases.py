"""Choosing a command's cases."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches

from hqrf.core.case import Case, DataSet
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.parallel import TASK_BYTES
from hqrf.core.words import comparable, some_of
from hqrf.io.images.volumes import read_geometry

_BYTES_PER_VALUE = 20  # of a scan, while it is segmented


def select_cases(dataset: DataSet, split: str | None, only: Sequence[str] = ()) -> tuple[Case, ...]:
    """The cases of one split, or of all. If `only` names some cases, the others are left out."""
    if not (selected := dataset.select(split)):
        raise InputError(f"{dataset.path} has no case in the split '{split}'.")
    asked = named_cases(selected, only, split)
    return tuple(case for case in selected if not asked or case.name in asked)


def named_cases(cases: Sequence[Case], typed: Sequence[str], split: str | None = None) -> list[str]:
    """The cases' names as the manifest spells them. A name that is no case's is refused."""
    names = {comparable(case.name): case.name for case in cases}
    for name in typed:
        if comparable(name) not in names:
            where = f" in the split '{split}'" if split else ""
            hint = f"The cases are {some_of(list(names.values()))}."
            if near := get_close_matches(comparable(name), names, n=1):
                hint = f"Did you mean '{names[near[0]]}'?"
            raise ConfigError(f"there is no case '{name}'{where}. {hint}")
    return [names[comparable(name)] for name in typed]


def training_cases(dataset: DataSet) -> tuple[Case, ...]:
    """The labelled cases that a model may learn from."""
    cases = tuple(case for case in dataset.cases if case.labels and case.split != "test")
    if not cases:
        where = " outside the 'test' split" if any(case.labels for case in dataset.cases) else ""
        raise InputError(
            f"{dataset.path} has no case with labels{where}. New label files are added to a "
            "manifest by 'hqrf init DATA --update'."
        )
    return cases


def memory_per_case(cases: Sequence[Case]) -> float:
    """The bytes that one case may need, estimated from the first."""
    with suppress(InputError, IndexError):
        voxels = math.prod(read_geometry(cases[0].images[0]).shape)
        return 3e8 + _BYTES_PER_VALUE * len(cases[0].channels) * voxels
    return TASK_BYTES


def shard_slice(shard: str | None) -> slice:
    """The cases of the shard I/N. 0/N equals N/N, so a job array may count from 0 or from 1."""
    if shard is None:
        return slice(None)
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", str(shard))
    if not match or int(match[2]) < max(int(match[1]), 1):
        raise ConfigError(f"the shard is '{shard}'; expected I/N with I at most N, as in 2/8.")
    index, count = int(match[1]), int(match[2])
    return slice((index - 1) % count, None, count)

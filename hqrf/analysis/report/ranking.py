"""What the report knows of each case, and which cases are the worst."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hqrf.analysis.metrics import known_mean
from hqrf.core.flags import Flag


@dataclass(frozen=True)
class CaseSummary:
    """Figures per foreground class. A tuple is empty where its source is not at hand.

    `labelled_ml` is the part of `volumes_ml` in voxels that the reference does not ignore.
    """

    name: str
    volumes_ml: tuple[float, ...]
    confidence: tuple[float, ...] = ()
    flags: tuple[Flag, ...] = ()
    labelled_ml: tuple[float, ...] = ()
    reference_ml: tuple[float, ...] = ()
    dice: tuple[float, ...] = ()
    source: str = "other"
    at_edge: tuple[str, ...] = ()
    """The classes that touch the edge of the scan."""
    checks_off: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def mean_dice(self) -> float:
        return known_mean(self.dice)

    @property
    def mean_confidence(self) -> float:
        return known_mean(self.confidence)


def worst_first(cases: Sequence[CaseSummary]) -> tuple[list[CaseSummary], str]:
    """Order the cases by the best evidence that there is, and say in words what that was."""
    if all(case.dice for case in cases):
        return sorted(cases, key=_score), "lowest mean Dice first"
    if any(case.confidence or case.flags for case in cases):
        ranked = sorted(cases, key=lambda case: (not case.flags, _score(case)))
        return ranked, "flagged cases first, then by Dice or, without labels, by confidence"
    logs = np.log(np.array([case.volumes_ml for case in cases]) + 1e-3)
    oddness = np.abs(logs - np.median(logs, axis=0)).max(axis=1, initial=0)
    ranked = [cases[index] for index in np.argsort(-oddness, kind="stable")]
    return ranked, "those whose volumes lie farthest from the median first"


def _score(case: CaseSummary) -> float:
    known = (score for score in (case.mean_dice, case.mean_confidence) if not math.isnan(score))
    return next(known, 1.0)

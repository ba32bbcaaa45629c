"""What the report knows of each case, and which cases are the worst."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hqrf.core.flags import Flag
from hqrf.imaging.overlap import known_mean
from hqrf.review.standing import Standing


@dataclass(frozen=True)
class SideFat:
    """A structure's core fat fraction on each side, and whether its pieces form a pair."""

    left: float
    right: float
    is_pair: bool


@dataclass(frozen=True)
class CaseSummary:
    """One case's figures, by foreground class. They are empty if they lack labels or fat images.

    Fat fractions are those of the core. `labelled_ml` and `labelled_fat_fraction` count the mask's
    voxels that the reference does not ignore.
    """

    name: str
    volumes_ml: tuple[float, ...] = ()
    confidence: tuple[float, ...] = ()
    flags: tuple[Flag, ...] = ()
    labelled_ml: tuple[float, ...] = ()
    reference_ml: tuple[float, ...] = ()
    dice: tuple[float, ...] = ()
    source: str = "other"
    at_edge: tuple[str, ...] = ()
    """The classes that touch the edge of the scan."""
    volume_errors: tuple[float, ...] = ()
    """The likely errors that `finish` stated, as shares of the volumes."""
    checks_off: Mapping[str, Sequence[str]] = field(default_factory=dict)
    fat_fraction: tuple[float, ...] = ()
    fat_by_side: tuple[SideFat, ...] = ()
    """Empty also if the midline is uncertain."""
    labelled_fat_fraction: tuple[float, ...] = ()
    reference_fat_fraction: tuple[float, ...] = ()
    unknown: frozenset[str] = frozenset()
    """The classes whose volume is not known, as they were not drawn or are unfinished."""
    remarks: tuple[Flag, ...] = ()
    """Flags on the scan and its labels. Unlike `flags`, they do not change the case's rank."""
    leakage_flags: tuple[Flag, ...] = ()
    """The flags that say why the mask may match its labels too well."""
    digest: str = ""
    """The digest by which a verdict refers to the whole mask."""
    standing: Standing = field(default_factory=Standing)
    failure: str = ""
    """Why it has no figures, or no pictures."""

    @property
    def mean_dice(self) -> float:
        return known_mean(self.dice)

    @property
    def mean_confidence(self) -> float:
        return known_mean(self.confidence)


def worst_first(cases: Sequence[CaseSummary]) -> tuple[list[CaseSummary], str]:
    """Sort the cases by Dice, by flags and confidence, or by volume, and describe the order.

    Those without figures come last.
    """
    measured = [case for case in cases if case.volumes_ml]
    ranked, order = _ranked(measured)
    return [*ranked, *(case for case in cases if not case.volumes_ml)], order


def _ranked(cases: Sequence[CaseSummary]) -> tuple[list[CaseSummary], str]:
    if all(case.dice for case in cases):
        return sorted(cases, key=_score), "lowest mean Dice first"
    if any(case.confidence or case.flags for case in cases):
        ranked = sorted(cases, key=lambda case: (not case.flags, _score(case)))
        return ranked, "flagged cases first, then by Dice or, without labels, by confidence"
    logs = np.log(np.array([case.volumes_ml for case in cases]) + 1e-3)
    distances = np.abs(logs - np.median(logs, axis=0)).max(axis=1, initial=0)
    ranked = [cases[index] for index in np.argsort(-distances, kind="stable")]
    return ranked, "those whose volumes lie farthest from the median first"


def _score(case: CaseSummary) -> float:
    known = (score for score in (case.mean_dice, case.mean_confidence) if not math.isnan(score))
    return next(known, 1.0)

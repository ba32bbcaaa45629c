"""How two ways of measuring agree over a cohort. An undefined figure is NaN."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hqrf.core.arrays import Array

_LIMIT_SD = 1.96


@dataclass(frozen=True)
class Agreement:
    """The agreement of `cases` pairs. Differences are prediction minus reference.

    `bias` and its 95% limits follow Bland and Altman (1986). `icc` is Shrout and Fleiss's ICC(2,1).
    `cv` is the within-subject SD, √(Σd² / 2n), over the mean of all values.
    """

    cases: int
    bias: float = math.nan
    lower_limit: float = math.nan
    upper_limit: float = math.nan
    icc: float = math.nan
    cv: float = math.nan

    @classmethod
    def of(cls, pairs: Sequence[tuple[float, float]]) -> Self:
        """Compute it from pairs of prediction and reference, leaving out those with a NaN."""
        values = np.array(pairs, np.float64).reshape(-1, 2)
        values = values[np.isfinite(values).all(axis=1)]
        if not len(values):
            return cls(0)
        differences, mean = values[:, 0] - values[:, 1], float(values.mean())
        bias = float(differences.mean())
        margin = _LIMIT_SD * float(differences.std(ddof=1)) if len(values) > 1 else math.nan
        cv = math.sqrt(np.mean(differences**2) / 2) / mean if mean > 0 else math.nan
        return cls(len(values), bias, bias - margin, bias + margin, icc(values), cv)


def icc(ratings: Array) -> float:
    """ICC(2,1) of ``ratings[subject, rater]``: two-way, absolute agreement, single measures."""
    n, k = ratings.shape
    if n < 2 or not np.ptp(ratings):
        return math.nan
    subjects, raters = ratings.mean(axis=1), ratings.mean(axis=0)
    residuals = ratings - subjects[:, None] - raters + ratings.mean()
    between_subjects, between_raters = k * subjects.var(ddof=1), n * raters.var(ddof=1)
    error = (residuals**2).sum() / ((n - 1) * (k - 1))
    total = between_subjects + (k - 1) * error + k * (between_raters - error) / n
    return float((between_subjects - error) / total) if total > 0 else math.nan

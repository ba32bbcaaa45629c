"""Score a folder of masks, whoever made them."""

import math
from pathlib import Path

from hqrf.core.errors import ConfigError, InputError
from hqrf.core.notices import with_notices
from hqrf.core.parallel import workers
from hqrf.measuring.metrics import DEFAULT_TOLERANCE_MM
from hqrf.measuring.scoring import SCORE_FILES, Evaluation, evaluate_masks
from hqrf.study.cohort import open_masks


@with_notices
def evaluate(
    folder: str | Path,
    cases: str | Path,
    *,
    split: str | None = None,
    config: str | Path | None = None,
    tolerance_mm: float = DEFAULT_TOLERANCE_MM,
    split_sides: bool = False,
    jobs: int | None = None,
) -> Evaluation:
    """Write ``summary.json``, ``metrics.csv`` and ``agreement.csv`` into the `folder` of masks.

    Cases without labels are skipped. `tolerance_mm` is that of the surface Dice. With
    `split_sides`, each side of a class is scored alone, and is named as in ``psoas_left``.
    """
    if not 0 <= tolerance_mm < math.inf:
        raise ConfigError(f"the tolerance is {tolerance_mm} mm; it must be 0 or more.")
    with workers(jobs):
        outputs = [Path(folder, name) for name in SCORE_FILES]
        masks = open_masks(
            folder, cases, split, config, with_labels=True, outputs=outputs, no_qc=True
        )
        if not any(case.labels for case in masks.cases):
            raise InputError(f"none of these cases has labels in {cases}: nothing to compare with.")
        return evaluate_masks(masks, tolerance_mm, split_sides)

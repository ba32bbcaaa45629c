"""Reading a case's mask for export, without the classes that were rejected."""

from dataclasses import replace

import numpy as np

from hqrf.core.case import Case
from hqrf.core.errors import InputError
from hqrf.study.cohort import Masks
from hqrf.study.mask import Mask


def read_approved(masks: Masks, case: Case, use_labels: bool) -> Mask | None:
    """The mask with its rejected classes cleared; `None` if all are rejected.

    A mask is refused if its scan has changed since, or if its classes seem to be exchanged.
    """
    mask = masks.read_result(case, masks.grid_of(case, with_labels=use_labels), use_labels)
    rejected, names = mask.verdicts.rejected, mask.classes.names
    if len(rejected) == len(names) - 1:
        return None
    for flag in mask.flags:
        if flag.code in ("stale", "classes_exchanged") and flag.name not in rejected:
            raise InputError(f"{mask.path} is not converted. {flag.message}")
    is_rejected = np.isin(mask.labels, [names.index(name) for name in rejected])
    return replace(mask, labels=np.where(is_rejected, 0, mask.labels))

"""Self-training: a first model labels unlabelled scans, which become atlases for a second."""

import hashlib
from dataclasses import replace
from functools import partial

import numpy as np

from hqrf.core.arrays import Labels
from hqrf.core.parallel import each
from hqrf.io.cache import key_of
from hqrf.methods.cascade.settings import CascadeSettings
from hqrf.methods.examples import Example, TrainingSet
from hqrf.methods.method import Fitted

_FEW_SUBJECTS = 5  # with more, a second training gains next to nothing
_CANDIDATES = 16
_KEPT_SHARE = 0.5


def count_unlabelled(n_subjects: int, settings: CascadeSettings) -> int:
    """How many unlabelled scans to use with this number of labelled subjects."""
    if settings.atlases is not None and settings.atlases <= n_subjects:
        return 0
    if settings.unlabelled is not None:
        return settings.unlabelled
    return _CANDIDATES if 1 < n_subjects <= _FEW_SUBJECTS else 0


def label_scans(data: TrainingSet, first: Fitted) -> list[Example]:
    """The better half of the unlabelled scans, with the labels that a model gives them.

    A mask's score is its confidence times its agreement with the prior. A mask that scores below
    every labelled scan's out-of-bag mask is dropped, since its scan may show other anatomy.
    """
    found = list(each(partial(_label, first), data.unlabelled, "unlabelled scans"))
    lowest = 0.0
    if first.out_of_bag:
        products = first.out_of_bag.confidence * np.nan_to_num(first.out_of_bag.agreement, nan=1)
        lowest = float(np.nan_to_num(products).mean(axis=1).min())
    ranked = sorted(found, key=lambda one: -one[0])[: round(_KEPT_SHARE * len(found))]
    return [_with_labels(scan, labels) for score, scan, labels in ranked if score > lowest]


def _label(first: Fitted, scan: Example) -> tuple[float, Example, Labels]:
    """A mask's score, which is 0 if it lacks a class or is flagged, with the scan and the mask."""
    prediction = first.forest.predict(scan.image(), first.refine)
    labels = prediction.probabilities.labels()
    scores = np.multiply(prediction.probabilities.expected_dice(labels), prediction.agreement or 1)
    return float(scores.mean()) if scores.all() and not prediction.flags else 0.0, scan, labels


def _with_labels(scan: Example, labels: Labels) -> Example:
    key = key_of(scan.key, hashlib.sha256(labels.tobytes()).hexdigest())
    scan.cache.get(f"{key}-image", lambda: scan.image().channels)
    scan.cache.get(f"{key}-labels", lambda: labels)
    return replace(scan, key=key, is_model_labelled=True)

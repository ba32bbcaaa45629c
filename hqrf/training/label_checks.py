"""Warnings about training labels that look wrong compared with the other cases'."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, zip_longest
from typing import Self

import numpy as np

from hqrf.core.arrays import Array, Labels
from hqrf.core.classes import Classes, spelling
from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry
from hqrf.core.words import some_of
from hqrf.imaging.regions import class_boxes
from hqrf.imaging.slices import sparse_axis

_SIDES = {"l": "left", "r": "right"}
_PAIR_RATIO = 2.0  # the largest ratio of volumes within a left and right pair
_SIDEWAYS = 0.8  # the least left-right share of the distance between a pair's centres
_OUTLIER_GAP = 0.15  # an outlier's Dice is at least this far under the others'


@dataclass(frozen=True)
class LabelledClasses:
    """Each foreground class's volume in a case's labels, and its centre in RAS mm or NaN."""

    volumes_ml: Array
    centres_mm: Array
    is_sparse: bool
    undrawn: frozenset[int]

    @classmethod
    def of(cls, labels: Labels, grid: Geometry, n_classes: int, undrawn: frozenset[int]) -> Self:
        volumes, centres = np.zeros(n_classes - 1), np.full((n_classes - 1, 3), np.nan)
        for at, box in enumerate(class_boxes(n_classes, labels)):
            if len(voxels := np.argwhere(labels[box] == at + 1)):
                middle = voxels.mean(axis=0) + [side.start for side in box]
                volumes[at] = len(voxels) * grid.voxel_ml
                centres[at] = grid.affine[:3] @ [*middle, 1]
        return cls(volumes, centres, sparse_axis(labels) is not None, undrawn)


def label_warnings(
    labelled: Mapping[str, LabelledClasses], classes: Classes, slices: str | None
) -> Iterator[str]:
    """The warnings that need only the labels. `slices` is the config's ``drawn_slices``.

    Without it, labels with gaps between their slices are ambiguous, and are refused.
    """
    yield from _missing(labelled, classes)
    yield from _exchanged(labelled, classes)
    sparse = [case for case, own in labelled.items() if own.is_sparse]
    if slices is None and sparse:
        raise InputError(
            f"the labels of {some_of(sparse)} seem drawn on some slices only. Complete them with "
            "'hqrf finish', or set 'drawn_slices' in the config: 'spaced' for every n-th slice, "
            "'some', or 'all' if the empty slices are background."
        )
    if slices in ("some", "spaced") and (
        whole := [case for case in labelled if case not in sparse]
    ):
        yield f"the labels of {some_of(whole)} have no undrawn slices, and count as complete."


def outlier_cases(cases: Sequence[str], names: Sequence[str], dice: Array) -> dict[str, str]:
    """A warning for each case with an unusually low out-of-bag `dice` [case, class]."""
    found: dict[str, list[str]] = {}
    for name, scores in zip(names, dice.T, strict=True):
        scored = np.flatnonzero(np.isfinite(scores)).tolist()
        for at in scored if len(scored) > 2 else ():
            others = np.delete(scores, at)
            usual = np.nanmedian(others)
            if scores[at] < usual - max(_OUTLIER_GAP, 5 * np.nanmedian(np.abs(others - usual))):
                words = f"{name} {scores[at]:.2f} against {usual:.2f}"
                found.setdefault(cases[at], []).append(words)
    return {
        case: f"{case} has an unusually low out-of-bag Dice: {some_of(words, 4)}. "
        "Check its labels, and whether its scan is unusual."
        for case, words in found.items()
    }


def _missing(labelled: Mapping[str, LabelledClasses], classes: Classes) -> Iterator[str]:
    """Warn of absent classes, which were probably forgotten or added to the study later."""
    filled = {case: own for case, own in labelled.items() if own.volumes_ml.any()}
    if empty := [case for case in labelled if case not in filled]:
        yield f"the labels of {some_of(empty)} are empty, so those scans are learned as background."
    rare = []
    for index, (value, name) in enumerate(classes.foreground.items(), start=1):
        meant = [case for case, own in filled.items() if index not in own.undrawn]
        lacking = [case for case in meant if not filled[case].volumes_ml[index - 1]]
        if 0 < len(lacking) <= len(meant) / 2:
            yield (
                f"most training cases have the label value {value}, but not {some_of(lacking)}. If "
                f"{name} was not drawn there, list what was in the manifest's column 'labelled'."
            )
        elif 0 < len(lacking) < len(meant):
            rare.append(f"{name} ({len(meant) - len(lacking)} of {len(meant)})")
    if rare:
        yield (
            f"few training cases have {some_of(rare)}, so in the others it is learned as "
            "background. If it was not drawn there, list what was in the manifest's column "
            "'labelled'."
        )


def _exchanged(labelled: Mapping[str, LabelledClasses], classes: Classes) -> Iterator[str]:
    """Find pairs whose sides contradict their names, or else the clear majority of the cases."""
    cases, names = np.array(list(labelled)), [spelling(name) for name in classes.names[1:]]
    centres = np.array([own.centres_mm for own in labelled.values()])
    volumes = np.array([own.volumes_ml for own in labelled.values()])
    for one, other in combinations(range(len(names)), 2):
        both = (volumes[:, one] > 0) & (volumes[:, other] > 0)
        if not both.any():
            continue
        steps = centres[both, one] - centres[both, other]
        rightwards = steps[:, 0] / np.maximum(np.linalg.norm(steps, axis=1), 1e-6)
        expected, reason = _named_side(names[one], names[other]), "their names say"
        if not expected:
            ratio = np.median(volumes[both, one] / volumes[both, other])
            is_pair = 1 / _PAIR_RATIO < ratio < _PAIR_RATIO and np.abs(rightwards).min() > _SIDEWAYS
            expected, reason = np.sign(np.sign(rightwards).sum()) * is_pair, "the others have it"
        if odd := cases[both][expected * rightwards < -0.5].tolist():
            yield (
                f"{classes.names[one + 1]} and {classes.names[other + 1]} look exchanged in "
                f"{some_of(odd)}: they do not lie left and right as {reason}. Check their values."
            )


def _named_side(one: str, other: str) -> int:
    """1 if the names say that `one` is the right of a pair, −1 if the left, and else 0."""
    words = [[_SIDES.get(word, word) for word in name.split()] for name in (one, other)]
    differing = [pair for pair in zip_longest(*words) if pair[0] != pair[1]]
    if re.search("ventric|atri", one):  # the heart's chambers lie at any angle
        return 0
    return (differing == [("right", "left")]) - (differing == [("left", "right")])

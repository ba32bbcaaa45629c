"""What of a case's labels was drawn: which classes, and which slices."""

import difflib
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from hqrf.core.arrays import Labels
from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.errors import DataError
from hqrf.core.words import suggestion
from hqrf.imaging.slices import ignore_empty_slices
from hqrf.io.images.formats import structure_files
from hqrf.pipeline.labels import Legend

logger = logging.getLogger(__name__)

_ANSWERS = {"0", "1", "yes", "no", "y", "n", "true", "false", "x"}


@dataclass(frozen=True)
class Drawing:
    """`undrawn` holds, by case, the indices of the classes that its labels say nothing about."""

    undrawn: Mapping[str, frozenset[int]] = field(default_factory=dict)
    slices: str = "all"

    @classmethod
    def of(cls, cases: Sequence[Case], classes: Classes, slices: str = "all") -> Self:
        cases = [case for case in cases if case.labels]
        is_meant, undrawn = lists_classes(cases, classes), {}
        for case in cases:
            lacking = _lacking_files(case, classes)
            if is_meant and case.labelled:
                lacking |= set(range(1, len(classes.names))) - _listed(case, classes)
            if lacking:
                undrawn[case.name] = lacking
        return cls(undrawn, slices)

    def lacks(self, case: Case) -> frozenset[int]:
        return self.undrawn.get(case.name, frozenset())

    def apply(self, case: Case, labels: Labels) -> Labels:
        """In place: mark the undrawn slices, and clear any trace of an undrawn class."""
        if self.slices != "all":
            ignore_empty_slices(labels, are_spaced=self.slices == "spaced")
        if lacking := self.lacks(case):
            labels[np.isin(labels, list(lacking))] = 0
        return labels


def listing(indices: frozenset[int], classes: Classes) -> str:
    """A cell of the column ``labelled``. A name that would be cut apart goes by its value."""
    pairs = ((classes.names[index], classes.values[index]) for index in sorted(indices))
    return "; ".join(str(value) if re.search("[;|]", name) else name for name, value in pairs)


def lists_classes(cases: Sequence[Case], classes: Classes) -> bool:
    """A manifest may have a column of this name for a purpose of its own, such as yes and no."""
    cells = [case.labelled.casefold() for case in cases]
    words = {word for case in cases for word in _words(case.labelled, classes)}
    is_answer = set(cells) <= _ANSWERS | {""} and ("0" in cells or set(cells) == {"1"})
    is_meant = not is_answer and any(
        classes.named(word) or difflib.get_close_matches(word, classes.names[1:], 1, 0.8)
        for word in words
    )
    if words and not is_meant:
        logger.warning(
            "The column 'labelled' is taken for a note of yours: all classes count as drawn. To "
            "say which were, list their names."
        )
    return is_meant


def _listed(case: Case, classes: Classes) -> set[int]:
    words = _words(case.labelled, classes)
    if [word.casefold() for word in words] == ["all"] and not classes.named("all"):
        return set(range(len(classes.names)))
    for word in (word for word in words if not classes.named(word)):
        raise DataError(
            f"case {case.name}: 'labelled' lists '{word}', which is no class. "
            f"{suggestion(word, classes.names[1:])}"
        )
    return {classes.named(word) or 0 for word in words}


def _words(cell: str, classes: Classes) -> list[str]:
    """Cut at semicolons, then at commas, then at spaces, but never within a class's name."""
    words = [cell.strip()]
    for gap in ("[;|]", "[,+]", r"\s"):
        cut = ([word] if classes.named(word) else re.split(gap, word) for word in words)
        words = [word.strip() for parts in cut for word in parts if word.strip()]
    return words


def _lacking_files(case: Case, classes: Classes) -> frozenset[int]:
    assert case.labels
    try:
        names = dict(enumerate(structure_files(case.labels), start=1))
        return Legend(case.labels, (), names, is_by_name=bool(names)).lacking(classes)
    except DataError:  # reported when its labels are read
        return frozenset()

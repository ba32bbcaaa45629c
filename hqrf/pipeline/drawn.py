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
from hqrf.core.classes import Classes, default_name
from hqrf.core.errors import DataError
from hqrf.core.words import some_of, suggestion
from hqrf.imaging.slices import ignore_empty_slices
from hqrf.io.cohorts.manifest import LABELLED_COLUMN, is_blank
from hqrf.io.images.formats import structure_files
from hqrf.io.results.adoptions import ADOPTIONS_FILE, read_adoptions
from hqrf.pipeline.labels import Legend

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Drawing:
    """`undrawn` holds, by case, the indices of the classes that its labels say nothing about."""

    undrawn: Mapping[str, frozenset[int]] = field(default_factory=dict)
    slices: str = "all"

    @classmethod
    def of(cls, cases: Sequence[Case], classes: Classes, slices: str = "all") -> Self:
        cases = [case for case in cases if case.labels]
        is_meant, undrawn = not holds_notes(cases, classes), {}
        if not is_meant:
            logger.warning(
                "The column 'labelled' names no class, so it is taken for a note of yours, and all "
                "classes count as drawn. To say which were, list them from: %s.",
                some_of(classes.names[1:]),
            )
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
        """In place: clear any trace of an undrawn class, and mark the undrawn slices."""
        if lacking := self.lacks(case):
            labels[np.isin(labels, list(lacking))] = 0
        if self.slices != "all":
            ignore_empty_slices(labels, are_spaced=self.slices == "spaced")
        return labels


def listing(indices: frozenset[int], classes: Classes) -> str:
    """A cell of the column ``labelled``. A name that could be misread goes by its value."""
    pairs = ((classes.names[index], classes.values[index]) for index in sorted(indices))
    return "; ".join(
        default_name(value) if re.search(r"[;|]|^\d+$", name) else name for name, value in pairs
    )


def holds_notes(cases: Sequence[Case], classes: Classes) -> bool:
    """A manifest may have a column ``labelled`` for a purpose of its own, such as yes and no."""
    words = {word for case in cases for word in _words(case.labelled, classes)}
    return any(not is_blank(case.extra.get(LABELLED_COLUMN, "")) for case in cases) and not any(
        word.casefold() == "all"
        or classes.named(word)
        or difflib.get_close_matches(word, classes.names[1:], 1, 0.8)
        for word in words
    )


def check_adopted(cases: Sequence[Case], classes: Classes) -> None:
    """Refuse labels that were adopted when their values meant other classes."""
    for case, adoption in read_adoptions(cases).items():
        for value, name in adoption.misread_as(classes).items():
            raise DataError(
                f"case {case}: its labels were adopted with {name} as the value {value}, which "
                "now means something else. Run 'hqrf adopt' again with --config, or state the "
                f"earlier values under 'classes'. If the names were wrong, remove {ADOPTIONS_FILE}."
            )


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
    for gap in ("[;|]", "[,+]"):
        cut = ([word] if classes.named(word) else re.split(gap, word) for word in words)
        words = [word.strip() for parts in cut for word in parts if word.strip()]
    is_list = (not classes.named(word) and any(map(classes.named, word.split())) for word in words)
    cut = (word.split() if apart else [word] for word, apart in zip(words, is_list, strict=True))
    return [word for parts in cut for word in parts]


def _lacking_files(case: Case, classes: Classes) -> frozenset[int]:
    assert case.labels
    try:
        names = dict(enumerate(structure_files(case.labels), start=1))
        return Legend(case.labels, (), names, is_by_name=bool(names)).classes_without_file(classes)
    except DataError:  # reported when its labels are read
        return frozenset()

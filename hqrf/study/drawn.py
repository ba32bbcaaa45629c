"""Partial labels: which classes and which slices of a case were drawn."""

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from hqrf.core.arrays import Labels
from hqrf.core.case import Case
from hqrf.core.classes import Classes, default_name
from hqrf.core.errors import InputError
from hqrf.core.notices import warn
from hqrf.core.words import is_blank, some_of, suggestion
from hqrf.imaging.slices import ignore_empty_slices
from hqrf.study.adopted import misnumbered, read_adoptions
from hqrf.study.cohorts.manifest import LABELLED_COLUMN
from hqrf.study.labels import Legend


@dataclass(frozen=True)
class Drawing:
    """The indices of each case's `undrawn` classes, and the config's ``drawn_slices``."""

    undrawn: Mapping[str, frozenset[int]] = field(default_factory=dict)
    slices: str | None = None

    @classmethod
    def of(cls, cases: Sequence[Case], classes: Classes, slices: str | None = None) -> Self:
        cases = [case for case in cases if case.labels]
        has_notes, undrawn = labelled_holds_notes(cases, classes), {}
        if has_notes:
            warn(
                "The column 'labelled' names no class, so it is taken for a note of yours, and "
                "all classes count as drawn. To say which were, list them from: "
                f"{some_of(classes.names[1:])}."
            )
        for case in cases:
            lacking = _classes_without_file(case, classes)
            if case.labelled and not has_notes:
                lacking |= classes.foreground_indices - _listed_classes(case, classes)
            if lacking:
                undrawn[case.name] = lacking
        return cls(undrawn, slices)

    def lacks(self, case: Case) -> frozenset[int]:
        """The indices of the classes that were not drawn in a case."""
        return self.undrawn.get(case.name, frozenset())

    def apply(self, case: Case, labels: Labels) -> Labels:
        """Clear the undrawn classes and set the undrawn slices to `IGNORE`, in place."""
        if lacking := self.lacks(case):
            labels[np.isin(labels, list(lacking))] = 0
        if self.slices in ("some", "spaced"):
            ignore_empty_slices(labels, are_spaced=self.slices == "spaced")
        return labels


def labelled_cell(indices: frozenset[int], classes: Classes) -> str:
    """The cell for the column ``labelled``. An ambiguous name is written as its label value."""
    if indices == classes.foreground_indices:
        return ""
    pairs = ((classes.names[index], classes.values[index]) for index in sorted(indices))
    return "; ".join(
        default_name(value) if re.search(r"[;|]|^\d+$", name) else name for name, value in pairs
    )


def labelled_holds_notes(cases: Sequence[Case], classes: Classes) -> bool:
    """Whether the column ``labelled`` holds something other than classes, such as yes and no."""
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
        for value, name in misnumbered(adoption, classes).items():
            raise InputError(
                f"case {case}: its labels were adopted with {name} as the value {value}, which "
                "now means something else. Run 'hqrf adopt' again with --config, or state the "
                "earlier values under 'classes'. If the names were wrong, copy the file out of "
                "the folder 'adopted', and name that copy in the manifest."
            )


def _listed_classes(case: Case, classes: Classes) -> frozenset[int]:
    words = _words(case.labelled, classes)
    if [word.casefold() for word in words] == ["all"] and not classes.named("all"):
        return classes.foreground_indices
    if unknown := next((word for word in words if not classes.named(word)), None):
        raise InputError(
            f"case {case.name}: 'labelled' lists '{unknown}', which is no class. "
            f"{suggestion(unknown, classes.names[1:])}"
        )
    return frozenset(filter(None, map(classes.named, words)))


def _words(cell: str, classes: Classes) -> list[str]:
    """Split at semicolons, then at commas, then at spaces, but never within a class's name."""
    phrases = [cell.strip()]
    for separator in ("[;|]", "[,+]"):
        parts = ([one] if classes.named(one) else re.split(separator, one) for one in phrases)
        phrases = [phrase.strip() for part in parts for phrase in part if phrase.strip()]
    words = []
    for phrase in phrases:
        is_list = not classes.named(phrase) and any(map(classes.named, phrase.split()))
        words += phrase.split() if is_list else [phrase]
    return words


def _classes_without_file(case: Case, classes: Classes) -> frozenset[int]:
    assert case.labels
    try:
        return Legend.read(case.labels, with_values=False).classes_without_file(classes)
    except InputError:  # reported when its labels are read
        return frozenset()

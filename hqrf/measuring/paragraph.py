"""A paragraph for the methods section of a paper, which describes how a table was made."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from statistics import median
from typing import Any

from hqrf.core.version import __version__
from hqrf.core.words import counted, listed
from hqrf.measuring.measurer import Row
from hqrf.study.verdicts import ACCEPT, EDIT, REJECT

_SOURCES = {
    "model": "as the model made them",
    "edited": "corrected by hand",
    "finished": "completed by hqrf from what a person drew",
    "labels": "the cases' own labels",
    "other": "made outside hqrf",
}
_FRACTIONS = {
    "fat_fraction_core": "the mean of its inner voxels, which limits partial volume",
    "fat_fraction_mean": "the mean of its voxels",
    "fat_fraction_median": "the median of its voxels",
    "fat_fraction_pooled": "the ratio of the summed signals",
}


def table_paragraph(
    rows: Sequence[Row], columns: Collection[str], options: Mapping[str, Any], n_failed: int
) -> str:
    """Write the paragraph from a table's `rows` and `columns`, and the `options` of `measure`."""
    n_scans = len({row.case for row in rows})
    sentences = [f"Structures were measured with hqrf {__version__} in {counted(n_scans, 'scan')}."]
    if n_failed:
        sentences.append(f"{counted(n_failed, 'further scan')} could not be measured.")
    review = ["No verdicts were applied."] if options["no_qc"] else _review(rows)
    return " ".join([*sentences, *_masks(rows), *review, *_fat(columns, options)])


def _masks(rows: Sequence[Row]) -> Iterator[str]:
    sources = Counter({row.case: row.source for row in rows}.values())
    kinds = (f"{words} ({sources[key]})" for key, words in _SOURCES.items() if sources[key])
    yield f"The masks were {listed(kinds)}."
    finished = [row for row in rows if row.source == "finished" and row.verdict != REJECT]
    if slices := {(row.case, row.name): row.n_drawn for row in finished if row.n_drawn}:
        yield f"The median number of drawn slices per structure was {median(slices.values()):g}."
    errors = {(row.case, row.name): row.likely_volume_error for row in finished}
    if stated := [error for error in errors.values() if error is not None]:
        yield (
            f"For {counted(len(stated), 'completed structure')}, the drawn slices gave an "
            f"estimate of the error of volume, with a median of {median(stated):.1%}."
        )


def _review(rows: Sequence[Row]) -> Iterator[str]:
    """Describe the review. A structure is one class of one scan, however many rows it has."""
    by_case: dict[str | None, dict[str, str | None]] = {}
    for row in rows:
        by_case.setdefault(row.case, {})[row.name] = row.verdict
    reviewed = [list(own.values()) for own in by_case.values() if any(own.values())]
    if not reviewed:
        yield "No review of the masks was recorded."
        return
    n_accepted = sum(set(own) == {ACCEPT} for own in reviewed)
    yield (
        f"A review was recorded for {len(reviewed)} of {counted(len(by_case), 'scan')}, and "
        f"{n_accepted} of those {'was' if n_accepted == 1 else 'were'} accepted whole."
    )
    partly = [own.count(REJECT) for own in reviewed if REJECT in own and set(own) != {REJECT}]
    n_whole = sum(set(own) == {REJECT} for own in reviewed)
    excluded = [counted(n_whole, "whole scan")] if n_whole else []
    if partly:
        excluded.append(f"{counted(sum(partly), 'structure')} in {counted(len(partly), 'scan')}")
    yield f"The review excluded {listed(excluded) or 'nothing'}."
    if n_marked := sum(own.count(EDIT) for own in reviewed):
        yield f"The measurements include {counted(n_marked, 'structure')} marked for editing."


def _fat(columns: Collection[str], options: Mapping[str, Any]) -> Iterator[str]:
    """Describe the table's first fat fraction, which ``--columns`` can choose."""
    column = next((name for name in _FRACTIONS if name in columns), None)
    if column is None:
        return
    if options["fat_fraction_map"]:
        yield "Fat fractions were read from the scanner's own maps."
    else:
        yield "The signal fat fraction F/(F+W) was computed from the fat and water images."
    is_eroded = options["erode_mm"] and column != "fat_fraction_core"
    erosion = f", after an erosion of {options['erode_mm']:g} mm" if is_eroded else ""
    yield f"A structure's fat fraction ({column}) is {_FRACTIONS[column]}{erosion}."

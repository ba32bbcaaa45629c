"""``qc.csv``: what a reviewer said of cases and of their structures."""

from dataclasses import dataclass
from pathlib import Path

from hqrf.core.errors import DataError
from hqrf.core.words import comparable, suggestion
from hqrf.io.cohorts.sheet import Kind, read_sheet
from hqrf.io.images.formats import image_files
from hqrf.io.text import unreadable

ACCEPT, EDIT, REJECT = VERDICTS = ("accept", "edit", "reject")
_PAST_TENSES = {"accepted": ACCEPT, "edited": EDIT, "rejected": REJECT}


@dataclass(frozen=True)
class Verdict:
    """A row, which may hold a note alone. `name` is a class's, or empty for the whole case."""

    case: str
    name: str
    verdict: str
    note: str


def read_verdicts(path: Path) -> dict[int, Verdict]:
    """The rows that hold a verdict or a note, by line number."""
    example = "A file of verdicts has the headings: case,name,verdict,note"
    sheet = read_sheet(
        path, Kind(example, lambda cell: comparable(cell) in {*VERDICTS, *_PAST_TENSES})
    )
    if "verdict" not in sheet.columns:
        raise DataError(f"{path} has no column 'verdict'; it has {', '.join(sheet.columns)}.")
    # Under another heading, one structure's verdict would be read as the whole case's.
    other = [column for column in sheet.columns if column not in ("case", "verdict", "note")]
    if other and "name" not in other:
        raise DataError(
            f"{path} has no column 'name' for the class. Rename '{other[0]}' if that is it, or add "
            "an empty one."
        )
    found = {}
    for line, row in sheet.rows.items():
        word = _PAST_TENSES.get(comparable(row["verdict"]), comparable(row["verdict"]))
        if word and word not in VERDICTS:
            raise DataError(
                f"{path}, line {line}: there is no verdict '{word}'. {suggestion(word, VERDICTS)}"
            )
        if word and not row["case"]:
            raise DataError(f"{path}, line {line} has a verdict but no case. Fill that in.")
        if word or row.get("note"):
            found[line] = Verdict(row["case"], row.get("name", ""), word, row.get("note", ""))
    return found


def saved_at(path: Path) -> float:
    """When a file, or any part of an image, was last written."""
    try:
        return max(file.stat().st_mtime for file in image_files(path))
    except OSError as error:
        raise unreadable(path, error) from None

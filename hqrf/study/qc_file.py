"""``qc.csv``: what a reviewer said of cases and of their structures."""

import re
from dataclasses import dataclass
from pathlib import Path

from hqrf.core.errors import InputError
from hqrf.core.words import comparable, suggestion
from hqrf.io.images.formats import image_files
from hqrf.io.text import unreadable
from hqrf.study.cohorts.sheet import Kind, read_sheet

ACCEPT, EDIT, REJECT = VERDICTS = ("accept", "edit", "reject")
_PAST_TENSES = {"accepted": ACCEPT, "edited": EDIT, "rejected": REJECT}

EARLIER_MASK = "earlier"
"""In place of a digest: the verdict is on some mask before the present one."""
_DIGEST = re.compile(rf"v[0-9a-f]+|[0-9a-f]{{16}}|{EARLIER_MASK}")


@dataclass(frozen=True)
class Verdict:
    """A row, which may hold a note alone. `name` is a class's, or empty for the whole case.

    `mask` is the digest of the mask or structure that was judged; empty if the row does not say.
    """

    case: str
    name: str
    verdict: str
    note: str
    mask: str = ""
    is_by_date: bool = False
    """Whether the row had no digest, and was given one by comparing the files' dates."""


def read_verdicts(path: Path) -> dict[int, Verdict]:
    """The rows that hold a verdict or a note, by line number."""
    example = "A file of verdicts has the headings: case,name,verdict,note"
    sheet = read_sheet(
        path, Kind(example, lambda cell: comparable(cell) in {*VERDICTS, *_PAST_TENSES})
    )
    if "verdict" not in sheet.columns:
        raise InputError(f"{path} has no column 'verdict'; it has {', '.join(sheet.columns)}.")
    # Under another heading, one structure's verdict would be read as the whole case's.
    other = [
        column for column in sheet.columns if column not in ("case", "verdict", "note", "mask")
    ]
    if other and "name" not in other:
        raise InputError(
            f"{path} has no column 'name' for the class. Rename '{other[0]}' if that is it, or add "
            "an empty one."
        )
    found = {}
    for line, row in sheet.rows.items():
        word = _PAST_TENSES.get(comparable(row["verdict"]), comparable(row["verdict"]))
        if word and word not in VERDICTS:
            raise InputError(
                f"{path}, line {line}: there is no verdict '{word}'. {suggestion(word, VERDICTS)}"
            )
        if word and not row["case"]:
            raise InputError(f"{path}, line {line} has a verdict but no case. Fill that in.")
        if word or row.get("note"):
            name, note, digest = (row.get(column, "") for column in ("name", "note", "mask"))
            # A column of this name may be the user's own, from before hqrf wrote one.
            digest = match[0] if (match := _DIGEST.fullmatch(comparable(digest))) else ""
            found[line] = Verdict(row["case"], name, word, note, digest)
    return found


def saved_at(path: Path) -> float:
    """When a file, or any part of an image, was last written."""
    try:
        return max(file.stat().st_mtime for file in image_files(path))
    except OSError as error:
        raise unreadable(path, error) from None

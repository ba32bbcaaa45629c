"""A table with a column ``case``, as people and spreadsheets save it."""

import csv
import io
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from hqrf.core.errors import InputError
from hqrf.core.limits import MAX_COLUMNS, MAX_TABLE_BYTES
from hqrf.core.notices import warn
from hqrf.core.words import comparable, tidy
from hqrf.io.images.formats import looks_like_path
from hqrf.io.tables import unescape
from hqrf.io.text import read_text

Rows = dict[int, dict[str, str]]
"""Cells by line number, then by column."""

_SYNONYMS = {"label": "labels", "splits": "split", "subjects": "subject", "cases": "case"}
_SYNONYMS["labeled"] = "labelled"
_TITLE_ROWS = 50
_END = "\ue000"  # added as a last line; it ends up inside a cell if a quote is left open


@dataclass(frozen=True)
class Sheet:
    """A table as read. `header` has a name, which may be empty, for each cell of `header_line`."""

    header: list[str]
    spellings: dict[str, str]
    """Each heading as it was typed."""
    header_line: int
    separator: str
    rows: Rows

    @property
    def columns(self) -> list[str]:
        return [column for column in self.header if column]


@dataclass(frozen=True)
class Kind:
    """What differs between the kinds of table, such as a manifest and a file of verdicts."""

    example: str = "A manifest is a CSV file with headings such as: case,fat,water,labels"
    """What to tell a user who gave another kind of file."""
    marks_a_row: Callable[[str], bool] = looks_like_path
    """Whether a text is typical of a row's cell, and unlikely within a note."""


_MANIFEST = Kind()


def read_sheet(path: Path, kind: Kind = _MANIFEST) -> Sheet:
    return parse_sheet(read_text(path, MAX_TABLE_BYTES), path, kind)


def parse_sheet(text: str, path: Path, kind: Kind = _MANIFEST) -> Sheet:
    sheet, records = _find_header(text, path, kind)
    header, rows = sheet.header, sheet.rows
    columns = sheet.columns
    if len(columns) > MAX_COLUMNS:
        raise InputError(f"{path} has {len(columns):,} columns; the limit is {MAX_COLUMNS:,}.")
    if repeated := [column for column, count in Counter(columns).items() if count > 1]:
        raise InputError(f"{path} has two columns named '{repeated[0]}'.")
    for line, cells in records:
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells under {len(header)} headings. "
                "Put quotes around a cell that holds the separator."
            )
        is_comment = bool(cells) and cells[0].startswith(("#", "```")) and not any(cells[1:])
        names = _headings(cells)  # concatenated tables repeat them, maybe without the last ones
        is_heading = "case" in names and names == header[: len(names)]
        if any(cells) and not is_comment and not is_heading:
            rows[line] = dict(itertools.zip_longest(header, cells[: len(header)], fillvalue=""))
    return sheet


def _find_header(
    text: str, path: Path, kind: Kind
) -> tuple[Sheet, Iterator[tuple[int, list[str]]]]:
    """The headings and the records below them. The separator is found by looking for `case`."""
    for least_columns, separator in itertools.product((2, 1), ",;\t|"):
        records = _records(text, separator, path)
        for line, cells in itertools.islice(records, _TITLE_ROWS):
            header = _headings(cells)
            if "case" in header and sum(map(bool, header)) >= least_columns:
                sheet = Sheet(header, dict(zip(header, cells, strict=True)), line, separator, {})
                return sheet, _refuse_open_quotes(records, separator, len(header), path, kind)
    first = tidy(text).partition("\n")[0][:80]
    raise InputError(f"{path} has no column 'case'; it starts with {first!r}. {kind.example}")


def _records(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """The cells of each record, with the number of its first line."""
    reader = csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells != [_END]:
                yield line, [unescape(tidy(cell)) for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        hint = " Is a quote left open?" if reader.line_num > line else ""
        raise InputError(f"{path}, line {line} is not valid CSV: {error}.{hint}") from None


def _refuse_open_quotes(
    records: Iterator[tuple[int, list[str]]], separator: str, n_columns: int, path: Path, kind: Kind
) -> Iterator[tuple[int, list[str]]]:
    """Refuse a cell that runs to the end of the file, or over what looks like further rows."""
    for line, cells in records:
        for later in (part for cell in cells for part in cell.split("\n")[1:]):
            parts = later.split(separator)
            is_row = any(kind.marks_a_row(tidy(part)) for part in parts[1:])
            if later == _END or (is_row and len(parts) >= min(n_columns, 3)):
                raise InputError(
                    f'{path}, line {line}: a quote (") is left open, and swallows the rows below. '
                    "Close it or remove it."
                )
            if len(parts) >= max(n_columns - 1, 2):
                warn(f"{path}, line {line}: a quoted cell runs on over '{later:.40s}'.")
        yield line, cells


def _headings(cells: list[str]) -> list[str]:
    names = [comparable(cell) for cell in cells]
    given = set(names)
    return [name if _SYNONYMS.get(name) in given else _SYNONYMS.get(name, name) for name in names]

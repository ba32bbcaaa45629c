"""CSV manifests: a row per case, and a column of paths per channel."""

import csv
import io
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

from hqrf.core.case import NO_FILE, SPLITS, Case, DataSet, name_fault
from hqrf.core.channels import fat_water, find_channel
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.limits import MAX_TABLE_BYTES
from hqrf.core.words import comparable, suggestion, tidy
from hqrf.io.images.formats import image_suffix, is_folder
from hqrf.io.tables import unescape, write_csv
from hqrf.io.text import locate, path_text, read_text

RESERVED_COLUMNS = ("case", "labels", "split", "subject")
ALL_CHANNELS_COLUMN = "image"

_Rows = dict[int, dict[str, str]]  # by line number, then by column
_SYNONYMS = {"label": "labels", "splits": "split", "subjects": "subject", "cases": "case"}
_SPLIT_SYNONYMS = {"training": "train", "validation": "val", "valid": "val", "testing": "test"}
_NOTHING = ("", "na", "n/a", "#n/a", "nan", "none", "null", "-")
_TITLE_ROWS = 50
_LISTED_FAULTS = 50


def read_manifest(path: Path, channels: Sequence[str] | None) -> DataSet:
    """The cases of a manifest. See `read_cases` for `channels`."""
    columns, rows = _read_table(path)
    others = [column for column in columns if column not in RESERVED_COLUMNS]
    if channels is None:
        channels = _own_channels(others, rows, path)
    sources = _channel_columns(channels, others, path)
    cases = {
        line: Case(
            name=row["case"],
            images=tuple(_path(row[column], path) or NO_FILE for column in sources),
            channels=tuple(channels),
            labels=_path(row.get("labels", ""), path),
            split=_split(row.get("split", "")),
            subject=_given(row.get("subject", "")),
            extra={column: row[column] for column in others if column not in sources},
        )
        for line, row in rows.items()
    }
    if faults := list(itertools.islice(_faults(cases), _LISTED_FAULTS)):
        raise DataError("\n".join(f"{path}, {fault}" for fault in faults))
    return DataSet(path, tuple(cases.values()), tuple(channels))


def write_manifest(path: Path, cases: Sequence[Case], channels: Sequence[str]) -> None:
    """Write cases that have one file per channel, with paths relative to the manifest."""

    def row(case: Case) -> list[str | None]:
        files = (None if file == NO_FILE else file for file in (*case.images, case.labels))
        paths = (path_text(file, path.parent) if file else None for file in files)
        return [case.name, *paths, case.split]

    write_csv(path, ["case", *channels, "labels", "split"], map(row, cases))


def _read_table(path: Path) -> tuple[list[str], _Rows]:
    header, records = _find_header(read_text(path, MAX_TABLE_BYTES), path)
    columns = [column for column in header if column]
    if repeated := [column for column in columns if columns.count(column) > 1]:
        raise DataError(f"{path} has two columns named '{repeated[0]}'.")
    rows = {}
    for line, cells in records:
        if any(cells[len(header) :]):
            raise DataError(
                f"{path}, line {line} has {len(cells)} cells under {len(header)} headings. "
                "Put quotes around a cell that holds the separator."
            )
        remark = bool(cells) and cells[0].startswith("#") and not any(cells[1:])
        if any(cells) and not remark and _headings(cells) != header:
            rows[line] = dict(itertools.zip_longest(header, cells[: len(header)], fillvalue=""))
    if not rows:
        raise DataError(f"{path} lists no cases.")
    return columns, rows


def _find_header(text: str, path: Path) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The headings and the records below them. The separator is the one that sets `case` apart."""
    for least_columns, separator in itertools.product((2, 1), ",;\t|"):
        records = _records(text, separator, path)
        for _, cells in itertools.islice(records, _TITLE_ROWS):
            header = _headings(cells)
            if "case" in header and sum(map(bool, header)) >= least_columns:
                return header, records
    first = tidy(text).partition("\n")[0][:80]
    raise DataError(
        f"{path} has no column 'case'; it starts with {first!r}. A manifest is a CSV file with "
        "headings such as: case,fat,water,labels"
    )


def _records(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [unescape(tidy(cell)) for cell in cells]
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num} is not valid CSV: {error}.") from None


def _headings(cells: list[str]) -> list[str]:
    names = [comparable(cell) for cell in cells]
    return [name if _SYNONYMS.get(name) in names else _SYNONYMS.get(name, name) for name in names]


def _own_channels(columns: list[str], rows: _Rows, path: Path) -> list[str]:
    def is_image(cell: str) -> bool:
        return bool(_given(cell) and (image_suffix(cell) or is_folder(locate(cell, path.parent))))

    if "fat" in columns and "water" in columns:
        return ["fat", "water"]
    images = [name for name in columns if any(is_image(row[name]) for row in rows.values())]
    pair = fat_water(images)
    return [images[index] for index in pair] if pair else images


def _channel_columns(channels: Sequence[str], columns: list[str], path: Path) -> list[str]:
    found = [find_channel(channel, columns) for channel in channels]
    if None not in found:
        return [columns[index] for index in found if index is not None]
    if ALL_CHANNELS_COLUMN in columns and set(found) == {None}:
        return [ALL_CHANNELS_COLUMN]
    raise ConfigError(
        f"{path} has no column for the channel '{channels[found.index(None)]}'. The channels "
        f"needed are {', '.join(channels)}; the columns found are {', '.join(columns) or 'none'}."
    )


def _given(cell: str) -> str:
    return "" if cell.casefold() in _NOTHING else cell


def _path(cell: str, manifest: Path) -> Path | None:
    return locate(cell, manifest.parent) if _given(cell) else None


def _split(cell: str) -> str | None:
    return _SPLIT_SYNONYMS.get(comparable(cell), comparable(_given(cell))) or None


def _faults(cases: dict[int, Case]) -> Iterator[str]:
    """All that is wrong with the rows, so that one edit can mend it."""
    first_lines: dict[str, int] = {}
    tested = {case.subject: line for line, case in cases.items() if case.split == "test"}
    for line, case in cases.items():
        # Names that differ only in capitals would share one output file on Windows and macOS.
        first = first_lines.setdefault(comparable(case.name), line)
        if fault := name_fault(case.name):
            yield f"line {line}: the case name {case.name!r} {fault}."
        elif first != line:
            yield f"lines {first} and {line}: the case {case.name} is repeated."
        elif case.split and case.split not in SPLITS:
            yield f"line {line}: there is no split {case.split!r}. {suggestion(case.split, SPLITS)}"
        elif case.subject in tested and case.split != "test" and (case.split or case.labels):
            yield (
                f"lines {line} and {tested[case.subject]}: the subject {case.subject} is in both "
                f"{case.split or 'train'} and test. Keep a subject's scans on one side."
            )

"""CSV manifests: a row per case, and a column of paths per channel."""

import difflib
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from hqrf.core.case import NO_FILE, SPLITS, Case, DataSet, case_name_problem
from hqrf.core.channels import fat_water, find_channels
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.flags import Flag, kind_of
from hqrf.core.notices import warn
from hqrf.core.words import comparable, is_blank, suggestion
from hqrf.io.guards import replace_text
from hqrf.io.images.formats import (
    image_suffix,
    is_dicom_folder,
    is_folder,
    looks_like_path,
    visible_entries,
)
from hqrf.io.tables import csv_text
from hqrf.io.text import locate, path_text
from hqrf.study.cohorts.sheet import Rows, Sheet, read_sheet

RESERVED_COLUMNS = ("case", "labels", "split", "subject")
ALL_CHANNELS_COLUMN = "image"
IMPORT_FLAGS_COLUMN = "import_flags"
LABELLED_COLUMN = "labelled"
MANIFEST_FILE = "cases.csv"

_ORDER_COLUMN = "channels"
_VOLUME_NAME = re.compile(r"[^\s,;|/+]+")
_NOT_COVARIATES = (_ORDER_COLUMN, LABELLED_COLUMN, IMPORT_FLAGS_COLUMN)
_SUMMARY = re.compile(
    r"(grand |sub)?(total|sum|mean|average|median|count|sd|n)s?\W*", re.IGNORECASE
)
_SPLIT_SYNONYMS = {"training": "train", "validation": "val", "valid": "val", "testing": "test"}
_YES_OR_NO = {"0", "1", "yes", "no", "y", "n", "true", "false", "x"}
_MAX_LISTED_ERRORS = 50


def read_manifest(path: Path, channels: Sequence[str] | None) -> DataSet:
    """The cases of a manifest. See `read_cases` for `channels`."""
    sheet = read_sheet(path)
    columns, rows = sheet.columns, sheet.rows
    warnings = [*_heading_warnings(columns, rows), *_row_warnings(rows)]
    rows = {line: row for line, row in rows.items() if not _is_summary(row)}
    if not rows:
        raise InputError(f"{path} lists no cases.")
    others = [column for column in columns if column not in RESERVED_COLUMNS]
    if channels is None:
        channels = _default_channels(others, rows, path)
    sources = _channel_columns(channels, others, path)
    labelled = {line: _unless_blank(row.get(LABELLED_COLUMN, "")) for line, row in rows.items()}
    # A user's own column of this name may say whether a case is labelled, and not which classes.
    is_yes_or_no = {cell.casefold() for cell in labelled.values() if cell} <= _YES_OR_NO
    cases = {
        line: Case(
            name=row["case"],
            images=tuple(_path(row[column], path) or NO_FILE for column in sources),
            channels=tuple(channels),
            labels=_path(row.get("labels", ""), path),
            split=_split(row.get("split", "")),
            subject=_unless_blank(row.get("subject", "")),
            labelled="" if is_yes_or_no else labelled[line],
            extra={column: row[column] for column in others if column not in sources},
        )
        for line, row in rows.items()
    }
    if sources == [ALL_CHANNELS_COLUMN] and len(channels) > 1:
        cases = {line: _with_channel_order(case) for line, case in cases.items()}
    subjects: dict[str, str] = {}
    for line, case in cases.items():
        key = _subject_key(case.subject) if "subject" in columns else comparable(case.subject)
        if (first := subjects.setdefault(key, case.subject)) != case.subject:
            warnings.append(f"line {line}: the subject {case.subject} is taken to be {first}.")
            cases[line] = replace(case, subject=first)
    warnings = [f"{path}, {warning}" for warning in warnings]
    for warning in warnings:
        warn(warning)
    if errors := list(itertools.islice(_row_errors(cases), _MAX_LISTED_ERRORS)):
        raise InputError("\n".join(f"{path}, {problem}" for problem in errors))
    listed = tuple(cases.values())
    covariates = _covariates(sheet, listed, list(rows.values()), sources, path)
    return DataSet(path, listed, tuple(channels), warnings=tuple(warnings), covariates=covariates)


def _subject_key(subject: str) -> str:
    """A spreadsheet saves the subject 0042 as 42, and a later import adds 0042 again."""
    key = comparable(subject)
    return key.lstrip("0") if key.isdecimal() else key


def manifest_image_names(path: Path) -> list[str]:
    """The names by which a channel may be found: the columns, and the volumes of 4-D files."""
    sheet = read_sheet(path)
    names = [name for name in sheet.columns if name not in (*RESERVED_COLUMNS, *_NOT_COVARIATES)]
    if ALL_CHANNELS_COLUMN in names:
        stated = " ".join(row.get(_ORDER_COLUMN, "") for row in sheet.rows.values())
        names += map(comparable, _VOLUME_NAME.findall(stated))
    return list(dict.fromkeys(names))


def _covariates(
    sheet: Sheet, cases: Sequence[Case], rows: list[dict[str, str]], channels: list[str], path: Path
) -> dict[str, dict[str, str]]:
    covariates = {
        sheet.spellings[column]: {row["case"]: row[column] for row in rows}
        for column in sheet.columns
        if column not in ("case", "labels", *channels, *_NOT_COVARIATES)
        and not any(_is_image_file(row[column], path) for row in rows)
    }
    if any(case.split for case in cases):  # so that "Training" and "train" are one group
        covariates[sheet.spellings["split"]] = {case.name: case.split or "" for case in cases}
    elif "split" in sheet.columns:  # `init` writes it empty
        covariates.pop(sheet.spellings["split"], None)
    return covariates


def import_flags(case: Case) -> tuple[Flag, ...]:
    """The flags that `import` raised for a case and that bear on its measurements."""
    codes = case.extra.get(IMPORT_FLAGS_COLUMN, "").split()
    return tuple(Flag.of(code) for code in codes if kind_of(code).from_import)


def write_manifest(path: Path, cases: Sequence[Case], channels: Sequence[str]) -> None:
    """Write cases that have one file per channel, with paths relative to the manifest."""

    def row(case: Case) -> list[str | None]:
        files = (None if file == NO_FILE else file for file in (*case.images, case.labels))
        paths = (path_text(file, path.parent) if file else None for file in files)
        cells = {"subject": case.subject, **case.extra}
        return [case.name, *paths, case.split, *map(cells.get, others)]

    others = ["subject"] if has_subjects(cases) else []
    others += dict.fromkeys(column for case in cases for column in case.extra)
    replace_text(path, csv_text(["case", *channels, "labels", "split", *others], map(row, cases)))


def has_subjects(cases: Sequence[Case]) -> bool:
    """Whether the cases need a column ``subject``."""
    return any(case.subject != case.name for case in cases)


def _heading_warnings(columns: list[str], rows: Rows) -> Iterator[str]:
    """Warn of misspelt headings: without its ``split``, a test case would be trained on."""
    missing = [name for name in RESERVED_COLUMNS if name not in columns]
    for column in columns:
        if column in (*RESERVED_COLUMNS, LABELLED_COLUMN):
            continue
        meant = difflib.get_close_matches(column, missing, 1, 0.75)
        values = {_split(row[column]) for row in rows.values()}
        if "split" in missing and values >= {"train", "test"}:
            meant = ["split"]
        if meant:
            yield f"the column '{column}' means nothing to hqrf. Did you mean '{meant[0]}'?"


def _row_warnings(rows: Rows) -> Iterator[str]:
    for line, row in rows.items():
        if _is_summary(row):
            yield f"line {line}: '{row['case']}' has no files, and is passed over."
        elif (first := next(iter(row.values()))).startswith("#"):
            yield f"line {line}: '{first}' is read as a case. To leave it out, delete the row."


def _is_summary(row: dict[str, str]) -> bool:
    """Whether it is a spreadsheet's row of totals or means."""
    has_files = any(map(looks_like_path, row.values()))
    return bool(_SUMMARY.fullmatch(row["case"])) and not has_files


def _with_channel_order(case: Case) -> Case:
    """A case whose channels share one file, with their order if its row states it."""
    stated = _VOLUME_NAME.findall(case.extra.get(_ORDER_COLUMN, ""))
    found = find_channels(case.channels, stated)
    if None in found:
        return replace(case, order_is_assumed=True)
    names = (case.channels[found.index(i)] if i in found else name for i, name in enumerate(stated))
    return replace(case, stored_channels=tuple(names))


def _is_image_file(cell: str, manifest: Path) -> bool:
    """Whether a cell names an image. A bare folder name does not, as it may be a site's name."""
    return looks_like_path(cell) and (
        bool(image_suffix(cell)) or is_dicom_folder(locate(cell, manifest.parent))
    )


def _holds_images(column: str, rows: Rows, path: Path) -> bool:
    def is_image(cell: str) -> bool:
        if not _unless_blank(cell) or image_suffix(cell):
            return bool(image_suffix(cell))
        # A field strength of 3 is no image, even beside the folder of a case that is named 3.
        folder = locate(cell, path.parent)
        return is_folder(folder) and not any(image_suffix(f.name) for f in visible_entries(folder))

    return any(map(is_image, dict.fromkeys(row[column] for row in rows.values())))


def _default_channels(columns: list[str], rows: Rows, path: Path) -> list[str]:
    if "fat" in columns and "water" in columns:
        return ["fat", "water"]
    images = [name for name in columns if _holds_images(name, rows, path)]
    pair = fat_water(images)
    return [images[index] for index in pair] if pair else images


def _channel_columns(channels: Sequence[str], columns: list[str], path: Path) -> list[str]:
    found = find_channels(channels, columns)
    if None not in found:
        return [columns[index] for index in found if index is not None]
    if ALL_CHANNELS_COLUMN in columns and set(found) == {None}:
        return [ALL_CHANNELS_COLUMN]
    raise ConfigError(
        f"{path} has no column for the channel '{channels[found.index(None)]}'. The channels "
        f"needed are {', '.join(channels)}; the columns found are {', '.join(columns) or 'none'}."
    )


def _unless_blank(cell: str) -> str:
    return "" if is_blank(cell) else cell


def _path(cell: str, manifest: Path) -> Path | None:
    return locate(cell, manifest.parent) if _unless_blank(cell) else None


def _split(cell: str) -> str | None:
    return _SPLIT_SYNONYMS.get(comparable(cell), comparable(_unless_blank(cell))) or None


def _row_errors(cases: dict[int, Case]) -> Iterator[str]:
    """Everything that is wrong with the rows, so that the user can correct it all at once."""
    first_lines: dict[str, int] = {}
    tested = {case.subject: line for line, case in cases.items() if case.split == "test"}
    for line, case in cases.items():
        # Names that differ only in capitals would share one output file on Windows and macOS.
        first = first_lines.setdefault(comparable(case.name), line)
        if problem := case_name_problem(case.name):
            yield f"line {line}: the case name {case.name!r} {problem}."
        elif first != line:
            yield f"lines {first} and {line}: the case {case.name} is repeated."
        elif case.split and case.split not in SPLITS:
            yield f"line {line}: there is no split {case.split!r}. {suggestion(case.split, SPLITS)}"
        elif case.subject in tested and case.split != "test" and (case.split or case.labels):
            yield (
                f"lines {line} and {tested[case.subject]}: the subject {case.subject} is in both "
                f"{case.split or 'train'} and test. Keep a subject's scans on one side."
            )

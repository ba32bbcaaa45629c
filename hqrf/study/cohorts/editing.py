"""Changes to a manifest that leave the rest of it as the user typed it."""

import csv
import io
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from hqrf.core.channels import find_channel
from hqrf.core.errors import InputError
from hqrf.core.limits import MAX_TABLE_BYTES
from hqrf.core.words import comparable, is_blank
from hqrf.io.atomic import writing
from hqrf.io.images.formats import image_suffix, is_folder, looks_like_path
from hqrf.io.tables import cell_text, read_json, write_json
from hqrf.io.text import TextFormat, locate, path_text, read_text, read_text_and_format
from hqrf.study.cohorts.sheet import parse_sheet

CellsByCase = Mapping[str, Mapping[str, str]]
"""Cells by case, then by column."""


class Editor:
    """A manifest's rows by line number. Lines that nobody changes are written back as they were."""

    def __init__(self, text: str, path: Path) -> None:
        self._sheet = parse_sheet(text, path)
        self.rows, self.header = self._sheet.rows, list(self._sheet.header)
        self._lines = text.removesuffix("\n").split("\n")
        self._changes: dict[int, dict[str, str] | None] = {}  # `None` removes the line
        self._by_name = {comparable(row["case"]): line for line, row in self.rows.items()}
        self._last = len(self._lines)

    def find(self, case: str) -> int | None:
        return self._by_name.get(comparable(case))

    def column(self, name: str) -> str:
        """The heading for `name`: itself, or a synonym of that channel which the manifest has."""
        found = None if name in self.header else find_channel(name, self.header)
        return name if found is None else self.header[found]

    def set(self, line: int, column: str, text: str) -> None:
        if column not in self.header:
            self.header.append(column)
        elif self.rows[line].get(column, "") == text:
            return
        self.rows[line][column] = text
        self._changes[line] = (self._changes.get(line) or {}) | {column: text}

    def append(self, case: str) -> int:
        self._last += 1
        self.rows[self._last], self._by_name[comparable(case)] = {}, self._last
        self.set(self._last, "case", case)
        return self._last

    def remove(self, line: int) -> None:
        del self._by_name[comparable(self.rows.pop(line)["case"])]
        self._changes[line] = None

    def text(self) -> str:
        added = self.header[len(self._sheet.header) :]
        changes = self._changes
        if added:  # every row gains a cell
            headings = {self._sheet.header_line: dict(zip(added, added, strict=True))}
            changes = {line: {} for line in self.rows} | changes | headings
        lines, line = [], 1
        while line <= self._last:
            length = 1
            if line in changes:
                rest = (f"{self._lines[at]}\n" for at in range(line - 1, len(self._lines)))
                reader = csv.reader(rest, delimiter=self._sheet.separator, skipinitialspace=True)
                cells, length = next(reader, []), max(reader.line_num, 1)
                if (change := changes[line]) is not None:
                    lines.append(self._record(cells, change))
            else:
                lines.append(f"{self._lines[line - 1]}\n")
            line += length
        return "".join(lines)

    def _record(self, cells: list[str], change: Mapping[str, str]) -> str:
        cells = [*cells, *[""] * len(self.header)][: len(self.header)]
        for column, text in change.items():
            cells[self.header.index(column)] = cell_text(text)
        record = io.StringIO()
        csv.writer(record, delimiter=self._sheet.separator, lineterminator="\n").writerow(cells)
        return record.getvalue()


@contextmanager
def editing(path: Path, columns: Collection[str] = ()) -> Iterator[Editor]:
    """An editor whose changes are saved at the end. A new manifest starts with these `columns`."""
    is_new = bool(columns) and not path.exists()
    if is_new:
        text, text_format = f"{','.join(columns)}\n", TextFormat()
    else:
        text, text_format = read_text_and_format(path, MAX_TABLE_BYTES)
    yield (editor := Editor(text, path))
    if (edited := editor.text()).rstrip("\n") != text.rstrip("\n"):
        if not is_new and read_text(path, MAX_TABLE_BYTES) != text:
            raise InputError(f"{path} was saved by another program meanwhile. Run this again.")
        try:
            content = text_format.encode(edited)
        except UnicodeEncodeError as error:  # another encoding would garble a misread code page
            raise InputError(
                f"{path} is left as it was, since its encoding cannot hold "
                f"{error.object[error.start : error.end]!r}. Save it as CSV UTF-8, and run this "
                "again."
            ) from None
        with writing(path.resolve()) as file:
            file.write(content)


@dataclass
class MergeResult:
    """The names of the cases, by what `merge_rows` did with them."""

    added: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)
    """Obsolete, but not removed, because the user has edited their rows."""
    conflicts: list[str] = field(default_factory=list)
    """A cell has a new value, but the user's own was kept."""
    name_clashes: list[str] = field(default_factory=list)
    """Left out, because the row of another scan has their name."""
    removed: list[str] = field(default_factory=list)
    """Not added again, because the user has deleted their rows."""


def merge_rows(path: Path, rows: CellsByCase, obsolete: Collection[str] = ()) -> MergeResult:
    """Add rows and cells to a manifest, except where the user has changed or removed them.

    A hidden file beside it records what hqrf wrote before, which shows what the user has done.
    Rows are matched by their images first: the user may have renamed a case, and another scan may
    have its name.
    """
    merge, folder = MergeResult(), path.parent
    before = read_written(path) if path.exists() else {}
    columns = dict.fromkeys(["case", *(column for cells in rows.values() for column in cells)])
    known = {file: case for case, cells in before.items() for file in _images(cells, folder)}
    written = dict(before)
    with editing(path, columns) as editor:
        lines = _find_rows(editor, rows, folder)
        claimed = set(lines.values())
        for case, cells in rows.items():
            files = _images(cells, folder)
            earlier_name = next((known[file] for file in files if file in known), None)
            line = lines.get(case) or editor.find(case)
            if line and case not in lines and files:
                is_other_scan = not earlier_name and _has_images(editor.rows[line], folder)
                if line in claimed or is_other_scan:
                    if not earlier_name:
                        merge.name_clashes.append(case)
                    continue
            earlier = before.get(earlier_name or case, {})
            # A row that the user has removed is not added again.
            is_deleted = case in before and not _has_images(earlier, folder)
            if line is None and not earlier_name and not is_deleted:
                merge.added.append(case)
                _fill_row(editor, editor.append(case), cells, {}, folder)
            elif line is not None:
                taken = _fill_row(editor, line, cells, earlier, folder)
                if any(taken):
                    merge.changed.append(editor.rows[line]["case"])
                if not all(taken):
                    merge.conflicts.append(editor.rows[line]["case"])
            else:
                merge.removed.append(case)
            written[earlier_name or case] = {**earlier, **cells}
        for case in (case for case in obsolete if case in written and case not in rows):
            cells = {"case": case, **written.pop(case)}
            if line := editor.find(case):
                if all(text in ("", cells.get(name)) for name, text in editor.rows[line].items()):
                    editor.remove(line)
                else:
                    merge.kept.append(case)
    record_written(path, written)
    return merge


def record_written(path: Path, rows: CellsByCase) -> None:
    """Record what hqrf has written in the manifest `path`."""
    write_json(_record_path(path), rows)


def record_patterns(path: Path, data: Path, patterns: Mapping[str, str]) -> None:
    """Record the patterns by which the scans under `data` were found."""
    if patterns:
        record_written(path, {**read_written(path), _patterns_key(path, data): patterns})


def recorded_patterns(path: Path, data: Path) -> dict[str, str]:
    return dict(read_written(path).get(_patterns_key(path, data), {}))


def _patterns_key(path: Path, data: Path) -> str:
    """A key of the record that cannot be a case's name, as none starts with a dot."""
    return f".patterns {path_text(data, path.parent)}"


def _fill_row(
    editor: Editor, line: int, cells: Mapping[str, str], before: Mapping[str, str], folder: Path
) -> list[bool]:
    """Write the new values, and return for each whether it was used. A valid path is kept."""
    taken = []
    for name, text in cells.items():
        column, earlier = editor.column(name), before.get(name, "")
        now = editor.rows[line].get(column, "")
        there = locate(now, folder) if _is_path(now) else None
        if text not in (earlier, now) and there != locate(text, folder):
            is_replaceable = now == earlier and not (there and text and there.exists())
            taken.append(is_replaceable or (is_blank(now) and not earlier))
            if taken[-1]:
                editor.set(line, column, text)
    return taken


def _find_rows(editor: Editor, rows: CellsByCase, folder: Path) -> dict[str, int]:
    """For each case, the line that holds one of its images. A line with its name is preferred."""
    lines_by_file = defaultdict(list)
    for line, row in editor.rows.items():
        for file in _images(row, folder):
            lines_by_file[file].append(line)
    found = {}
    for case, cells in rows.items():
        if lines := [
            line for file in _images(cells, folder) for line in lines_by_file.get(file, ())
        ]:
            found[case] = next((line for line in lines if line == editor.find(case)), lines[0])
    return found


def _images(cells: Mapping[str, str], folder: Path) -> list[Path]:
    """A row's image paths. A cell with a slash may be a date, so its folder must exist."""
    paths = (cell for name, cell in cells.items() if name != "labels" and _is_path(cell))
    located = (locate(cell, folder) for cell in paths)
    return [path for path in located if image_suffix(path.name) or is_folder(path)]


def _has_images(cells: Mapping[str, str], folder: Path) -> bool:
    return any(path.exists() for path in _images(cells, folder))


def _is_path(cell: str) -> bool:
    return not is_blank(cell) and looks_like_path(cell)


def read_written(path: Path) -> dict[str, Mapping[str, str]]:
    """What hqrf has written in the manifest `path`, by case."""
    with suppress(InputError, AttributeError, TypeError, ValueError):
        return {case: dict(cells) for case, cells in read_json(_record_path(path)).items()}
    return {}


def _record_path(path: Path) -> Path:
    return path.with_name(f".{path.name}.offered")

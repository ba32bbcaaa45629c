"""CSV and JSON files."""

import csv
import io
import json
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from hqrf.core.errors import InputError
from hqrf.core.limits import MAX_TABLE_BYTES
from hqrf.io.atomic import write_text, writing
from hqrf.io.text import File, read_bytes, read_text

_Record = TypeVar("_Record")

_FORMULA = re.compile(r"\s*[=+\-@].", re.DOTALL)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_csv(
    path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any] | Sequence[Any]]
) -> None:
    """Write rows, given by column name or in column order. `None` and NaN leave a cell empty."""
    write_text(path, csv_text(columns, rows))


def csv_text(
    columns: Sequence[str], rows: Iterable[Mapping[str, Any] | Sequence[Any]], delimiter: str = ","
) -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(cell_text, columns))
    for row in rows:
        cells = map(row.get, columns) if isinstance(row, Mapping) else row
        writer.writerow(map(cell_text, cells))
    return text.getvalue()


def cell_text(value: Any) -> str:
    """A value as a cell. An apostrophe keeps a spreadsheet from running text as a formula."""
    value = _to_builtin(value)
    if value is None:
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, str):
        text = value.replace("\r", "\n").encode(errors="replace").decode()
        return f"'{text}" if _is_formula(text) else text
    return str(value)


def _is_formula(text: str) -> bool:
    return bool(_FORMULA.match(text)) and not _NUMBER.fullmatch(text)


def unescape(cell: str) -> str:
    """The text that `write_csv` was given for this cell."""
    return cell[1:] if cell.startswith("'") and _is_formula(cell[1:]) else cell


def write_json(path: Path, content: Any, *, durable: bool = True) -> None:
    with writing(path, durable=durable) as file:
        file.write(json_bytes(content))


def json_bytes(content: Any) -> bytes:
    """Strict JSON: NaN and infinity become null."""
    text = json.dumps(_to_builtin(content), indent=2, ensure_ascii=False, allow_nan=False)
    return f"{text}\n".encode(errors="backslashreplace")


def _to_builtin(value: Any) -> Any:
    """The value in the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {_to_builtin(key): _to_builtin(item) for key, item in value.items()}
    if isinstance(value, Collection) and not isinstance(value, str):
        return [_to_builtin(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def read_json(path: File) -> Any:
    """The content of a JSON file in which no key is repeated."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, value in pairs:
            if key in content and content[key] != value:
                raise InputError(f"{path}: the key '{key}' is given twice, with different values.")
            content[key] = value
        return content

    try:
        return json.loads(read_text(path, MAX_TABLE_BYTES), object_pairs_hook=without_repeats)
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply.") from None


def write_record(path: Path, record: object) -> None:
    """Write msgspec's structs or dataclasses as JSON."""
    write_json(path, msgspec.to_builtins(record))


def read_record(path: Path, kind: type[_Record], advice: str) -> _Record:
    """Read one of hqrf's own JSON files as this type. `advice` says what to do if it is damaged."""
    try:
        return msgspec.convert(json.loads(read_bytes(path, MAX_TABLE_BYTES)), kind, str_keys=True)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged or not hqrf's ({error}). {advice}") from None

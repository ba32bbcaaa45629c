"""Tables of results, which replace only their own kind."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hqrf.io.results.guards import make_way
from hqrf.io.tables import csv_text, write_csv


def write_table(
    path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any] | Sequence[Any]]
) -> None:
    """A file with other headings is set aside. An earlier release's lacks the last few."""
    make_way(
        path, *(csv_text(columns[: len(columns) - n], []) for n in range(len(columns) // 3 + 1))
    )
    write_csv(path, columns, rows)

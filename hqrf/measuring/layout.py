"""The table of measurements as it is written: long or wide, and with the manifest's columns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hqrf.core.errors import ConfigError
from hqrf.core.words import comparable
from hqrf.measuring.columns import PROVENANCE_KEY, VOLUMES, Cells, Column
from hqrf.measuring.measurer import Row

_Heading = tuple[str, ...]  # a wide column's name in parts


@dataclass(frozen=True)
class Table:
    """The `columns` by heading, and rows with a cell for each.

    In a wide table, `Column.name` is the figure's name, such as ``volume_ml``, and not the heading.
    """

    columns: Mapping[str, Column]
    rows: Sequence[Cells]

    def with_covariates(self, covariates: Mapping[str, Mapping[str, str]]) -> "Table":
        """Add the manifest's columns, prefixed if their names are taken."""
        columns, added = dict(self.columns), {}
        for typed, by_case in covariates.items():
            heading, taken = typed, set(map(comparable, [*columns, PROVENANCE_KEY]))
            while comparable(heading) in taken:
                heading = f"manifest_{heading}"
            columns[heading] = Column("", "", f"The manifest's column `{typed}`, as typed")
            added[heading] = by_case
        rows = [
            {**row, **{key: own[row["case"]] for key, own in added.items()}} for row in self.rows
        ]
        return Table(columns, rows)


def long_table(rows: Sequence[Row], columns: Mapping[str, Column]) -> Table:
    """A row for each structure, or for each of its sides, pieces and levels."""
    cells = (row.cells() for row in rows)
    return Table(columns, [{name: own.get(name, math.nan) for name in columns} for own in cells])


def wide_table(rows: Sequence[Row], columns: Mapping[str, Column]) -> Table:
    """A row for each case, with columns such as ``psoas_left_L3_area_mm2``."""
    levels = list(dict.fromkeys(row.level for row in rows))

    def order(row: Row) -> tuple[int, str, float, int]:
        piece = row.component or math.inf  # the fragments, numbered 0, come last
        return row.label, row.side or "", piece, levels.index(row.level)

    figures = {
        heading: _of_part(row, columns[heading[-1]])
        for row in {_prefix(row): row for row in sorted(rows, key=order)}.values()
        for heading in _cells(row, columns)
    }
    names = _joined(list(figures))
    wide: dict[str | None, dict[str, object]] = {}
    for row in rows:
        if row.case not in wide:
            wide[row.case] = {"case": row.case, "source": row.source}
            wide[row.case] |= dict.fromkeys(names.values(), math.nan)
        wide[row.case] |= {names[heading]: cell for heading, cell in _cells(row, columns).items()}
    described = {name: columns[name] for name in ("case", "source")}
    described |= {names[heading]: column for heading, column in figures.items()}
    return Table(described, list(wide.values()))


def _prefix(row: Row) -> _Heading:
    return tuple(
        str(key) for key in (row.name, row.side, row.component, row.level) if key is not None
    )


def _cells(row: Row, columns: Mapping[str, Column]) -> dict[_Heading, object]:
    """A row's cells by wide heading. A row of one slice leaves out its empty volumes."""
    kept = columns.keys() - {"case", "source", "label", "name", "side", "component", "level"}
    if "slice" in row.figures:
        kept -= VOLUMES
    return {(*_prefix(row), name): cell for name, cell in row.cells().items() if name in kept}


def _of_part(row: Row, column: Column) -> Column:
    """The column, with a description that first says which part it is about."""
    keys = {"class": row.name, "side": row.side, "piece": row.component, "level": row.level}
    part = ", ".join(f"{word} {key}" for word, key in keys.items() if key is not None)
    return column._replace(description=f"Of {part}. {column.description}")


def _joined(headings: Sequence[_Heading]) -> dict[_Heading, str]:
    """Join by ``_``, or by ``__`` if headings would clash, as for classes heart and heart_fat."""
    for separator in ("_", "__"):
        names = {heading: separator.join(heading).replace(" ", "_") for heading in headings}
        if len(set(names.values())) == len(headings):
            return names
    raise ConfigError("two classes' names give the same column with --wide. Rename one of them.")

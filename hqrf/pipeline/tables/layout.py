"""The wide form of the table of measurements, and the manifest's columns at its end."""

import math
from collections.abc import Mapping, Sequence

from hqrf.core.errors import ConfigError
from hqrf.core.words import comparable
from hqrf.pipeline.tables.columns import VOLUMES, Cells
from hqrf.pipeline.tables.measuring import Row

_Heading = tuple[str, ...]  # a wide column's name in parts


def widen(rows: Sequence[Row]) -> list[Cells]:
    """One row for each case, with columns such as ``psoas_left_L3_area_mm2``."""
    levels = list(dict.fromkeys(row.level for row in rows))

    def order(row: Row) -> tuple[int, str, float, int]:
        piece = row.component or math.inf  # the fragments, numbered 0, come last
        return row.label, row.side or "", piece, levels.index(row.level)

    headings = list(dict.fromkeys(one for row in sorted(rows, key=order) for one in _cells(row)))
    names = _joined(headings)
    wide: dict[str | None, dict[str, object]] = {}
    for row in rows:
        if row.case not in wide:
            wide[row.case] = {"case": row.case, "source": row.source}
            wide[row.case] |= dict.fromkeys(names.values(), math.nan)
        wide[row.case] |= {names[heading]: cell for heading, cell in _cells(row).items()}
    return list(wide.values())


def with_covariates(
    rows: Sequence[Cells], covariates: Mapping[str, Mapping[str, str]]
) -> list[Cells]:
    """Give every row every column, and then the manifest's, prefixed if their names are taken."""
    blank = dict.fromkeys((column for row in rows for column in row), math.nan)
    taken, added = set(map(comparable, blank)), {}
    for heading, by_case in covariates.items():
        while comparable(heading) in taken:
            heading = f"manifest_{heading}"
        taken.add(comparable(heading))
        added[heading] = by_case
    return [
        {**blank, **row, **{heading: by_case[row["case"]] for heading, by_case in added.items()}}
        for row in rows
    ]


def _cells(row: Row) -> dict[_Heading, object]:
    """A row's cells by wide heading. A row of one slice leaves out its empty volumes."""
    keys = (row.name, row.side, row.component, row.level)
    prefix = tuple(str(key) for key in keys if key is not None)
    left_out = {"case", "source", "label", "name", "side", "component", "level"}
    if "slice" in row.figures:
        left_out |= VOLUMES
    return {(*prefix, name): cell for name, cell in row.cells().items() if name not in left_out}


def _joined(headings: Sequence[_Heading]) -> dict[_Heading, str]:
    """Join by ``_``, or by ``__`` to tell the fat volume of heart from the volume of heart_fat."""
    for separator in ("_", "__"):
        names = {heading: separator.join(heading).replace(" ", "_") for heading in headings}
        if len(set(names.values())) == len(headings):
            return names
    raise ConfigError("two classes' names give the same column with --wide. Rename one of them.")

"""The table of measurements as a statistics program wants it."""

import math
from collections.abc import Mapping, Sequence

from hqrf.core.errors import ConfigError
from hqrf.core.words import comparable
from hqrf.pipeline.tables.measuring import Row
from hqrf.pipeline.tables.rows import VOLUMES

_KEYS = ("name", "side", "component", "level")
_OF_THE_CASE = ("case", "source")


def widen(rows: Sequence[Row]) -> list[Row]:
    """One row a case, with columns such as ``psoas_left_L3_area_mm2``."""
    levels = list(dict.fromkeys(row.get("level") for row in rows))

    def place(row: Row) -> tuple[float, str, float, int]:
        piece = row.get("component", 1) or math.inf
        return row["label"], row.get("side", ""), piece, levels.index(row.get("level"))

    paths = list(dict.fromkeys(path for row in sorted(rows, key=place) for path in _cells(row)))
    headings = _headings(paths)
    wide: dict[str, dict[str, object]] = {}
    for row in rows:
        if row["case"] not in wide:
            wide[row["case"]] = {column: row[column] for column in _OF_THE_CASE}
            wide[row["case"]] |= dict.fromkeys(headings.values(), math.nan)
        wide[row["case"]] |= {headings[path]: cell for path, cell in _cells(row).items()}
    return list(wide.values())


def with_covariates(rows: Sequence[Row], covariates: Mapping[str, Mapping[str, str]]) -> list[Row]:
    """Every row with every column, and then the manifest's own, which give way in their names."""
    blank = dict.fromkeys((column for row in rows for column in row), math.nan)
    taken, carried = set(map(comparable, blank)), {}
    for heading, cells in covariates.items():
        while comparable(heading) in taken:
            heading = f"manifest_{heading}"
        taken.add(comparable(heading))
        carried[heading] = cells
    return [
        {**blank, **row, **{heading: cells[row["case"]] for heading, cells in carried.items()}}
        for row in rows
    ]


def _cells(row: Row) -> dict[tuple[str, ...], object]:
    """By their columns' names in parts. At one level there are no volumes."""
    part = tuple(str(row[key]) for key in _KEYS if key in row)
    own = (column for column in row if column not in (*_KEYS, *_OF_THE_CASE, "label"))
    return {(*part, c): row[c] for c in own if not ("area_mm2" in row and c in VOLUMES)}


def _headings(paths: Sequence[tuple[str, ...]]) -> dict[tuple[str, ...], str]:
    """The fat volume of ``heart`` and the volume of ``heart_fat`` need a longer joint."""
    for joint in ("_", "__"):
        headings = {path: joint.join(path).replace(" ", "_") for path in paths}
        if len(set(headings.values())) == len(paths):
            return headings
    raise ConfigError("two classes' names give the same column with --wide. Rename one of them.")

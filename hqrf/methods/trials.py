"""The table of a search's trials, which is also what a search resumes from."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hqrf.core.errors import InputError
from hqrf.core.limits import MAX_TABLE_BYTES
from hqrf.core.notices import warn
from hqrf.io.tables import write_csv
from hqrf.io.text import read_text

Values = dict[str, float]
"""Settings by the name of their column."""


@dataclass(frozen=True)
class Trial:
    """Some settings and their score. `layer` is the one scored, or `None` for the whole model."""

    layer: int | None
    values: Values
    score: float
    seconds: float

    def __str__(self) -> str:
        where = "" if self.layer is None else f" in layer {self.layer}"
        values = ", ".join(f"{name} {value:g}" for name, value in self.values.items())
        return f"score {self.score:.4f}{where} with {values}"


class TrialTable:
    """A CSV file with a row per trial. `key` identifies the data and the fixed settings."""

    def __init__(self, path: Path, settings: Sequence[str], key: str) -> None:
        self._path, self._settings, self._key = path, settings, key
        self.trials = self._read() if path.exists() else []

    def find(self, layer: int | None, values: Values) -> Trial | None:
        return next((t for t in self.trials if (t.layer, t.values) == (layer, values)), None)

    def add(self, trial: Trial) -> None:
        self.trials.append(trial)
        rows = (
            {"trial": number, "layer": one.layer, **one.values, "score": one.score}
            | {"seconds": round(one.seconds, 2), "key": self._key}
            for number, one in enumerate(self.trials, 1)
        )
        write_csv(self._path, ["trial", "layer", *self._settings, "score", "seconds", "key"], rows)

    def _read(self) -> list[Trial]:
        try:
            rows = list(csv.DictReader(io.StringIO(read_text(self._path, MAX_TABLE_BYTES))))
            if any(row["key"] != self._key for row in rows):
                warn(f"{self._path} comes from other data or settings, so the search restarts.")
                return []
            return [self._trial(row) for row in rows]
        except (csv.Error, KeyError, TypeError, ValueError):
            raise InputError(
                f"{self._path} is not a table of trials. Move it away to start a new search."
            ) from None

    def _trial(self, row: dict[str, str]) -> Trial:
        values = {
            name: int(row[name]) if row[name].isdecimal() else float(row[name])
            for name in self._settings
            if row[name]
        }
        layer = int(row["layer"]) if row["layer"] else None
        return Trial(layer, values, float(row["score"]), float(row["seconds"]))

"""Random search that stops without gain or at a time limit, and can be resumed."""

import math
import time
from collections.abc import Callable, Iterable

from hqrf.core.notices import inform
from hqrf.methods.trials import Trial, TrialTable, Values


class Search:
    """Runs trials and records each in a table. A trial that the table holds is not run again.

    So a search that draws its candidates from a seed resumes by starting over.
    """

    def __init__(self, table: TrialTable, seconds: float | None = None) -> None:
        self._table = table
        self._deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        self._has_run = False
        self.cut_short = False
        """Whether the time ran out while candidates were still being tried."""

    def best(
        self,
        layer: int | None,
        candidates: Iterable[Values],
        score: Callable[[Values], float],
        patience: int,
        time_share: float = 1.0,
    ) -> Trial | None:
        """The best candidate, once `patience` in a row have brought no gain.

        No trial starts after `time_share` of the remaining time, except the very first of a run, so
        that every run makes progress. `None` means that there was no time for any.
        """
        now = time.monotonic()
        deadline = now + time_share * (self._deadline - now)
        best, idle = None, 0
        for values in candidates:
            trial = self._table.find(layer, values)
            if trial is None:
                if self._has_run and time.monotonic() >= deadline:
                    self.cut_short = True
                    break
                trial = self._run(layer, values, score)
            best, idle = (trial, 0) if not best or trial.score > best.score else (best, idle + 1)
            if idle == patience:
                break
        return best

    def _run(self, layer: int | None, values: Values, score: Callable[[Values], float]) -> Trial:
        started = time.monotonic()
        trial = Trial(layer, values, score(values), time.monotonic() - started)
        self._has_run = True
        self._table.add(trial)
        inform(f"trial {len(self._table.trials)}: {trial}")
        return trial

"""A table of features in 16 bits, since reading the table limits the speed of growing a tree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.jit import kernel, read_only
from hqrf.core.parallel import share
from hqrf.forest.trees import Trees

_LIMIT = 32_000


@dataclass(frozen=True)
class Quantised:
    """A sample's value is ``middles[feature] + steps[feature] * table[feature, sample]``."""

    table: Array
    middles: Floats
    steps: Floats

    @classmethod
    def of(cls, parts: Sequence[Floats]) -> "Quantised":
        """Quantise several tables ``[feature, sample]``, and join their samples in one."""
        lows = np.min(share(lambda part: part.min(axis=1, initial=np.inf), parts), axis=0)
        highs = np.max(share(lambda part: part.max(axis=1, initial=-np.inf), parts), axis=0)
        lows, highs = np.where(lows <= highs, (lows, highs), np.float32(0))
        middles = (lows + highs) / 2
        # Coarse enough for rounding noise in a constant feature to vanish.
        steps = np.maximum((highs - lows) / (2 * _LIMIT), 1e-5 * np.abs(middles) + 1e-7)
        ends = np.cumsum([0, *(part.shape[1] for part in parts)])
        table = np.empty((len(middles), ends[-1]), np.int16)
        share(
            lambda n: _round(read_only(parts[n]), middles, steps, table, ends[n]), range(len(parts))
        )
        return cls(table, middles, steps)

    def in_units(self, trees: Trees) -> Trees:
        """Convert trees that were grown on `table`, so that they read unquantised features."""
        middles, steps = self.middles[trees.features], self.steps[trees.features]
        return trees._replace(centres=middles + steps * trees.centres, scales=trees.scales / steps)


@kernel
def _round(part: Floats, middles: Floats, steps: Floats, table: Array, first: int) -> None:
    for feature in range(len(part)):
        out, middle, step = table[feature, first:], middles[feature], steps[feature]
        for i in range(part.shape[1]):
            out[i] = np.rint((part[feature, i] - middle) / step)

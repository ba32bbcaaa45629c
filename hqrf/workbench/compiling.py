"""Loading the editor's kernels before the first stroke, and telling whether any is compiling."""

import numpy as np
from numba.core import event

from hqrf.methods.finishing.evidence import Evidence, Plane, SlicePart
from hqrf.methods.finishing.finish import complete
from hqrf.methods.finishing.mending import MaskPair
from hqrf.methods.strokes.spreading import spread_stroke


class Compiler(event.Listener):  # type: ignore[misc]
    """Counts the compilations that are under way in this process."""

    def __init__(self) -> None:
        self.n_running = 0
        event.register("numba:compile", self)

    def on_start(self, _: event.Event) -> None:
        self.n_running += 1

    def on_end(self, _: event.Event) -> None:
        self.n_running -= 1


def load_kernels() -> None:
    """Spread a stroke and finish a mask, in a tiny scan of a rod."""
    x, y, z = np.indices((40, 40, 7))
    rod, spacing_mm = (np.hypot(x - 16 - z, y - 20) < 9).astype(np.uint8), (1.0, 1.0, 4.0)
    channels = np.stack([rod + np.sin(x * y), 2.0 - rod]).astype(np.float32)
    stroke = (z == 3) & (y == 20) & (abs(x - 19) < 4)
    spread_stroke(channels, spacing_mm, 0 * rod, stroke, 1, 0 * rod != 0)
    parts = frozenset(SlicePart.whole(Plane(2, place), rod.shape) for place in (0, 3, 6))
    drawn = np.where(z % 3, np.uint8(0), rod)
    complete(channels, spacing_mm, MaskPair(drawn, 0 * rod), Evidence(drawn, {1: parts}))

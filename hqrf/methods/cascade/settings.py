"""The ``cascade`` section of a config. `None` means: derived from the data."""

from dataclasses import dataclass
from itertools import pairwise

from hqrf.core.errors import ConfigError
from hqrf.core.settings import setting


@dataclass(frozen=True)
class CascadeSettings:
    """The cascade's settings."""

    cells_mm: tuple[float, ...] | None = setting(
        None, "cell size of each layer, coarse to fine; a size may repeat", 0.01, 1000
    )
    effort: float | None = setting(None, "scales trees, samples and the size of a node", 1, 4)
    trees: int | None = setting(None, "trees per class and fold; half in fine layers", 1, 300)
    depth: int = setting(4, "greatest depth of a tree", 1, 12)
    penalty: float | None = setting(None, "group-lasso penalty of a node (λ)", 0, 10)
    samples: int | None = setting(None, "training cells per class and layer", 100, 10_000_000)
    copies: int | None = setting(None, "augmented copies of the training scans, in all", 0, 10_000)
    mirror: tuple[str, ...] | None = setting(None, "axes along which copies may be flipped")
    clean_up: bool = setting(True, "tune smoothing, volume and stray parts out of bag")
    atlases: int | None = setting(None, "training scans kept to find the anatomy; 0: none", 0, 100)
    unlabelled: int | None = setting(None, "unlabelled scans to try; 0: none", 0, 1000)

    def __post_init__(self) -> None:
        mirror, cells = self.mirror or (), self.cells_mm
        if not set(mirror) <= set("xyz") or len(set(mirror)) < len(mirror):
            raise ConfigError("'cascade.mirror' may list each of x, y and z once, or be [].")
        if cells is not None and (not cells or any(a < b for a, b in pairwise(cells))):
            raise ConfigError(
                "'cascade.cells_mm' must list sizes from coarse to fine, as in [8, 4, 2]."
            )


SECTION = CascadeSettings

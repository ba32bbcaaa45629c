"""The `paper` and `cascade` sections of a config. `None` means: derived from the data."""

from dataclasses import dataclass, field
from typing import Any


def setting(default: Any, meaning: str, low: float | None = None, high: float | None = None) -> Any:
    """A config key. The inclusive limits hold for a number, or for each number of a list."""
    return field(default=default, metadata={"meaning": meaning, "low": low, "high": high})


@dataclass(frozen=True)
class PaperSettings:
    """The published method's settings. The defaults are the paper's table."""

    layers: int | None = setting(None, "layers of the pyramid; 5 where the scans allow", 1, 5)
    depth: int = setting(4, "levels of decision nodes in layer 1 (d1)", 1, 10)
    min_impurity: float = setting(1e-3, "Gini impurity under which layer 1 stops (g)", 0, 1)
    penalties: tuple[float, ...] = setting(
        (0.15, 0.38, 0.52, 0.27, 0.18), "group-lasso penalty of layers 5 to 1 (λ)", 0, 10
    )
    prior_power: float | None = setting(
        None, "power of the class prior that divides the votes; 0 is the paper", 0, 1
    )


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
    clean_up: bool = setting(True, "remove stray components where that helps out of bag")

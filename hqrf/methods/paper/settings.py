"""The ``paper`` section of a config. `None` means: derived from the data."""

from dataclasses import dataclass

from hqrf.core.errors import ConfigError
from hqrf.core.settings import setting

_LAYERS = 5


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

    def __post_init__(self) -> None:
        if len(self.penalties) != _LAYERS:
            raise ConfigError(f"'paper.penalties' must list {_LAYERS} values, coarse to fine.")


SECTION = PaperSettings

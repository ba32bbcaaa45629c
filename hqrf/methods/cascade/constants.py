"""The numbers that shape a cascade's predictions. A model stores its own."""

from dataclasses import dataclass

from hqrf.core.records import constant


@dataclass(frozen=True)
class Constants:
    """Lengths are in cells, and a blur is its σ."""

    tissue: float = constant(0.25, 0, 10)
    """The intensity from which a cell is body: above noise, below nearly all tissue."""
    dark: float = constant(0.3, 1e-3, 10)
    """Added before the logarithm, so that noise in the dark does not dominate."""
    thick: float = constant(2.0, 1, 100)
    """Times the shortest side: no profile is read across such slices."""
    soft: float = constant(1.0, 0, 16)
    wide: float = constant(2.5, 0, 16)
    class_soft: float = constant(1.5, 0, 16)
    class_wide: float = constant(4.0, 0, 16)
    local: float = constant(6.0, 0, 16)
    """The blur within which a class's mean intensity is taken."""
    faraway: float = constant(0.02, 1e-6, 1)
    """The weight of a class's mean over the scan in that local mean."""
    evenness: float = constant(0.02, 1e-6, 1)
    """Added to the standard deviation of a class's intensities."""
    spread_reaches: tuple[float, ...] = constant((5.0, 20.0), 0.1, 100)
    spread_contrasts: tuple[float, ...] = constant((1.5, 1.0), 0.01, 100)
    """For the near and the far spread: the step that stops it, in standard deviations."""
    rim: int = constant(3, 1, 16)
    """How far a class's maps reach beyond its band."""
    tile_cells: int = constant(2_000_000, 100, 20_000_000)
    """Bounds the memory of the maps."""

    certain: float = constant(0.95, 0, 1)
    """An inherited probability that is trusted, unless a neighbour's is lower."""
    faintest_peak: float = constant(0.05, 1e-6, 1)
    negligible: float = constant(0.005, 0, 1)
    """Of a field's peak; below the lowest floor of a band."""
    trust: float = constant(0.3, 0, 1)
    """The share of the inherited log-odds that a forest starts from."""
    round: int = constant(4, 1, 1000)
    """Trees between two looks at which cells are settled."""
    settled: float = constant(4.5, 0, 100)
    """Log-odds beyond which a cell skips the rest of a chain."""
    decisive: float = constant(3.0, 0, 100)
    """Log-odds beyond which the first chain speaks for all."""

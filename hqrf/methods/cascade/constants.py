"""The constants that affect a cascade's predictions. Each model stores its own."""

from dataclasses import dataclass

from hqrf.core.records import constant


@dataclass(frozen=True)
class Constants:
    """The defaults are those of a new model. Lengths are in cells."""

    tissue_threshold: float = constant(0.25, 0, 10)
    """The intensity from which a cell is body: above noise, below nearly all tissue."""
    log_offset: float = constant(0.3, 1e-3, 10)
    """Added to an intensity before its logarithm, so that noise in the dark does not dominate."""
    thick_slice_ratio: float = constant(2.0, 1, 100)
    """Profiles skip neighbouring slices that are this many times a cell's shortest side apart."""
    soft_sigma: float = constant(1.0, 0, 16)
    wide_sigma: float = constant(2.5, 0, 16)
    class_soft_sigma: float = constant(1.5, 0, 16)
    class_wide_sigma: float = constant(4.0, 0, 16)
    """The four blurs are those of the maps named "soft" and "wide", of the image and of a class."""
    local_mean_sigma: float = constant(6.0, 0, 16)
    """The blur within which a class's mean intensity is taken."""
    global_mean_weight: float = constant(0.02, 1e-6, 1)
    """The weight of a class's mean over the whole scan in that local mean."""
    min_sd: float = constant(0.02, 1e-6, 1)
    """Added to the standard deviation of a class's intensities."""
    spread_reaches: tuple[float, ...] = constant((5.0, 20.0), 0.1, 100)
    spread_contrasts: tuple[float, ...] = constant((1.5, 1.0), 0.01, 100)
    """The intensity step, in SDs, that stops a class's near and far edge-preserving blur."""
    map_margin: int = constant(3, 1, 16)
    """How far a class's maps reach beyond its band."""
    tile_cells: int = constant(2_000_000, 100, 20_000_000)
    """The most cells whose maps are in memory at once."""

    certain: float = constant(0.95, 0, 1)
    """A cell that inherits this probability is not revised, unless a neighbour's is lower."""
    min_peak: float = constant(0.05, 1e-6, 1)
    """Thresholds are relative to a class's highest probability, or to this if that is lower."""
    negligible: float = constant(0.005, 0, 1)
    """Probabilities under this share of the peak are not stored. No band reaches so low."""
    inherited_weight: float = constant(0.3, 0, 1)
    """The share of the inherited log-odds that a booster starts from."""
    inherited_clip: float = constant(0.01, 1e-6, 0.5)
    """Probabilities are clipped this far from 0 and 1 before those log-odds are taken."""
    distrusted_share: float = constant(0.45, 0, 1)
    trusted_share: float = constant(0.7, 0, 1)
    """A layer after the first should only move boundaries. If it keeps less than `trusted_share`
    of a structure, the tissue is probably unfamiliar, and the layer's weight falls linearly to 0
    at `distrusted_share`."""
    detail_falloff: float = constant(2.0, 0, 100)
    """The weight of the prior's fine detail is 1 − this × a cell's difference from the prior."""
    detail_offset: float = constant(1e-3, 1e-9, 1)
    """Keeps that weight finite where the prior is 0 or 1."""
    early_stop_log_odds: float = constant(4.5, 0, 100)
    """A cell whose log-odds pass this skips the rest of a booster's trees.
    A limit of 3.5 is a little faster, but loses 0.004 of Dice with three training scans."""
    early_stop_interval: int = constant(4, 1, 1000)
    """The number of trees between two such checks."""
    one_booster_log_odds: float = constant(2.0, 0, 100)
    """A cell whose log-odds from the first booster pass this skips the other boosters."""

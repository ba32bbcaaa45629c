"""The published method: hierarchical quadratic trees on a pyramid of patches."""

from hqrf.methods.paper.forest import PaperForest
from hqrf.methods.paper.preparation import build_pyramids, extract_features
from hqrf.methods.paper.training import Timings, estimate_cost, fit, fit_timed

__all__ = [
    "PaperForest",
    "Timings",
    "build_pyramids",
    "estimate_cost",
    "extract_features",
    "fit",
    "fit_timed",
]

"""The phantom's tissues. For every class, some background tissue has the same intensities."""

from dataclasses import dataclass

import numpy as np

CLASSES: dict[int, str] = {
    1: "vertebra",
    2: "disc",
    3: "psoas_major",
    4: "quadratus_lumborum",
    5: "epicardial_fat",
    6: "pericardial_fat",
    7: "perivascular_fat",
}
"""The foreground classes by label value. The eighth class, 0, is the background."""


@dataclass(frozen=True)
class Tissue:
    """A total signal, the share of it that is fat, and a label value."""

    signal: float
    fat_fraction: float
    label: int = 0


def draw_tissues(rng: np.random.Generator) -> dict[str, Tissue]:
    """One subject's tissues, by name."""
    labels = {name: label for label, name in CLASSES.items()}
    marrow, muscle, fat = rng.uniform(0.3, 0.6), rng.uniform(0.06, 0.18), rng.uniform(0.86, 0.93)
    typical = {
        "vertebra": (0.62, marrow),
        "marrow": (0.62, marrow),
        "disc": (0.70, 0.05),
        "kidney": (0.70, 0.05),
        "psoas_major": (0.58, muscle),
        "quadratus_lumborum": (0.58, muscle),
        "muscle": (0.58, muscle),
        "epicardial_fat": (0.95, fat),
        "pericardial_fat": (0.95, fat),
        "perivascular_fat": (0.95, fat),
        "fat": (0.95, fat),
        "liver": (0.68, rng.uniform(0.03, 0.2)),
        "spleen": (0.60, 0.04),
        "bowel": (0.55, 0.10),
        "myocardium": (0.56, 0.05),
        "blood": (0.76, 0.03),
        "fluid": (0.32, 0.04),
        "membrane": (0.36, 0.15),
        "skin": (0.50, 0.25),
        "cortex": (0.14, 0.30),
        "lung": (0.05, 0.20),
        "air": (0.0, 0.50),
    }
    return {
        name: Tissue(
            signal * rng.uniform(0.95, 1.05),
            fat_fraction + rng.uniform(-0.015, 0.015),
            labels.get(name, 0),
        )
        for name, (signal, fat_fraction) in typical.items()
    }

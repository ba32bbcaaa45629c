"""One subject's right thigh, as solids to be painted over one another, and its tissues.

Positions are in mm from the middle of the thigh, with x outwards, y forwards and z upwards.
"""

import numpy as np

from hqrf.phantom.anatomy import Part
from hqrf.phantom.solids import Column
from hqrf.phantom.tissues import Tissue, draw_tissues

LEG_CLASSES: dict[int, str] = {
    1: "vasti",
    2: "rectus_femoris",
    3: "sartorius",
    4: "adductors",
    5: "semitendinosus",
    6: "biceps_femoris",
}
"""The foreground classes by label value."""

_HEIGHTS = (-200, -100, 0, 100, 200)
_GIRTHS = (0.72, 0.85, 0.97, 1.02, 1.02)  # the thigh's size at each of the heights
_MUSCLES = {  # x, y and the two radii, at the lowest and at the highest height
    "vasti": ((4, 16, 50, 38), (24, 10, 34, 42)),
    "adductors": ((-22, -14, 12, 12), (-26, -8, 36, 40)),
    "muscle": ((-42, -30, 9, 12), (-54, -20, 7, 16)),
    "biceps_femoris": ((26, -34, 24, 18), (18, -44, 14, 11)),
    "semitendinosus": ((-12, -46, 14, 11), (-10, -48, 17, 13)),
    "rectus_femoris": ((0, 54, 9, 6), (8, 46, 21, 17)),
    "sartorius": ((-58, -8, 9, 12), (-24, 48, 13, 9)),
}


def draw_leg_tissues(rng: np.random.Generator) -> dict[str, Tissue]:
    """One subject's tissues, by name. About one muscle in four is partly replaced by fat."""
    tissues = {name: tissue for name, tissue in draw_tissues(rng).items() if not tissue.label}
    muscle, fat = tissues["muscle"], tissues["fat"]
    for label, name in LEG_CLASSES.items():
        share = rng.uniform(0.1, 0.6) if rng.random() < 0.25 else rng.uniform(0, 0.03)
        tissues[name] = Tissue(
            muscle.signal + share * (fat.signal - muscle.signal),
            muscle.fat_fraction + share * (fat.fat_fraction - muscle.fat_fraction),
            label,
        )
    return tissues


def draw_thigh(rng: np.random.Generator) -> list[Part]:
    """The parts of a thigh, in the order in which they are painted onto air."""

    def column(lowest: tuple[float, ...], highest: tuple[float, ...], spread: float = 0) -> Column:
        figures = np.linspace(lowest, highest, len(_HEIGHTS)) * np.c_[list(_GIRTHS)]
        figures[:, :2] += spread * rng.uniform(-3, 3, 2) + spread * rng.uniform(-2, 2, (5, 2))
        figures[:, 2:] *= 1 + spread * rng.uniform(-0.12, 0.12, 2)
        return Column(np.c_[list(_HEIGHTS), figures].tolist())

    body = column((0, 0, 70, 68), (0, 0, 70, 68)).grown(rng.uniform(4, 12))
    parts = [Part("skin", body.grown(2)), Part("fat", body)]
    for name, ends in _MUSCLES.items():
        solid = column(*ends, spread=1)
        parts += [Part("fat", solid.grown(1.5)), Part(name, solid)]
    femur = column((6, 8, 14, 13), (16, 10, 10, 10))
    return [*parts, Part("cortex", femur.grown(4)), Part("marrow", femur.grown(-1))]


def pelvis(apart_mm: float) -> list[Part]:
    """The parts that join two thighs whose axes lie `apart_mm` apart, in the scanner's frame."""
    body = Column([(z, 0, 0, apart_mm / 2 + 70, 92) for z in (66, 200)])
    return [Part("fat", body), Part("bowel", Column([(z, 0, 0, 24, 50) for z in (80, 200)]))]

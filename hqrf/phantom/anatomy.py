"""One subject's torso, as solids to be painted over one another.

Positions are in mm from the middle of the trunk, with x to the right, y forwards and z upwards.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hqrf.phantom.solids import Column, Ellipsoid, Point, Solid

_SIDES = (-1, 1)
_END_MM = 330


@dataclass(frozen=True)
class Part:
    """A solid of one tissue or, with `outside`, everything around that solid."""

    tissue: str
    solid: Solid
    outside: bool = False


def draw_anatomy(rng: np.random.Generator) -> list[Part]:
    """The parts of a torso, in the order in which they are painted onto visceral fat."""
    sway = rng.uniform(6, 14)
    return [
        *_bowel(rng),
        *_lungs(rng),
        *_abdominal_organs(rng),
        *_heart(rng),
        *_body_wall(rng),
        *_back_muscles(rng, sway),
        *_aorta(rng, sway),
        *_spine(rng, sway),
    ]


def _spine_y(z: float, sway: float) -> float:
    """The spine curves forwards in the loins and backwards in the chest."""
    return -34 + sway * float(np.cos((z + 130) * np.pi / 260))


def _organ(rng: np.random.Generator, centre: Point, radii: Point, lean: float = 0) -> Ellipsoid:
    x, y, z = centre + rng.uniform(-1, 1, 3) * (4, 3, 7)
    a, b, c = radii * rng.uniform(0.92, 1.08, 3)
    return Ellipsoid((x, y, z), (a, b, c), lean + rng.uniform(-0.06, 0.06))


def _bowel(rng: np.random.Generator) -> Iterator[Part]:
    for _ in range(rng.integers(55, 80)):
        x, z = rng.uniform(-105, 105), rng.uniform(-230, -20)
        y = rng.uniform(28 if abs(x) < 75 else -5, 68 - 0.3 * abs(x))
        radii = rng.permutation([rng.uniform(20, 34), rng.uniform(11, 15), rng.uniform(11, 15)])
        loop = Ellipsoid((x, y, z), tuple(radii), rng.uniform(-0.5, 0.5))
        yield Part("bowel", loop)
        yield Part(str(rng.choice(["lung", "fluid", "kidney", "bowel"])), loop.grown(-5))


def _lungs(rng: np.random.Generator) -> Iterator[Part]:
    for side in _SIDES:
        yield Part("lung", _organ(rng, (side * 70, -4, 150), (68, 104, 135), -side * 0.03))


def _abdominal_organs(rng: np.random.Generator) -> Iterator[Part]:
    liver = _organ(rng, (72, 8, 12), (60, 80, 68), -0.2)
    stomach = _organ(rng, (-58, 32, 12), (38, 34, 48), -0.3)
    spleen = _organ(rng, (-92, -34, 18), (29, 38, 48), 0.25)
    for organ in (liver, stomach, spleen):
        yield Part("fat", organ.grown(3))
    yield Part("liver", liver)
    yield Part("liver", _organ(rng, (12, 44, 30), (62, 34, 32)))
    yield Part("bowel", stomach)
    yield Part("fluid", stomach.grown(-7))
    yield Part("spleen", spleen)
    for side in _SIDES:
        kidney = _organ(rng, (side * 72, -26, -58 - side * 9), (24, 23, 50), -side * 0.2)
        yield Part("fat", kidney.grown(3))
        yield Part("kidney", kidney)
        yield Part("spleen", kidney.grown(-7))
        yield Part("fat", kidney.grown(-16, (-side * 10, 3, 0)))


def _heart(rng: np.random.Generator) -> Iterator[Part]:
    heart = _organ(rng, (-20, 32, 118), (50, 33, 43), 0.3)
    epicardial = heart.grown(rng.uniform(4, 7), (-1, 1.5, -1.5))
    pericardium = epicardial.grown(2)
    yield Part("pericardial_fat", pericardium.grown(rng.uniform(4, 7), (-2, 1.5, -1)))
    yield Part("membrane", pericardium)
    yield Part("epicardial_fat", epicardial)
    yield Part("myocardium", heart)
    (x, y, z), (a, b, c) = heart.centre, heart.radii
    left = Ellipsoid((x - 0.3 * a, y - 0.1 * b, z), (0.42 * a, 0.55 * b, 0.66 * c), heart.lean)
    right = Ellipsoid((x + 0.55 * a, y + 0.1 * b, z), (0.3 * a, 0.62 * b, 0.62 * c), heart.lean)
    yield Part("blood", left)
    yield Part("blood", right)


def _body_wall(rng: np.random.Generator) -> Iterator[Part]:
    waist = rng.uniform(-6, 8)
    cavity = Column(
        [
            (-_END_MM, 0, 6, 110, 62),
            (-200, 0, 8, 122, 70),
            (-100, 0, 10 + waist / 2, 116 + waist, 76 + waist / 2),
            (20, 0, 7, 130, 86),
            (130, 0, 4, 128, 87),
            (230, 0, -4, 108, 72),
            (_END_MM, 0, -10, 50, 40),
        ]
    )
    wall = Column([(z, x, y / 2 - 4, a + 13, b + 17) for z, x, y, a, b in cavity.sections])
    body = wall.grown(rng.uniform(9, 22))
    yield Part("muscle", cavity, outside=True)
    for z in np.arange(rng.uniform(-35, -10), 230, 27):
        width = float(np.interp(z, *np.transpose(cavity.sections)[[0, 3]]))
        for side in _SIDES:
            yield Part("marrow", Ellipsoid((side * (width + 2), -8, z), (4.5, 36, 7)))
    yield Part("marrow", Ellipsoid((0, 93, 120), (16, 5, 75)))
    yield Part("fat", wall, outside=True)
    yield Part("skin", body, outside=True)
    yield Part("air", body.grown(2), outside=True)


def _back_muscles(rng: np.random.Generator, sway: float) -> Iterator[Part]:
    bulk = rng.uniform(0.85, 1.15)

    def muscle(side: int, *sections: tuple[float, ...]) -> Column:
        size, lift = bulk * rng.uniform(0.95, 1.05), rng.uniform(-6, 6)
        return Column(
            [
                (z + lift, side * x, _spine_y(z, sway) + y, a * size, b * size)
                for z, x, y, a, b in sections
            ]
        )

    for side in _SIDES:
        erector = muscle(
            side,
            (-260, 20, -42, 14, 12),
            (-130, 31, -52, 28, 21),
            (0, 29, -46, 26, 18),
            (130, 24, -42, 20, 12),
            (260, 20, -34, 15, 11),
        )
        quadratus = muscle(
            side,
            (-178, 76, -22, 21, 9),
            (-130, 69, -25, 23, 12),
            (-80, 57, -26, 18, 9),
            (-30, 42, -22, 7, 4),
        )
        psoas = muscle(
            side,
            (-270, 76, 32, 11, 11),
            (-205, 57, 14, 18, 18),
            (-150, 46, 2, 20, 21),
            (-90, 36, -3, 13, 16),
            (-25, 26, -4, 4, 6),
        )
        ilium = _organ(rng, (side * 92, -22, -226), (11, 42, 44), side * 0.45)
        yield Part("muscle", ilium.grown(12))
        for tissue, solid in [
            ("muscle", erector),
            ("quadratus_lumborum", quadratus),
            ("psoas_major", psoas),
        ]:
            yield Part("fat", solid.grown(1.5))
            yield Part(tissue, solid)
        yield Part("cortex", ilium.grown(1.5))
        yield Part("marrow", ilium)


def _aorta(rng: np.random.Generator, sway: float) -> Iterator[Part]:
    radius, left = rng.uniform(10, 13), rng.uniform(-3, 3)

    def vessel(*sections: tuple[float, ...]) -> Column:
        return Column([(z, x + left, _spine_y(z, sway) + y, r, r) for z, x, y, r in sections])

    chest = [(50, -16, 28, radius), (120, -27, 19, radius), (190, -25, 24, radius)]
    abdomen = [(-170, -8, 28, 0.7 * radius), (-20, -9, 29, 0.85 * radius)]
    aorta = vessel(*abdomen, *chest, (260, -12, 45, radius))
    yield Part("blood", vessel((-170, 16, 28, 9), (-60, 21, 30, 11), (60, 26, 36, 11)))
    yield Part("perivascular_fat", vessel(*chest).grown(rng.uniform(5.5, 8), (-1, 0)))
    yield Part("membrane", aorta.grown(1))
    yield Part("blood", aorta.grown(-0.5))


def _spine(rng: np.random.Generator, sway: float) -> Iterator[Part]:
    size, z = rng.uniform(0.92, 1.08), rng.uniform(-250, -220)
    heights = np.linspace(-260, 260, 14)
    canal = Column([(h, 0, _spine_y(h, sway) - 25, 8, 7) for h in heights])

    def segment(bottom: float, top: float, waist: float) -> Column:
        middle = (bottom + top) / 2
        a, b = size * (20 - middle / 45), size * (15.5 - middle / 90)
        tilt = (_spine_y(bottom, sway) - _spine_y(top, sway)) / (top - bottom)
        widths = [(bottom, 1), (middle, waist), (top, 1)]
        return Column([(h, 0, _spine_y(h, sway), a * w, b * w) for h, w in widths], tilt)

    while z < 260:
        top = z + size * (23 - z / 42) * rng.uniform(0.94, 1.06)
        gap = size * (8.5 - z / 80) * rng.uniform(0.85, 1.15)
        process = Ellipsoid((0, _spine_y(z, sway) - 44, z + 4), (4, 15, 8))
        yield Part("marrow", process)
        yield Part("cortex", segment(z - 1, top + 1, 0.88).grown(1.5))
        yield Part("vertebra", segment(z, top, 0.88))
        yield Part("disc", segment(top + 1, top + gap + 1, 1.08))
        z = top + gap + 2
    yield Part("fluid", canal)
    yield Part("spleen", canal.grown(-3.5))

"""Lay a body on a grid and image it: pose, partial volume, a bias field and Rician noise."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Array, Box, Floats, Labels, Spacing
from hqrf.core.errors import ConfigError
from hqrf.phantom import legs
from hqrf.phantom.anatomy import Part, draw_anatomy
from hqrf.phantom.solids import Points
from hqrf.phantom.tissues import Tissue, draw_tissues

DEFAULT_SHAPE = (128, 96, 144)
_FIELD_OF_VIEW_MM = (384, 288, 432)
_LEGS_FIELD_OF_VIEW_MM = (416, 208, 264)
_BLOCK_VOXELS = 1 << 16  # a block's temporary arrays stay in the cache
_MAX_BEND_MM = 12


@dataclass(frozen=True)
class Phantom:
    """A scan with its true labels, indexed [x, y, z] towards the right, anterior and superior.

    `fat_fractions` holds each class's tissue value by label, before partial volume and noise.
    """

    fat: Floats
    water: Floats
    labels: Labels
    spacing_mm: Spacing
    fat_fractions: dict[int, float]

    @property
    def affine(self) -> Array:
        """From voxel indices to RAS mm, with the origin in the middle of the grid."""
        affine = np.diag([*self.spacing_mm, 1.0])
        affine[:3, 3] = (1 - np.array(self.labels.shape)) / 2 * self.spacing_mm
        return affine


def make_phantom(
    seed: int, shape: Sequence[int] = DEFAULT_SHAPE, spacing_mm: Sequence[float] | None = None
) -> Phantom:
    """The subject numbered `seed`, who is the same on every grid.

    By default the voxels are as large as makes the torso fill the grid.
    """
    rng = np.random.default_rng(seed)
    tissues = draw_tissues(rng)
    phantom = _filled(shape, spacing_mm, _FIELD_OF_VIEW_MM, tissues, "fat")
    pose = _Pose.draw(rng)
    for part in draw_anatomy(rng):
        _paint(phantom, pose, part, tissues[part.tissue])
    _acquire(phantom, rng)
    return phantom


def make_leg_phantom(
    seed: int,
    shape: Sequence[int] = (128, 64, 24),
    *,
    turn_degrees: float | None = None,
    apart_mm: float | None = None,
    pelvis: bool = False,
) -> Phantom:
    """The thighs of the subject numbered `seed`, with the same labels on both sides.

    By default each leg is turned outwards by its own angle, and the two do not touch. They do when
    their axes are under 160 mm apart. With a `pelvis`, the top quarter of the scan shows one body.
    """
    rng = np.random.default_rng(seed)
    tissues = legs.draw_leg_tissues(rng)
    phantom = _filled(shape, None, _LEGS_FIELD_OF_VIEW_MM, tissues, "air")
    parts, usual_apart_mm = legs.draw_thigh(rng), rng.uniform(180, 205)
    poses = [_Pose.of_leg(rng, side, apart_mm or usual_apart_mm, turn_degrees) for side in (1, -1)]
    for part in legs.pelvis(apart_mm or usual_apart_mm) if pelvis else ():
        _paint(phantom, _Pose(), part, tissues[part.tissue])
    for part, pose in itertools.product(parts, poses):
        _paint(phantom, pose, part, tissues[part.tissue])
    _acquire(phantom, rng)
    return phantom


def _filled(
    shape: Sequence[int],
    spacing_mm: Sequence[float] | None,
    field_of_view_mm: Sequence[float],
    tissues: dict[str, Tissue],
    background: str,
) -> Phantom:
    """A grid that holds nothing but one tissue."""
    if len(shape) != 3 or min(shape) < 1:
        raise ConfigError(f"a phantom's shape is three positive lengths, not {tuple(shape)}.")
    if spacing_mm is None:
        spacing_mm = [mm / length for mm, length in zip(field_of_view_mm, shape, strict=True)]
    if len(spacing_mm) != 3 or not all(0 < step < math.inf for step in spacing_mm):
        raise ConfigError(f"a phantom's spacing is three positive sizes, not {tuple(spacing_mm)}.")
    filling = tissues[background]
    return Phantom(
        fat=np.full(shape, filling.signal * filling.fat_fraction, np.float32),
        water=np.full(shape, filling.signal * (1 - filling.fat_fraction), np.float32),
        labels=np.zeros(shape, np.uint8),
        spacing_mm=tuple(map(float, spacing_mm)),
        fat_fractions=dict(sorted((t.label, t.fat_fraction) for t in tissues.values() if t.label)),
    )


@dataclass(frozen=True)
class _Pose:
    """How large the subject is, and how they lie in the scanner."""

    scale: tuple[float, ...] = (1, 1, 1)
    shift_mm: tuple[float, ...] = (0, 0, 0)
    roll: float = 0
    bend_mm: float = 0
    bend_phase: float = 0

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "_Pose":
        return cls(
            scale=tuple((rng.uniform(0.93, 1.02) * rng.uniform(0.97, 1.03, 3)).tolist()),
            shift_mm=tuple((rng.uniform(-1, 1, 3) * (8, 6, 12)).tolist()),
            roll=rng.uniform(-0.1, 0.1),
            bend_mm=rng.uniform(0, _MAX_BEND_MM / 2),
            bend_phase=rng.uniform(0, 2 * math.pi),
        )

    @classmethod
    def of_leg(
        cls, rng: np.random.Generator, side: int, apart_mm: float, turn_degrees: float | None
    ) -> "_Pose":
        """`side` is 1 for the right leg, and -1 for its mirror image."""
        size, usual_turn = rng.uniform(0.95, 1.03), rng.uniform(0, 20)
        turn = math.radians(usual_turn if turn_degrees is None else turn_degrees)
        shift_mm = side * apart_mm / 2, rng.uniform(-8, 8), rng.uniform(-8, 8)
        return cls((side * size, size, 1), shift_mm, -side * turn)

    def to_body(self, x: Floats, y: Floats, z: Floats, spacing_mm: Spacing) -> Points:
        """From the scanner's frame to the body's."""
        x, y, z = (mm - shift for mm, shift in zip((x, y, z), self.shift_mm, strict=True))
        cos, sin = math.cos(self.roll), math.sin(self.roll)
        x, y, z = (
            mm / scale
            for mm, scale in zip((cos * x + sin * y, cos * y - sin * x, z), self.scale, strict=True)
        )
        return Points(x - self.bend_mm * np.sin(z / 110 + self.bend_phase), y, z, spacing_mm)

    def to_scanner(self, low: Array, high: Array) -> tuple[Array, Array]:
        """A box in the scanner's frame that holds this box of the body's."""
        bend = (self.bend_mm, 0, 0)
        corners = list(itertools.product(*zip(low - bend, high + bend, strict=True)))
        x, y, z = np.multiply(corners, self.scale).T
        cos, sin = math.cos(self.roll), math.sin(self.roll)
        moved = np.transpose([cos * x - sin * y, sin * x + cos * y, z]) + self.shift_mm
        return moved.min(axis=0), moved.max(axis=0)


def _paint(phantom: Phantom, pose: _Pose, part: Part, tissue: Tissue) -> None:
    """Mix a tissue into the voxels that the part covers, and label those it mostly covers."""
    fat, water = tissue.signal * tissue.fat_fraction, tissue.signal * (1 - tissue.fat_fraction)
    bounds = None if part.outside else pose.to_scanner(*part.solid.bounds())
    for block, (x, y, z) in _blocks(phantom, bounds):
        share = part.solid.coverage(pose.to_body(x, y, z, phantom.spacing_mm))
        if part.outside:
            share = 1 - share
        for image, signal in ((phantom.fat[block], fat), (phantom.water[block], water)):
            image += share * (signal - image)
        phantom.labels[block][share >= 0.5] = tissue.label


def _acquire(phantom: Phantom, rng: np.random.Generator) -> None:
    """Turn tissue signals into magnitude images, in place."""
    gain, noise = rng.uniform(500, 1500), rng.uniform(0.012, 0.022)
    slopes = rng.uniform(-0.1, 0.1, 3).tolist()
    dips = rng.uniform(-0.08, 0.1, 3).tolist()
    for block, position in _blocks(phantom, None):
        along_x, along_y, along_z = (
            np.exp(slope * np.sin(mm / 130) - dip * np.cos(mm / 70))
            for mm, slope, dip in zip(position, slopes, dips, strict=True)
        )
        bias = along_x * along_y * along_z
        for image in (phantom.fat[block], phantom.water[block]):
            real, imaginary = noise * rng.standard_normal((2, *image.shape), np.float32)
            image[...] = gain * np.sqrt(np.square(image * bias + real) + np.square(imaginary))


def _blocks(
    phantom: Phantom, bounds: tuple[Array, Array] | None
) -> Iterator[tuple[Box, list[Floats]]]:
    """Cut the grid within `bounds` into blocks; yield each with its voxels' positions in mm."""
    shape, origin = phantom.labels.shape, phantom.affine[:3, 3]
    start, stop = np.zeros(3, int), np.array(shape)
    if bounds is not None:
        low, high = ((corner - origin) / phantom.spacing_mm for corner in bounds)
        start = np.maximum(np.floor(low).astype(int), start)
        stop = np.minimum(np.ceil(high).astype(int) + 1, stop)
    if (stop <= start).any():
        return
    rows = max(1, _BLOCK_VOXELS // (stop[2] - start[2]))
    step_y = min(rows, stop[1] - start[1])
    step_x = rows // step_y
    for x, y in itertools.product(
        range(start[0], stop[0], step_x), range(start[1], stop[1], step_y)
    ):
        block = np.s_[
            x : min(x + step_x, stop[0]), y : min(y + step_y, stop[1]), start[2] : stop[2]
        ]
        axes = zip(np.ogrid[block], phantom.spacing_mm, origin, strict=True)
        yield block, [(index * step + first).astype(np.float32) for index, step, first in axes]

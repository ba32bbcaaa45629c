"""The constants of registration. A model stores them, so a new default changes no prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.records import constant, require
from hqrf.imaging.registration.label_summary import LabelSummary, widest_turn_degrees

WIDE_TURN = 45.0
"""If training scans differ by more than this many degrees, every rotation is searched."""

_POSE_CELLS = 8000  # in an atlas; with fewer, poses look alike
_COARSE_CELLS = 22_000
_FINE_CELLS = 800_000
_FINE_DEPTH = 0.5  # of a structure's volume over its surface; finer cells follow noise
_MARGIN = 0.11  # of the labelled region's size; with more, nearby organs mislead the fit
_USUAL_TURN_DEGREES = 20.0
_LIMB_TURN_DEGREES = 60.0
_PLANNING_SCANS = 5  # these set the sizes, so that adding scans keeps the cache valid


@dataclass(frozen=True)
class RegistrationSettings:
    """How atlases are described, placed, deformed and fused. `plan` sets some from the data."""

    slice_mm: tuple[float, ...] = constant((1.0, 1.0, 1.0), 1e-4, 1e4)
    """The usual voxel size. No cell is smaller."""
    levels_mm: tuple[float, ...] = constant((8.0, 4.0, 2.0, 1.0), 1e-4, 1e5)
    """The cell sizes, from coarse to fine."""
    margin_mm: float = constant(4.0, 0, 1e5)
    """How much of the image an atlas keeps around its labels."""
    turn_axis: int = constant(2, 0, 2)
    turn_degrees: float = constant(_USUAL_TURN_DEGREES, 0, 180)
    """The widest rotation about `turn_axis` that is searched."""
    n_chosen: int = constant(6, 1, 255)
    """The number of atlases that vote. More are better, and are affordable when they are small."""

    log_offset: float = constant(0.3, 1e-3, 1e3)
    """Added to an intensity before its logarithm."""
    noise: float = constant(0.08, 1e-4, 10)
    """Contrast below this is treated as noise."""
    patch: float = constant(0.27, 0, 0.5)
    """A neighbour's weight in a patch."""
    thick: float = constant(0.5, 0, 10)
    """Differences across slices are divided by the cell's aspect ratio to this power."""
    similarity_thresholds: tuple[float, ...] = constant((0.3, 0.8, 1.5), 0, 12)
    gradient_thresholds: tuple[float, ...] = constant((0.8, 0.25), 0, 10)
    intensity_thresholds: tuple[float, ...] = constant(
        tuple(0.3 + step / 7 for step in range(12)), 0, 10
    )
    """The three sets of thresholds behind a descriptor's bits."""

    turn_step_degrees: float = constant(20.0, 5, 180)
    sizes: tuple[float, ...] = constant((0.8, 1.25), 0.25, 4)
    n_probes: int = constant(512, 1, 4096)
    """The number of the atlas's cells on which a pose is scored."""
    n_first_probes: int = constant(48, 1, 4096)
    n_shifts: int = constant(100, 1, 10_000)
    """Every shift is scored on `n_first_probes` cells, and the best `n_shifts` on all probes."""
    n_poses: int = constant(4, 1, 32)
    """Up to this many poses, within `slack` times the least cost, are deformed roughly."""
    slack: float = constant(1.1, 1, 10)
    outside: float = constant(0.95, 0, 2)
    """The cost of a cell beyond the scan, as a share of the mismatch that chance gives."""

    rounds: tuple[int, ...] = constant((0, 0, 1, 1, 2, 3), 0, 15)
    """Each round's level. `blocks` and `reaches` have its block size and largest move, in cells."""
    blocks: tuple[int, ...] = constant((4, 3, 3, 2, 3, 3), 1, 16)
    reaches: tuple[int, ...] = constant((2, 3, 2, 2, 2, 2), 1, 4)
    n_rough: int = constant(1, 1, 16)
    """The number of rounds that every atlas gets, before the best `n_chosen` get the rest."""
    n_restarts: int = constant(0, 0, 8)
    """How often a chosen atlas repeats the first two rounds from the affine part of its warp."""
    elongation: float = constant(1.0, 1, 100)
    """Thick axial slices are regularised as if they were this many times nearer to each other."""
    window: float = constant(0.15, 0, 0.5)
    """A neighbour's weight in a block's cost."""
    smoothness_weight: float = constant(2.0, 0, 1e3)
    """The cost, in bits, of neighbouring blocks whose moves differ by one cell."""
    move_penalty: float = constant(0.01, 0, 1e3)
    """The cost, in bits, of moving by one cell."""
    softness: float = constant(1.5, 1e-3, 64)
    """Moves within this many bits of the best are averaged, which finds fractions of a cell."""
    stiffness: float = constant(0.6, 0, 10)
    """The σ, in blocks, that smooths the moves."""

    is_cropped: int = constant(1, 0, 1)
    """Whether an atlas has descriptors only near its labels."""
    n_inverse_steps: int = constant(6, 0, 64)
    vote_blur: float = constant(2.0, 0, 16)
    """The σ, in cells, of the neighbourhood whose similarity weights a vote."""
    sharpness: float = constant(0.4, 0, 1.2)
    """The log-weight that a vote loses with each differing bit."""
    cost_weight: float = constant(10.0, 0, 50)
    """An atlas's support sums its overlaps with all, each times exp(−this × that atlas's cost)."""
    consensus_power: float = constant(3.0, 0, 32)
    """An atlas's weight is its support to this power. Under `min_atlas_weight` it has no vote."""
    min_atlas_weight: float = constant(0.05, 0, 1)
    truncated_vote_weight: float = constant(0.1, 0, 1)
    """The weight of a vote from beyond a face at which the atlas's scan cut its labels off."""

    def __post_init__(self) -> None:
        require(
            len(self.slice_mm) == len(self.similarity_thresholds) == 3,
            "three 'slice_mm' and 'similarity_thresholds'",
        )
        require(
            6 * len(self.gradient_thresholds) + len(self.intensity_thresholds) <= 27,
            "descriptors of at most 63 bits",
        )
        require(len(self.rounds) == len(self.blocks) == len(self.reaches), "whole rounds")
        require(len(self.rounds) > 1 or not self.n_restarts, "two rounds for a restart")
        require(max(self.rounds) < len(self.levels_mm), "rounds on known levels")

    @classmethod
    def plan(cls, summaries: Sequence[LabelSummary]) -> "RegistrationSettings":
        """The settings that suit some scans, each of which has a labelled structure."""
        first = summaries[:_PLANNING_SCANS]
        spacing = np.median([summary.spacing_mm for summary in first], axis=0)
        extent = np.median([summary.extent_mm for summary in first], axis=0)
        margin = rounded(_MARGIN * extent.prod() ** (1 / 3))
        coarse, finest = (
            _cell_mm(extent + 2 * margin, spacing, n) for n in (_COARSE_CELLS, _FINE_CELLS)
        )
        depth = np.median([summary.depth_mm for summary in first])
        fine = max(finest, rounded(min(_FINE_DEPTH * depth, coarse / 1.5)))
        axis = int(spacing.argmax()) if spacing.max() > 1.5 * spacing.min() else 2
        widest = widest_turn_degrees(summaries, axis)
        # It takes several scans, and several classes, to show that all are oriented alike.
        lie_alike = len(first) == _PLANNING_SCANS and widest is not None and widest <= WIDE_TURN
        turn = _USUAL_TURN_DEGREES if lie_alike else 180.0
        levels = (
            _cell_mm(extent + 2 * margin, spacing, _POSE_CELLS),
            coarse,
            round((coarse * fine) ** 0.5, 4),
            fine,
        )
        cells = ((extent + 2 * margin) / np.maximum(spacing, fine)).prod()
        n_chosen = 12 if cells < 80_000 else 6
        return cls(
            tuple(map(rounded, spacing)),
            levels,
            margin,
            axis,
            turn,
            n_chosen,
            n_poses=4 if turn > 90 else 2,
        )

    def for_limbs(self, at_any_turn: bool) -> "RegistrationSettings":
        """The settings for a limb, whose pose is hard to find, and which changes slowly along z."""
        return replace(
            self,
            turn_axis=2,
            turn_degrees=180.0 if at_any_turn else _LIMB_TURN_DEGREES,
            n_poses=4,
            slack=1.2,
            n_restarts=2,
            elongation=4.0,
        )

    def cell_mm(self, level: int) -> Array:
        return np.maximum(self.slice_mm, self.levels_mm[level])


def rounded(length: float) -> float:
    """Round to a quarter of an octave, so that one more scan rarely changes a plan."""
    return float(f"{2 ** (round(4 * np.log2(length)) / 4):.3g}")


def _cell_mm(extent_mm: Array, spacing_mm: Array, n_cells: float) -> float:
    """The smallest cell, no finer than a voxel, of which `n_cells` fill a box."""
    cell = float(spacing_mm.min())
    while np.maximum(extent_mm / np.maximum(spacing_mm, cell), 1).prod() > n_cells:
        cell *= 1.02
    return rounded(cell)

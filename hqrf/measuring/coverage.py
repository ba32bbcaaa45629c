"""The part of a subject that all of its scans show. Each limb is aligned alone."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
from scipy import ndimage

from hqrf.core.arrays import Array, Box, Floats, Mask, Shape
from hqrf.core.geometry import Geometry
from hqrf.core.scan import Scan
from hqrf.imaging import filters
from hqrf.imaging.alignment import Anatomy, align
from hqrf.imaging.body import Body
from hqrf.imaging.boxes import box_shape
from hqrf.imaging.image import Image
from hqrf.imaging.limbs import Limb, LimbSettings, find_sections, fused_limbs, separate_limbs
from hqrf.imaging.margins import find_margin

_CELLS = 128
_SLIVER = 0.08  # of a voxel. A smaller overlap is within the alignment's error, and counts as 0


@dataclass(frozen=True)
class Margin:
    """A scan's zero-filled margin. It is compressed, as a whole cohort's are kept in memory."""

    shape: Shape
    packed: bytes

    @classmethod
    def of(cls, mask: Mask) -> Self:
        return cls(mask.shape, zlib.compress(np.packbits(mask).data, 1))

    def shares(self, to_voxels: Array, box: Box) -> Floats | float:
        """How much of each voxel in a box of another grid lies in the margin."""
        bits = np.frombuffer(zlib.decompress(self.packed), np.uint8)
        mask = np.unpackbits(bits, count=math.prod(self.shape)).reshape(self.shape)
        corners = _corners(box) @ to_voxels[:3].T
        lows, highs = np.array([corners.min(axis=0), corners.max(axis=0)], int).clip(0)
        if not mask[tuple(map(slice, lows, highs + 2))].any():
            return 0.0
        shares: Floats = ndimage.affine_transform(
            mask, to_voxels[:3, :3], corners[0], box_shape(box), np.float32, order=1, mode="nearest"
        )
        return shares


@dataclass(frozen=True)
class SharedPart:
    """The part of a limb that all of a subject's scans show, in one scan's voxel indices.

    ``faces[face] @ [x, y, z, 1]`` is how many voxels a point lies inside a face of some scan.
    `bottom` and `top` are the heights between which the limb's centre lies in every scan. Each of
    the `margins` comes with the affine from this scan's voxels to its own.
    """

    faces: Array
    bottom: float
    top: float
    margins: Sequence[tuple[Margin, Array]]


@dataclass(frozen=True)
class Coverage:
    """One scan's shared `parts`, by side or for the ``whole``. A part is `None` if unaligned.

    The right limb starts at the column ``cut[slice]``.
    """

    parts: Mapping[str, SharedPart | None]
    cut: Array | None = None

    def shares(self, box: Box) -> Floats:
        """How much of each voxel in this box all scans show; NaN if that is not known."""
        x, y, z = np.ogrid[box]
        is_right = np.False_ if self.cut is None else x >= self.cut[z]
        shares = np.full(box_shape(box), np.nan, np.float32)
        corners = _corners(box)
        for side, part in self.parts.items():
            if part:
                depths = np.ones(shares.shape, np.float32)
                for a, b, c, shift in part.faces[(part.faces @ corners.T).min(axis=1) < 1]:
                    np.minimum(depths, a * x + b * y + shift + c * z, out=depths)
                for margin, to_voxels in part.margins:
                    np.minimum(depths, 0.5 - margin.shares(to_voxels, box), out=depths)
                own = np.clip(0.5 + depths / (1 - 2 * _SLIVER), 0, 1)
                np.copyto(shares, own, where=is_right == (side == "right"))
        return shares

    def is_hidden(self, box: Box) -> Mask:
        """The voxels in this box that some scan lacks altogether."""
        return np.asarray(self.shares(box) == 0)

    def heights(self, side: str | None) -> tuple[float, float] | None:
        """The shared bottom and top of one side, or the mean of the sides'."""
        parts = [self.parts[side]] if side and side in self.parts else list(self.parts.values())
        ends = [(part.bottom, part.top) for part in parts if part]
        return tuple(np.mean(ends, axis=0).tolist()) if len(ends) == len(parts) else None


UNALIGNED = Coverage({"whole": None})


@dataclass(frozen=True)
class Visit:
    """A coarse copy of one scan, and which of its columns are not blank: ``filled[x, z]``.

    `acquired` is the share of each of the body's cells that lies outside any `margin`.
    """

    body: Body
    grid: Geometry
    filled: Mask
    margin: Margin | None
    acquired: Floats

    @classmethod
    def of(cls, scan: Scan) -> Self:
        body = Body.of(scan.channels, scan.geometry, _CELLS)
        mask, filled = find_margin(scan), np.asarray(scan.channels.any(axis=(0, 2)))
        acquired = filters.resize(~mask, body.tissue.shape)
        return cls(body, scan.geometry, filled, Margin.of(mask) if mask.any() else None, acquired)

    @property
    def faces(self) -> Array:
        """``[axis, end]``: planes in RAS that are positive inside the scan."""
        slices = np.flatnonzero(self.filled.any(axis=0))
        lows = np.array([0, 0, slices[0]]) - 0.5
        highs = np.array([*np.subtract(self.grid.shape[:2], 1), slices[-1]]) + 0.5
        to_indices, one = np.linalg.inv(self.grid.affine)[:3], np.eye(4)[3]
        return np.stack([to_indices - np.outer(lows, one), np.outer(highs, one) - to_indices], 1)

    def limbs(self, may_be_fused: bool) -> tuple[Limb, ...]:
        """The right and the left limb, or none."""
        cell_mm = tuple(np.linalg.norm(self.body.affine[:3, :3], axis=0).tolist())
        image = Image(self.body.tissue[None], cell_mm)
        sections = find_sections(image, LimbSettings())
        widths = [max(one.width_mm for one in own) for own in sections if own]
        settings = LimbSettings(width_mm=float(np.median(widths or 1)))
        limbs = separate_limbs(image, sections, settings)
        return limbs or (fused_limbs(image, sections, settings) if may_be_fused else ())

    def anatomy(self, limb: Limb | None) -> Anatomy | None:
        inside = limb is None or limb.inside > 0
        channels, tissue = self.body.channels * inside, self.body.tissue * inside
        return Anatomy.of(replace(self.body, channels=channels, tissue=tissue), self.acquired)

    def of_limb(self, limbs: Sequence[Limb], side: int) -> "Visit":
        """The visit, cut to the slices that show one of the `limbs`."""
        is_right = np.arange(len(self.filled))[:, None] >= self.cut(limbs)
        return replace(self, filled=self.filled & (is_right == (limbs[side].side == "right")))

    def cut(self, limbs: Sequence[Limb]) -> Array:
        """For each of the scan's slices, the column at which the right limb starts."""
        (n_columns, _, n_slices), shape = self.body.tissue.shape, self.grid.shape
        columns = (limbs[0].inside <= limbs[1].inside).sum(axis=(0, 1)) * shape[0] / n_columns
        return np.asarray(columns[np.arange(shape[2]) * n_slices // shape[2]] - 0.5)


def _corners(box: Box) -> Array:
    """The eight corners of a box as rows ``[x, y, z, 1]``. The box's start comes first."""
    return np.array(list(product(*((side.start, side.stop) for side in box), [1])))


def shared_coverage(visits: Sequence[Visit]) -> list[Coverage]:
    """Each visit's coverage. A visit that cannot be aligned does not limit the others."""
    limbs = [visit.limbs(may_be_fused=False) for visit in visits]
    if any(limbs):
        limbs = [
            own or one.limbs(may_be_fused=True) for one, own in zip(visits, limbs, strict=True)
        ]
    if not all(limbs):
        parts = _shared_parts(visits, [visit.anatomy(None) for visit in visits])
        return [Coverage({"whole": part}) for part in parts]
    pairs = list(zip(visits, limbs, strict=True))
    right, left = (
        _shared_parts(
            [visit.of_limb(own, side) for visit, own in pairs],
            [visit.anatomy(own[side]) for visit, own in pairs],
        )
        for side in (0, 1)
    )
    return [
        Coverage({"right": right[index], "left": left[index]}, visit.cut(limbs[index]))
        for index, visit in enumerate(visits)
    ]


def _shared_parts(
    visits: Sequence[Visit], anatomies: Sequence[Anatomy | None]
) -> list[SharedPart | None]:
    usable = {index: anatomy for index, anatomy in enumerate(anatomies) if anatomy}
    motions = _motions(usable)
    parts: list[SharedPart | None] = [None] * len(visits)
    for index, motion in motions.items():
        to_reference = np.linalg.inv(motion) @ visits[index].grid.affine
        pairs = [(visits[other], motions[other] @ to_reference) for other in motions]
        margins = [(v.margin, np.linalg.solve(v.grid.affine, to)) for v, to in pairs if v.margin]
        faces = np.array([visit.faces @ to_visit for visit, to_visit in pairs])
        faces /= np.linalg.norm(faces[..., :3], axis=-1, keepdims=True)
        x, y, _, _ = np.linalg.solve(
            visits[index].grid.affine, [*usable[index].centres.mean(axis=0), 1]
        )
        bottoms, tops = (-(faces[:, 2] @ [x, y, 0, 1]) / faces[:, 2, :, 2]).T
        if bottoms.max() < tops.min():
            parts[index] = SharedPart(faces.reshape(-1, 4), bottoms.max(), tops.min(), margins)
    return parts


def _motions(anatomies: Mapping[int, Anatomy]) -> dict[int, Array]:
    """The rigid motions from a reference scan: the longest that aligns with most of the others."""
    for reference in sorted(anatomies, key=lambda index: -np.ptp(anatomies[index].heights_mm)):
        others = {index: anatomy for index, anatomy in anatomies.items() if index != reference}
        found = {index: align(anatomies[reference], other) for index, other in others.items()}
        motions = {index: motion for index, motion in found.items() if motion is not None}
        if motions and 2 * (len(motions) + 1) > len(anatomies):
            return {reference: np.eye(4), **motions}
        if len(others) == 1:  # the other way round is the same search
            break
    return {}

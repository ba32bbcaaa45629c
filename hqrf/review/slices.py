"""The slices of a scan and of its masks that the page shows, as radiologists view them."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import imagecodecs
import numpy as np
from scipy import ndimage

from hqrf.core.arrays import IGNORE, Array, Box, Floats, Labels, Spacing
from hqrf.core.channels import fat_water
from hqrf.core.scan import Scan

MOST_SLICES = 40

_EXTRA_SLICES = 8  # for structures that fall between the others
_PAGE_PIXELS = 600e6  # shared by the cases: few are sharp, and 200 make a page that still opens
_SIDE_PIXELS = (160, 512)
_SPRITE_PIXELS = 16383  # the longest side of a WebP image
_QUALITY = 60
_THICK = 1.2  # slices are axial unless another axis has voxels this much longer
_AIR = 0.08  # of the brightest tissue


@dataclass(frozen=True)
class Stack:
    """The slices `indices` along one `axis`, each of `width` × `height` pixels.

    A sprite is a WebP image of one channel, with `columns` slices in a row. `mask` and
    `reference` are deflated class indices [slice, row, column].
    """

    axis: int
    indices: tuple[int, ...]
    width: int
    height: int
    sprites: tuple[bytes, ...]
    mask: bytes
    reference: bytes | None

    @property
    def columns(self) -> int:
        return _sprite_columns(len(self.indices))


@dataclass(frozen=True)
class Pictures:
    """The `box` of a scan in three planes: a stack to scroll through, then two single slices.

    `first` is the channel, and `start` the place in the stack, to show first. By axis, `numbering`
    has the numbers that the scan's file gives to the first and the last slice.
    """

    channels: tuple[str, ...]
    first: int
    start: int
    box: tuple[tuple[int, int], ...]
    spacing_mm: Spacing
    stacks: tuple[Stack, ...]
    numbering: tuple[tuple[int, int], ...]


def draw_pictures(
    scan: Scan,
    fractions: Floats | None,
    labels: Labels,
    reference: Labels | None,
    n_pictured: int = 1,
    all_slices: bool = False,
) -> Pictures:
    """Draw each channel, then the fat `fractions`. The more cases are pictured, the coarser."""
    spacing_mm = scan.geometry.spacing_mm
    main = int(np.argmax(np.multiply(spacing_mm, (1, 1, _THICK))))
    truth = labels if reference is None else reference
    marked = ((labels != 0) & (labels != IGNORE)) | ((truth != 0) & (truth != IGNORE))
    windows = [_window(channel) for channel in scan.channels]
    box = _body_box(scan, windows, marked, main)
    areas = [_areas(labels, truth, axis) for axis in range(3)]
    key_slices = [_key_slice(own, side) for own, side in zip(areas, box, strict=True)]
    chosen = list(range(labels.shape[main]))
    if not all_slices:
        chosen = _chosen_slices(areas[main], key_slices[main])
    names = scan.channel_names if fractions is None else (*scan.channel_names, "fat fraction")
    shape = np.array([side.stop - side.start for side in box])
    extent_mm, share = shape * spacing_mm, _PAGE_PIXELS / (n_pictured * len(names) * len(chosen))
    plane_mm = np.delete(extent_mm, main)
    coarsest_mm, finest_mm = (plane_mm.max() / side for side in _SIDE_PIXELS)
    pixel_mm = np.clip(math.sqrt(plane_mm.prod() / share), finest_mm, coarsest_mm)
    longest = min(_SIDE_PIXELS[1], _SPRITE_PIXELS // _sprite_columns(len(chosen)))
    pixels = np.clip(np.round(extent_mm / pixel_mm), 1, np.minimum(shape, longest))
    pair = fat_water(scan.channel_names)

    def stack(axis: int, indices: Sequence[int]) -> Stack:
        size = np.delete(pixels, axis).astype(int)

        def cut(volume: Array) -> Array:
            whole = (*box[:axis], slice(None), *box[axis + 1 :])
            return np.moveaxis(volume[whole], axis, 0)[list(indices)]

        def packed(classes: Labels) -> bytes:
            return zlib.compress(_on_screen(cut(classes), size, order=0).tobytes())

        greys = [(cut(c) - w[0]) / w[1] for c, w in zip(scan.channels, windows, strict=True)]
        if fractions is not None and pair:  # the fraction of air is noise
            is_tissue = (greys[pair[0]] > _AIR) | (greys[pair[1]] > _AIR) | cut(marked)
            greys.append(np.where(is_tissue, cut(fractions), 0))
        sprites = tuple(_sprite(grey, size) for grey in greys)
        outlined = None if reference is None else packed(reference)
        width, height = size.tolist()
        return Stack(axis, tuple(indices), width, height, sprites, packed(labels), outlined)

    others = (stack(axis, [key_slices[axis]]) for axis in (2, 1, 0) if axis != main)
    return Pictures(
        names,
        first=pair[1] if pair else 0,
        start=chosen.index(key_slices[main]),
        box=tuple((side.start, side.stop) for side in box),
        spacing_mm=spacing_mm,
        stacks=(stack(main, chosen), *others),
        numbering=tuple(
            (scan.geometry.slice_number(axis, 0), scan.geometry.slice_number(axis, size - 1))
            for axis, size in enumerate(labels.shape)
        ),
    )


def _window(channel: Floats) -> tuple[float, float]:
    """The value that is black, and how far above it white lies."""
    step = 1 + int((channel.size / 1e6) ** (1 / 3))
    sample = np.nan_to_num(channel[::step, ::step, ::step], posinf=0, neginf=0)
    low, high = np.quantile(sample, [0.005, 0.998]).tolist()
    return low, (high - low) or (float(sample.max()) - low) or 1.0


def _body_box(scan: Scan, windows: Sequence[tuple[float, float]], marked: Array, main: int) -> Box:
    """A box with all slices and every marked voxel, but without the air around the body."""
    is_bright = np.zeros(marked.shape, bool)
    for channel, (low, width) in zip(scan.channels, windows, strict=True):
        is_bright |= channel > low + _AIR * width
    box = []
    for axis, size in enumerate(marked.shape):
        others = tuple(other for other in range(3) if other != axis)
        kept = np.flatnonzero((is_bright.mean(axis=others) > 0.01) | marked.any(axis=others))
        margin = 2 + size // 40
        if axis == main or not kept.size:
            box.append(slice(0, size))
        else:
            box.append(slice(max(int(kept[0]) - margin, 0), min(int(kept[-1]) + 1 + margin, size)))
    return tuple(box)


def _areas(labels: Labels, reference: Labels, axis: int) -> Array:
    """Count the voxels [slice, class] of either map. Class 0 counts those that disagree."""
    areas = np.zeros((labels.shape[axis], IGNORE + 1))
    pairs = zip(np.moveaxis(labels, axis, 0), np.moveaxis(reference, axis, 0), strict=True)
    for index, (found, truth) in enumerate(pairs):
        either = np.where(found, found, truth)
        areas[index] = np.bincount(either[either != 0], minlength=IGNORE + 1)
        areas[index, 0] = np.count_nonzero((found != truth) & (truth != IGNORE))
    return areas[:, :IGNORE]


def _key_slice(areas: Array, side: slice) -> int:
    """The slice that shows much of many classes, and of the disagreement."""
    if not areas[:, 1:].any():
        return int(side.start + side.stop) // 2
    scores = np.sqrt(areas / np.maximum(areas.max(axis=0), 1)).sum(axis=1)
    return int(side.start + scores[side].argmax())


def _chosen_slices(areas: Array, key_slice: int) -> list[int]:
    """Spread slices evenly over the structures, and add one for each structure that they miss."""
    count, filled = len(areas), np.flatnonzero(areas[:, 1:].any(axis=1))
    low, high = (filled[0], filled[-1]) if filled.size else (0, count - 1)
    span = min(max(high - low + 1 + 2 * (1 + (high - low) // 20), MOST_SLICES), count)
    start = np.clip((low + high + 1 - span) // 2, 0, count - span)
    even = np.linspace(start, start + span - 1, min(span, MOST_SLICES)).round().astype(int)
    even[np.abs(even - key_slice).argmin()] = key_slice
    chosen = even.tolist()
    for own in areas.T[1:]:
        if own.any() and not own[chosen].any() and len(chosen) < MOST_SLICES + _EXTRA_SLICES:
            chosen.append(int(own.argmax()))
    return sorted(chosen)


def _on_screen(planes: Array, size: Array, order: int) -> Array:
    """Resize and turn slices for the screen, whose rows and columns run against the RAS axes."""
    if (size != planes.shape[1:]).any():
        zoom = size / planes.shape[1:]
        planes = np.array(
            [ndimage.zoom(p, zoom, order=order, mode="nearest", grid_mode=True) for p in planes]
        )
    return planes.transpose(0, 2, 1)[:, ::-1, ::-1]


def _sprite_columns(n_slices: int) -> int:
    return math.ceil(math.sqrt(n_slices))


def _sprite(greys: Array, size: Array) -> bytes:
    tiles = _on_screen(np.clip(np.nan_to_num(greys), 0, 1), size, order=1)
    count, height, width = tiles.shape
    columns = _sprite_columns(count)
    rows = math.ceil(count / columns)
    sheet = np.zeros((rows * columns, height, width), np.uint8)
    sheet[:count] = np.round(255 * tiles)
    grey = sheet.reshape(rows, columns, height, width).swapaxes(1, 2).reshape(rows * height, -1, 1)
    return bytes(imagecodecs.webp_encode(grey.repeat(3, 2), _QUALITY, lossless=False, method=2))

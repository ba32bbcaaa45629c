"""The slices of a scan and of its masks that the page shows, as radiologists view them."""

import math
import zlib
from collections.abc import Collection, Sequence
from typing import Self

import imagecodecs
import numpy as np
from msgspec import Struct
from scipy import ndimage

from hqrf.core.arrays import IGNORE, Array, Box, Floats, Labels, Mask, Shape, Spacing
from hqrf.core.channels import fat_water
from hqrf.core.scan import Scan
from hqrf.imaging.boxes import bounding_box
from hqrf.methods.finishing.evidence import Plane, along

MOST_SLICES = 40

_EXTRA_SLICES = 8  # for structures that fall between the others
_PAGE_PIXELS = 600e6  # shared by all cases, so that a page with 200 of them still opens
_SIDE_PIXELS = (160, 512)
_SPRITE_PIXELS = 16383  # the longest side of a WebP image
_QUALITY = 60
_THICK = 1.2  # slices are axial unless another axis has voxels this much longer
_AIR = 0.08  # of the brightest tissue


class Stack(Struct, frozen=True):
    """The slices at some `places` along one axis, each of `width` × `height` pixels.

    A sprite is a WebP image of one channel, with `columns` slices in a row. `mask` and
    `reference` are deflated class indices [slice, row, column].
    """

    places: tuple[int, ...]
    width: int
    height: int
    columns: int
    sprites: tuple[bytes, ...]
    mask: bytes
    reference: bytes | None


class Layout(Struct, frozen=True, rename="camel"):
    """How to show a scan at first: its `box` without the air, and the slices through `start`.

    `axis` runs across the slices as they were acquired, and `first` is the channel to show. Where
    an axis `is_flipped`, the scan's file numbers the slices from the other end.
    """

    shape: Shape
    spacing_mm: Spacing
    is_flipped: tuple[bool, ...]
    box: tuple[tuple[int, int], ...]
    axis: int
    start: tuple[int, ...]
    channels: tuple[str, ...]
    first: int

    @classmethod
    def of(cls, scan: Scan, has_fractions: bool, labels: Labels, truth: Labels) -> Self:
        """The layout for a mask's `labels` and their reference `truth`, which may be the same."""
        grid, pair = scan.geometry, fat_water(scan.channel_names)
        main = int(np.argmax(np.multiply(grid.spacing_mm, (1, 1, _THICK))))
        body, marked = _body_profiles(scan), _marked(labels, truth)
        box = _body_box(body, marked, main)
        if marked.any():
            start = [_key_slice(_areas(labels, truth, axis)) for axis in range(3)]
        else:  # the middle may lie between two legs
            start = [int(own.argmax()) for own in body]
            start[main] = grid.shape[main] // 2
        names = (*scan.channel_names, "fat fraction") if has_fractions else scan.channel_names
        sides = tuple((side.start, side.stop) for side in box)
        first = pair[1] if pair else 0
        return cls(grid.shape, grid.spacing_mm, grid.flips, sides, main, (*start,), names, first)


class Pictures(Struct, frozen=True):
    """By axis, a stack of the layout's box, and the places of the slices that a person drew.

    Only the stack along the acquisition axis has more than one slice.
    """

    layout: Layout
    stacks: tuple[Stack, ...]
    drawn: tuple[list[int], ...]


def draw_pictures(
    scan: Scan,
    fractions: Floats | None,
    labels: Labels,
    reference: Labels | None,
    drawn: Collection[Plane] = (),
    n_pictured: int = 1,
    all_slices: bool = False,
) -> Pictures:
    """Draw each channel, then the fat `fractions`. The more cases are pictured, the coarser."""
    truth = labels if reference is None else reference
    layout = Layout.of(scan, fractions is not None, labels, truth)
    main, spacing_mm, names = layout.axis, layout.spacing_mm, layout.channels
    box, marked = tuple(slice(*side) for side in layout.box), _marked(labels, truth)
    windows = [window(channel) for channel in scan.channels]
    chosen = list(range(labels.shape[main]))
    if not all_slices:
        spread = _chosen_slices(_areas(labels, truth, main), layout.start[main])
        chosen = sorted({*spread, *along(drawn, main)})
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
        if fractions is not None and pair:
            is_tissue = has_signal(greys[pair[0]], greys[pair[1]]) | cut(marked)
            greys.append(np.where(is_tissue, cut(fractions), 0))
        sprites = tuple(_sprite(grey, size) for grey in greys)
        outlined = None if reference is None else packed(reference)
        (width, height), columns = size.tolist(), _sprite_columns(len(indices))
        return Stack(tuple(indices), width, height, columns, sprites, packed(labels), outlined)

    stacks = (stack(axis, chosen if axis == main else [layout.start[axis]]) for axis in range(3))
    return Pictures(layout, tuple(stacks), tuple(along(drawn, axis) for axis in range(3)))


def has_signal(fat: Array, water: Array) -> Mask:
    """The voxels with enough signal for a fat fraction. Both images are scaled so white is 1."""
    return np.asarray((fat > _AIR) | (water > _AIR))


def _marked(labels: Labels, truth: Labels) -> Mask:
    return np.asarray(((labels != 0) & (labels != IGNORE)) | ((truth != 0) & (truth != IGNORE)))


def window(channel: Floats) -> tuple[float, float]:
    """A display window: the value that is shown as black, and the window's width."""
    step = 1 + int((channel.size / 1e6) ** (1 / 3))
    sample = np.nan_to_num(channel[::step, ::step, ::step], posinf=0, neginf=0)
    low, high = np.quantile(sample, [0.005, 0.998]).tolist()
    return low, (high - low) or (float(sample.max()) - low) or 1.0


def _body_profiles(scan: Scan) -> list[Array]:
    """By axis, the share of each slice that is not air."""
    is_bright = np.zeros(scan.geometry.shape, bool)
    for channel in scan.channels:
        low, width = window(channel)
        is_bright |= channel > low + _AIR * width
    columns = np.count_nonzero(is_bright, axis=2)
    counts = columns.sum(axis=1), columns.sum(axis=0), is_bright.sum(axis=(0, 1), dtype=np.int32)
    return [own * len(own) / is_bright.size for own in counts]


def _body_box(body: Sequence[Array], marked: Mask, main: int) -> Box:
    """A box with all slices and every marked voxel, but without the air around the body."""
    box = []
    for axis, (size, side) in enumerate(zip(marked.shape, bounding_box(marked), strict=True)):
        is_kept = body[axis] > 0.01
        is_kept[side] = True
        kept, margin = np.flatnonzero(is_kept), 2 + size // 40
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


def _key_slice(areas: Array) -> int:
    """The slice that shows much of many classes, and of the disagreement."""
    return int(np.sqrt(areas / np.maximum(areas.max(axis=0), 1)).sum(axis=1).argmax())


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

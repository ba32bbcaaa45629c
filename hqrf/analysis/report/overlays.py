"""Three slices through a scan and its mask, with square pixels, as radiologists view them."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.image import imsave
from scipy import ndimage

from hqrf.core.arrays import IGNORE, Array, Floats, Labels, Spacing

Colour = tuple[int, int, int]

_LONGEST_PIXELS = 320
_FILL_OPACITY = 105
_JPEG_QUALITY = 80
# By the axis that a plane cuts: its name, and the letters on its left, right, top and bottom.
_PLANES = {2: ("axial", "RLAP"), 1: ("coronal", "RLSI"), 0: ("sagittal", "APSI")}


@dataclass(frozen=True)
class Picture:
    """A slice, and a transparent picture of the masks to lay over it."""

    plane: str
    letters: str
    width: int
    height: int
    scan_jpeg: bytes
    overlay_png: bytes


def draw_pictures(
    image: Floats,
    labels: Labels,
    reference: Labels | None,
    spacing_mm: Spacing,
    colours: Sequence[Colour],
) -> list[Picture]:
    """An axial, a coronal and a sagittal view at one scale: `labels` filled, `reference` outlined.

    Without a reference, `labels` has the outline too. `colours` leaves the background out.
    """
    extent_mm = np.multiply(labels.shape, spacing_mm)
    pixels = np.maximum(1, np.round(extent_mm / extent_mm.max() * _LONGEST_PIXELS)).astype(int)
    outlined = labels if reference is None else reference
    cuts = {axis: _telling_slice(labels, outlined, len(colours) + 1, axis) for axis in _PLANES}
    slices = {axis: np.nan_to_num(image.take(cut, axis), posinf=0) for axis, cut in cuts.items()}
    low, high = np.quantile(np.concatenate([s.ravel() for s in slices.values()]), [0.005, 0.995])
    views = []
    for axis, (plane, letters) in _PLANES.items():
        size = np.delete(pixels, axis)
        grey = _on_screen(np.clip((slices[axis] - low) / (high - low or 1), 0, 1), size, order=1)
        fill, outline = (
            _on_screen(np.moveaxis(mask, axis, 0)[cuts[axis]], size, order=0)
            for mask in (labels, outlined)
        )
        scan = np.repeat(np.round(255 * grey).astype(np.uint8)[..., None], 3, axis=2)
        overlay = _overlay(fill, outline, colours)
        width, height = size.tolist()
        views.append(Picture(plane, letters, width, height, _jpeg(scan), _png(overlay)))
    return views


def _telling_slice(labels: Labels, reference: Labels, n_classes: int, axis: int) -> int:
    """The slice that shows much of many classes, and of the disagreement."""
    areas = np.zeros((labels.shape[axis], n_classes))
    for index, (found, truth) in enumerate(
        zip(np.moveaxis(labels, axis, 0), np.moveaxis(reference, axis, 0), strict=True)
    ):
        areas[index] = np.bincount(np.where(found, found, truth).ravel(), None, n_classes)[
            :n_classes
        ]
        areas[index, 0] = np.count_nonzero((found != truth) & (truth != IGNORE))
    if not areas.any():
        return len(areas) // 2
    return int(np.sqrt(areas / np.maximum(areas.max(axis=0), 1)).sum(axis=1).argmax())


def _on_screen(plane: Array, size: Array, order: int) -> Array:
    """Rows run down and columns to the right, so both run against the RAS axes."""
    zoomed: Array = ndimage.zoom(
        plane, size / plane.shape, order=order, mode="nearest", grid_mode=True
    )
    return zoomed.T[::-1, ::-1]


def _overlay(fill: Labels, outline: Labels, colours: Sequence[Colour]) -> Array:
    palette = np.zeros((IGNORE + 1, 4), np.uint8)
    palette[1 : len(colours) + 1] = [(*colour, _FILL_OPACITY) for colour in colours]
    picture: Array = palette[fill]
    cross = ndimage.generate_binary_structure(2, 1)
    edge = ndimage.morphological_gradient(outline, footprint=cross) > 0
    edge &= (outline != 0) & (outline != IGNORE)
    picture[edge] = palette[outline[edge]]
    picture[edge, 3] = 255
    return picture


def _jpeg(picture: Array) -> bytes:
    buffer = io.BytesIO()
    imsave(buffer, picture, format="jpeg", origin="upper", pil_kwargs={"quality": _JPEG_QUALITY})
    return buffer.getvalue()


def _png(picture: Array) -> bytes:
    buffer = io.BytesIO()
    imsave(buffer, picture, format="png", origin="upper", metadata={"Software": "hqrf"})
    return buffer.getvalue()

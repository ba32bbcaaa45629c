"""From DICOM frames to volumes. Frames are ordered by position, or by number if they lack one."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.errors import InputError
from hqrf.core.geometry import LPS_TO_RAS, Geometry
from hqrf.core.notices import warn
from hqrf.io.images.dicom.frames import Frame, read_frames
from hqrf.io.images.dicom.pixels import Pixels
from hqrf.io.images.entries import Entry
from hqrf.io.images.formats import image_files
from hqrf.io.images.series import Series
from hqrf.io.images.stored import (
    StoredImage,
    with_flag,
    with_loss,
    without_scale_slope,
    without_voxel_size,
)

_EVEN_SLICES = 0.1  # of the slice distance: how far a step may differ from the usual one
_SAME_PLACE_MM = 1e-3
_SAME_PLANE = 2e-3  # in direction cosines and pixel sizes


def open_dicom(folder: Path, *, is_map: bool = False) -> StoredImage:
    """The one volume in a folder."""
    frames = [frame for file in image_files(folder) for frame in read_frames(Entry(file))]
    frames = [frame for frame in frames if frame.pixels or frame.is_truncated]
    _refuse_truncated(frames)
    n_series, stacks = len({frame.series_uid for frame in frames}), _split_into_stacks(frames)
    if n_series != 1:
        raise InputError(
            f"{folder} is a folder with {n_series} DICOM series; expected an image file, or a "
            "folder with one series. 'hqrf import' sorts a scanner's folder."
        )
    if len(stacks) > 1:
        raise InputError(
            f"{folder} holds {len(stacks)} volumes: echoes, image types or time points at one "
            "position, or stations. 'hqrf import' tells them apart."
        )
    return _open(stacks[0], str(folder), is_map)


def in_slice_order(stack: Sequence[Frame]) -> list[Frame]:
    """A volume's frames, in the order of its last axis."""
    return _order_and_affine(stack, "")[0]


def series_with_frames(frames: Iterable[Frame]) -> list[tuple[Series, list[Frame]]]:
    """Every volume among the frames of a study, with its own frames."""
    by_series: defaultdict[tuple[str, str], list[Frame]] = defaultdict(list)
    for frame in frames:
        by_series[frame.series_number or "0", frame.series_uid].append(frame)
    by_number: defaultdict[str, list[list[Frame]]] = defaultdict(list)
    for number, uid in sorted(by_series, key=lambda key: (key[0].zfill(12), key[1])):
        whole = [frame for frame in by_series[number, uid] if not frame.is_truncated]
        cut = [frame for frame in by_series[number, uid] if frame.is_truncated]
        # A file that ends in its header may be a slice of any of these volumes.
        by_number[number] += [stack + cut for stack in _split_into_stacks(whole) or [[]]]
    return [
        (_series(stack, f"{number}.{place}" if len(stacks) > 1 else number), stack)
        for number, stacks in by_number.items()
        for place, stack in enumerate(stacks, start=1)
    ]


def _series(stack: Sequence[Frame], label: str) -> Series:
    first, problem = stack[0], ""
    label_files = tuple(frame.entry for frame in stack if frame.is_labels)
    if label_files:
        problem = "holds labels"
    elif not first.is_mr:
        problem = "is not an MR image"
    elif first.pixels is None and not first.is_truncated:
        problem = "holds no pixels"
    elif first.pixels and first.pixels.is_colour:
        problem = "is a colour picture"
    uid = f"{first.series_uid} {first.series_number}"
    if cut := next((frame.entry for frame in stack if frame.is_truncated), None):
        warn(f"{cut}, of series {label}, is truncated. Copy it again.")
    image = partial(_open, stack, f"series {label}")
    return Series(
        uid,
        label,
        first.protocol,
        image,
        problem,
        is_damaged=first.is_truncated,
        label_files=label_files,
    )


def _split_into_stacks(frames: Iterable[Frame]) -> list[list[Frame]]:
    """Group the frames by type, echo and plane, and if need be by station and time point."""
    kinds: defaultdict[tuple[float, tuple[str, ...], int, int], list[Frame]] = defaultdict(list)
    for frame in frames:
        layout = frame.pixels.layout if frame.pixels else {}
        size = layout.get("rows", 0), layout.get("columns", 0)
        kinds[frame.protocol.echo_ms or 0, frame.protocol.types, *size].append(frame)
    return [
        stack
        for kind in sorted(kinds)
        for plane in _split_by_plane(kinds[kind])
        for stack in _split_by_repeat(_without_copies(plane))
    ]


def _split_by_plane(frames: Sequence[Frame]) -> Iterable[list[Frame]]:
    planes: dict[tuple[float, ...], list[Frame]] = {}
    for frame in frames:
        own = frame.orientation + frame.pixel_mm
        near = (
            plane
            for plane in planes
            if len(plane) == len(own) and np.allclose(plane, own, 0, _SAME_PLANE)
        )
        planes.setdefault(own if own in planes else next(near, own), []).append(frame)
    return (planes[plane] for plane in sorted(planes))


def _without_copies(frames: Sequence[Frame]) -> list[Frame]:
    """Drop repeated frames, as when a zip archive lies beside its unpacked folder."""
    firsts: dict[object, Frame] = {}
    kept = []
    for frame in frames:
        key = frame.instance_uid, frame.index, frame.position_mm, frame.scaling, frame.order
        first = firsts.setdefault(key, frame)
        with suppress(InputError):  # raised again if the series is used
            if first is not frame and np.array_equal(_values([first]), _values([frame])):
                continue
        kept.append(frame)
    return kept


def _split_by_repeat(frames: list[Frame]) -> list[list[Frame]]:
    if _is_evenly_spaced(frames):
        return [frames]
    parts: defaultdict[tuple[float | str, ...], list[Frame]] = defaultdict(list)
    for frame in frames:
        parts[frame.repeat].append(frame)
    are_whole = all(len(part) > 2 and _is_evenly_spaced(part) for part in parts.values())
    return [parts[key] for key in sorted(parts)] if are_whole else [frames]


def _is_evenly_spaced(frames: Sequence[Frame]) -> bool:
    with suppress(InputError):
        _order_and_affine(frames, "")
        return True
    return False


def _order_and_affine(frames: Sequence[Frame], source: str) -> tuple[list[Frame], Array]:
    """The frames in order, and the affine from [column, row, frame] to DICOM's millimetres."""
    first = frames[0]
    along_row, along_column = np.reshape(first.orientation or (1.0, 0, 0, 0, 1, 0), (2, 3))
    normal = np.cross(along_row, along_column)
    if _have_positions(frames):
        positions = np.array([frame.position_mm for frame in frames])
    else:
        numbers = np.array([frame.order for frame in frames], float)
        numbers = (numbers - numbers.min()) / max(np.diff(np.sort(numbers)).min(initial=1), 1)
        shifts = np.outer(numbers, normal * (first.slice_mm or 1))
        positions = np.add(first.position_mm or (0, 0, 0), shifts)
    order = np.argsort(positions @ normal, kind="stable")
    row_mm, column_mm = first.pixel_mm or (1, 1)
    affine = np.eye(4)
    affine[:3, 0], affine[:3, 1] = along_row * column_mm, along_column * row_mm
    affine[:3, 2] = normal * (first.slice_mm or 1)
    affine[:3, 3] = positions[order[0]]
    if len(frames) > 1:
        affine[:3, 2] = _slice_step(positions[order], source)
    return [frames[index] for index in order], affine


def _have_positions(frames: Sequence[Frame]) -> bool:
    """Whether each frame states its position. An older multi-frame file states only the first."""
    places = {frame.position_mm for frame in frames}
    is_one_file = len({frame.entry for frame in frames}) == 1
    return () not in places and not (is_one_file and len(places) == 1 < len(frames))


def _slice_step(positions_mm: Array, source: str) -> Array:
    steps = np.diff(positions_mm, axis=0)
    distances = np.linalg.norm(steps, axis=1)
    step: Array = steps.mean(axis=0)
    if distances.min() < _SAME_PLACE_MM:
        raise InputError(f"{source} holds several images of one type and echo at one position.")
    if np.linalg.norm(steps - step, axis=1).max() > _EVEN_SLICES * distances.mean():
        raise InputError(
            f"{source} has slices between {distances.min():.3g} and {distances.max():.3g} mm "
            "apart. Is a slice missing?"
        )
    return step


def _refuse_truncated(frames: Iterable[Frame]) -> None:
    for frame in frames:
        if frame.is_truncated:
            raise InputError(f"{frame.entry} is truncated: it has no pixels. Copy it again.")


def _open(stack: Sequence[Frame], source: str, is_map: bool) -> StoredImage:
    _refuse_truncated(stack)
    frames, affine = _order_and_affine(stack, source)
    first = frames[0]
    if first.pixels is None or first.pixels.is_colour:
        raise InputError(f"{source} holds RGB colours. Export the scan with one value per voxel.")
    if "MOSAIC" in first.protocol.types:
        raise InputError(f"{source} is a mosaic of slices. Convert it to NIfTI.")
    shape = first.pixels.layout["columns"], first.pixels.layout["rows"], len(frames)
    geometry = Geometry.from_affine(shape, LPS_TO_RAS @ affine, source)
    is_placed = _have_positions(frames)
    if not first.pixel_mm or not (first.slice_mm or (is_placed and len(frames) > 1)):
        geometry = without_voxel_size(geometry)
    if not first.orientation or not is_placed:
        cause = "does not state where each slice lies: left and right may be exchanged"
        geometry = with_flag(geometry, "no_orientation", cause)
    if first.protocol.is_lossy or any(frame.pixels and frame.pixels.is_lossy for frame in frames):
        geometry = with_loss(geometry)
    if unread := next(filter(None, (frame.scaling.unread for frame in frames)), ""):
        raise InputError(
            f"{source} is scaled by {unread}, which hqrf cannot apply. Export it with a rescale "
            "slope instead."
        )
    scaled = {frame.scaling.scale_slope is not None for frame in frames}
    if len(scaled) > 1 and not is_map:
        raise InputError(f"{source} has Philips's scale slope in only some of its slices.")
    if first.protocol.is_philips and not is_map and scaled == {False}:
        geometry = without_scale_slope(geometry)

    def volumes() -> Iterator[Array]:
        yield _values(frames, is_map).T

    return StoredImage(geometry, 1, volumes)


def _values(frames: Sequence[Frame], is_map: bool = False) -> Array:
    """The values [frame, row, column], each frame with its own scaling. Each file is read once."""
    places: defaultdict[Pixels, list[int]] = defaultdict(list)
    for place, frame in enumerate(frames):
        if frame.pixels:
            places[frame.pixels].append(place)
    values = np.empty(0, np.float32)
    for pixels, own in places.items():
        for place, stored in zip(own, pixels.read([frames[at].index for at in own]), strict=True):
            if not values.size:  # allocate after decoding, as a damaged header may claim any size
                values = np.empty((len(frames), *stored.shape), np.float32)
            slope, intercept = frames[place].scaling.line(is_map)
            values[place] = stored
            if (slope, intercept) != (1, 0):
                values[place] *= np.float32(slope)
                values[place] += np.float32(intercept)
    return values

"""Scans, labels and maps as arrays with their axes towards R, A, S, whatever the file's format."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.case import NO_FILE, Case
from hqrf.core.classes import smallest_type
from hqrf.core.errors import InputError
from hqrf.core.flags import Flag
from hqrf.core.geometry import Geometry, reordered
from hqrf.core.grant import granted_bytes
from hqrf.core.limits import MAX_CHANNELS, MAX_LABEL_VALUE
from hqrf.core.scan import Scan, twin_flags
from hqrf.core.words import counted
from hqrf.io.images.entries import Entry
from hqrf.io.images.formats import (
    META_SUFFIXES,
    NRRD_SUFFIXES,
    dicom_label_files,
    image_suffix,
    images_in,
    is_dicom_folder,
    is_folder,
    structure_files,
    structure_name,
)
from hqrf.io.images.named_masks import SLIGHT_OVERLAP, join_masks
from hqrf.io.images.nifti import open_image, open_nifti
from hqrf.io.images.oversampling import Oversampling
from hqrf.io.images.repairs import repair
from hqrf.io.images.stored import Segment, StoredImage, with_flag

_LABEL_NOISE = 0.01  # how far from a whole number a label stored as a float may lie
_ALWAYS_GRANTED_BYTES = 2**24  # below this, looking up the memory limit is not worth its time


@dataclass(frozen=True, eq=False)
class LabelMap:
    """The label values [x, y, z] of one file, and the names that the file gives them."""

    values: Array
    geometry: Geometry
    names: dict[int, str]
    source: str
    doubts: tuple[Flag, ...] = ()
    is_by_name: bool = False
    """Whether hqrf numbered the structures itself, so that only their names have a meaning."""


def read_geometry(path: Path) -> Geometry:
    """The grid of an image, from its header."""
    return _open(next(iter(structure_files(path).values()), path)).geometry


def read_scan(case: Case) -> Scan:
    """A case's channels, on the grid of the first."""
    for channel, path in zip(case.channels, case.images, strict=False):
        if path == NO_FILE:
            raise InputError(f"there is no file for the channel '{channel}'.")
        if case.images.count(path) > 1:
            raise InputError(f"{path} is given for several channels of one case.")
    files = _open_channels(case)
    if case.order_is_assumed and len(files) == 1 and len(files[0][1]) > 1:
        image, names = files[0]
        cause = f"does not name its volumes; they are taken for {', '.join(names)}"
        grid = with_flag(image.geometry, "assumed_channel_order", cause)
        files = [(replace(image, geometry=grid), names)]
    return _scan(case.name, case.channels, files)


def _open_channels(case: Case) -> list[tuple[StoredImage, tuple[str, ...]]]:
    """Each of a case's image files, with the channel names of its volumes."""
    if len(case.images) == 1:
        return [(_open(case.images[0]), case.stored_channels or case.channels)]
    return [(_open(path), (name,)) for path, name in zip(case.images, case.channels, strict=True)]


def read_unrepaired(case: Case) -> Iterator[tuple[str, Floats, Geometry]]:
    """Each channel with its grid, without repairs, in values that stay the same on resaving.

    ITK and nibabel scale in double precision, and ITK reads NaN as 0, so this does the same.
    """
    for image, names in _open_channels(case):
        _expect_volumes(image, names)
        for name, volume in zip(names, image.volumes(), strict=True):
            values = _allocate(image.geometry.shape, image)
            with np.errstate(over="ignore", invalid="ignore"):
                if (image.slope, image.intercept) != (1, 0):
                    volume = volume.astype(np.float64) * image.slope + image.intercept
                reordered(image.geometry.to_ras(volume), values)
            values[~np.isfinite(values) | (values == 0)] = 0  # −0 too
            yield name, values, image.geometry


def scan_from_images(images: Mapping[str, Any]) -> Scan:
    """A scan from one nibabel image per channel name."""
    named = [(open_image(image, f"the image '{key}'"), (key,)) for key, image in images.items()]
    return _scan("scan", tuple(images), named)


def read_map(path: Path, like: Geometry) -> Floats:
    """One volume on the grid `like`, such as a scanner's fat fraction. NaN stays NaN."""
    return read_floats(_open(path, is_map=True), like)


def read_floats(image: StoredImage, like: Geometry) -> Floats:
    """The one volume of an image, on the grid `like`."""
    image = _aligned(image, like)
    _expect_volumes(image, ("a map",))
    (volume,) = image.volumes()
    return _as_floats(image, volume, _allocate(like.shape, image))


def read_labels(path: Path, like: Geometry | None = None) -> LabelMap:
    """A label file, which must lie on the grid `like`, or on a box of it, if that is given."""
    if files := structure_files(path):
        return _join_structures(path, files, like or read_geometry(path))
    if objects := dicom_label_files(path):
        return _join_dicom_labels(path, objects, like or read_geometry(path))
    return _labels(_open(path, is_map=True), like)


def lies_on(path: Path, grid: Geometry) -> bool:
    """Whether the header of a label file allows it to be read on this grid."""
    if dicom_label_files(path):  # they have no grid in their header
        return True
    image = _open(next(iter(structure_files(path).values()), path))
    with suppress(InputError):
        return bool(_oversampling(image, grid) or image.geometry.within(grid))
    return False


def read_segment_names(path: Path) -> dict[int, str]:
    """The names in a label file, from its header."""
    if files := dicom_label_files(path):
        from hqrf.io.images.dicom.labels.objects import LabelObject

        names = (one.name for file in files for one in LabelObject.read(Entry(file)).structures)
        return dict(enumerate(dict.fromkeys(names), start=1))
    if image_suffix(path.name) not in NRRD_SUFFIXES:
        return dict(enumerate(structure_files(path), start=1))
    segments = _open(path).segments
    return dict(zip(_segment_values(segments), (s.name for s in segments), strict=True))


def labels_from_image(image: Any, like: Geometry | None = None) -> LabelMap:
    """`read_labels`, for a nibabel image."""
    return _labels(open_image(image, "the mask"), like)


def _oversampling(image: StoredImage, like: Geometry | None) -> Oversampling | None:
    """How a file with segments is oversampled, if it is.

    In any other file, a smaller voxel size is more likely to be an error in the header.
    """
    return Oversampling.of(image.geometry, like) if image.segments and like else None


def _labels(image: StoredImage, like: Geometry | None) -> LabelMap:
    if like and (oversampling := _oversampling(image, like)):
        fine = _labels(image, None)
        values, doubts = oversampling.labels(fine.values), like.doubts + fine.doubts
        return replace(fine, values=values, geometry=like, doubts=doubts)
    grid, box = image.geometry.within(like or image.geometry)
    image, like = replace(image, geometry=grid), like or grid
    if image.segments and image.count > 1:
        stored, names = _flatten_layers(image)
    else:
        _expect_volumes(image, ("labels",))
        (volume,) = image.volumes()
        stored = _whole_numbers(image, volume)
        names = {segment.value: segment.name for segment in image.segments}
    low, high = int(stored.min()), int(stored.max())
    if max(-low, high) > MAX_LABEL_VALUE:
        source = image.geometry.source
        raise InputError(f"{source} holds label values beyond the limit of {MAX_LABEL_VALUE}.")
    if grid.shape != like.shape and not image.segments:  # Slicer usually crops its files
        cause = f"covers only a part of {like.source}; the rest is taken for background"
        grid = with_flag(grid, "cropped_labels", cause)
    values = np.zeros(like.shape, smallest_type(low, high))
    reordered(grid.to_ras(stored), values[box])
    doubts = tuple(dict.fromkeys(like.doubts + grid.doubts))
    return LabelMap(values, like, names, grid.source, doubts)


def _join_structures(folder: Path, files: Mapping[str, Path], like: Geometry) -> LabelMap:
    """One label map from a mask per structure. A slight overlap goes to the smaller structure."""
    for path in images_in(folder):
        if (twin := files[structure_name(path)]) != path:
            raise InputError(f"{folder} has both {path.name} and {twin.name}. Keep one.")
    doubts = list(like.doubts)

    def voxels(path: Path) -> Array:
        own = read_labels(path, like)
        places = np.flatnonzero(own.values)
        if places.size and np.ptp(own.values.flat[places]):
            raise InputError(f"{path} has several label values; expected one structure's mask.")
        doubts.extend(own.doubts)
        return places

    masks = ((name, voxels(path)) for name, path in files.items())
    values, flags = join_masks(masks, like.shape, str(folder), SLIGHT_OVERLAP)
    names, distinct = dict(enumerate(files, start=1)), tuple(dict.fromkeys([*doubts, *flags]))
    return LabelMap(values, like, names, str(folder), distinct, is_by_name=True)


def _join_dicom_labels(path: Path, files: Sequence[Path], like: Geometry) -> LabelMap:
    from hqrf.io.images.dicom.labels.objects import LabelObject, gather

    masks: dict[str, Array] = {}
    objects = [LabelObject.read(Entry(file)) for file in files]
    for labels in objects:
        labels.refuse_other_study(Path(like.source))
        gather(masks, labels.voxels_on([like])[0], labels.source)
    overlap = max(labels.overlap for labels in objects)
    values, flags = join_masks(masks.items(), like.shape, str(path), overlap)
    names = dict(enumerate(masks, start=1))
    return LabelMap(values, like, names, str(path), (*like.doubts, *flags), is_by_name=True)


def _open(path: Path, *, is_map: bool = False) -> StoredImage:
    """Read the header. pydicom and SimpleITK are imported only if needed, as that is slow."""
    suffix = image_suffix(path.name)
    if not is_dicom_folder(path) and dicom_label_files(path):
        raise InputError(f"{path} holds labels, which have no grid. List its case's images too.")
    if is_folder(path):
        from hqrf.io.images.dicom.stacks import open_dicom

        return open_dicom(path, is_map=is_map)
    if suffix in NRRD_SUFFIXES + META_SUFFIXES:
        from hqrf.io.images.itk import open_itk

        return open_itk(path)
    if not suffix and os.path.lexists(path):
        raise InputError(
            f"{path} is not a known kind of image. Give a NIfTI, Analyze, NRRD or MetaImage "
            "file, or the folder of a DICOM series."
        )
    return open_nifti(path)


def _aligned(image: StoredImage, like: Geometry) -> StoredImage:
    return replace(image, geometry=image.geometry.aligned_to(like))


def _expect_volumes(image: StoredImage, names: Sequence[str]) -> None:
    if image.count != len(names):
        hint = " Of a time series, export one volume." if image.count > len(names) else ""
        raise InputError(
            f"{image.geometry.source} holds {counted(image.count, 'volume')}; "
            f"expected {len(names)} ({', '.join(names)}).{hint}"
        )


def _allocate(shape: tuple[int, ...], image: StoredImage) -> Floats:
    """An empty array. One that exceeds the memory limit fails its case, and not the batch."""
    if (needed := 4 * math.prod(shape)) > _ALWAYS_GRANTED_BYTES and needed > granted_bytes():
        raise InputError(
            f"{image.geometry.source} needs {needed / 1e9:.1f} GB of memory, which this machine "
            "does not have."
        )
    return np.empty(shape, np.float32)


def _scan(
    name: str, wanted: tuple[str, ...], files: Sequence[tuple[StoredImage, tuple[str, ...]]]
) -> Scan:
    """Gather the `wanted` channels from images, each paired with the names of its volumes."""
    if not 1 <= len(wanted) <= MAX_CHANNELS:
        raise InputError(f"{name} has {len(wanted)} channels; expected 1 to {MAX_CHANNELS}.")
    geometry = files[0][0].geometry
    files = [(_aligned(image, geometry), names) for image, names in files]
    for image, names in files:
        _expect_volumes(image, names)
    channels = _allocate((len(wanted), *geometry.shape), files[0][0])
    valid = None
    for image, names in files:
        for channel, volume in zip(names, image.volumes(), strict=True):
            if channel in wanted:
                values = _as_floats(image, volume, channels[wanted.index(channel)])
                if (finite := repair(values, image.geometry.source)) is not None:
                    valid = finite if valid is None else valid & finite
    doubts = tuple(doubt for image, _ in files for doubt in image.geometry.doubts)
    doubts += tuple(twin_flags(channels, wanted))
    return Scan(name, channels, wanted, geometry, valid, doubts)


def _as_floats(image: StoredImage, volume: Array, out: Floats) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        reordered(image.geometry.to_ras(volume), out)
        if image.slope != 1:
            out *= np.float32(image.slope)
        if image.intercept != 0:
            out += np.float32(image.intercept)
    return out


def _whole_numbers(image: StoredImage, volume: Array) -> Array:
    """The label values of a volume, which may have been stored as floats or scaled."""
    tolerance = _LABEL_NOISE
    if volume.dtype.kind != "f":
        if (image.slope, image.intercept) == (1, 0):
            return volume
        # Scaling into an integer type has moved each value by up to half a step.
        tolerance = np.clip(0.51 * abs(image.slope), _LABEL_NOISE, 0.25)
    whole = np.empty(volume.shape, np.int32, order="F")
    for z in range(volume.shape[2]):
        values = volume[..., z].astype(np.float64) * image.slope + image.intercept
        if not (np.abs(values) <= MAX_LABEL_VALUE).all():
            raise InputError(
                f"{image.geometry.source} holds label values that are NaN, or beyond the limit "
                f"of {MAX_LABEL_VALUE}."
            )
        whole[..., z] = np.rint(values)
        errors = np.abs(values - whole[..., z])
        if errors.max() > tolerance:
            raise InputError(
                f"{image.geometry.source} holds the value {values.flat[errors.argmax()]:.4g}, so "
                "it is interpolated or is no label file. Resample labels by nearest neighbour."
            )
    return whole


def _segment_values(segments: Sequence[Segment]) -> list[int]:
    values = [segment.value for segment in segments]
    is_by_layer = len(set(values)) < len(values)  # each layer counts from 1
    return list(range(1, len(values) + 1)) if is_by_layer else values


def _flatten_layers(image: StoredImage) -> tuple[Array, dict[int, str]]:
    """One volume from the layers of a segmentation, whose segments must not overlap."""
    source, segments = image.geometry.source, image.segments
    values = _segment_values(segments)
    names = {value: segment.name for value, segment in zip(values, segments, strict=True)}
    flat = np.zeros(image.geometry.stored_shape, np.int32, order="F")
    for layer, volume in enumerate(image.volumes()):
        for value, segment in zip(values, segments, strict=True):
            if segment.layer != layer:
                continue
            inside = volume == segment.value
            if taken := [f"'{names[other]}'" for other in np.unique(flat[inside]) if other]:
                raise InputError(
                    f"{source}: the segment '{segment.name}' overlaps {', '.join(taken)}. "
                    "A voxel can have one label only: remove the overlap."
                )
            flat[inside] = value
    return flat, names

"""NRRD and MetaImage files, read through SimpleITK."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from hqrf.core.arrays import Array
from hqrf.core.errors import InputError
from hqrf.core.geometry import LPS_TO_RAS, Geometry
from hqrf.io.images.formats import NRRD_SUFFIXES, header_text, image_files, image_suffix
from hqrf.io.images.segments import read_segments
from hqrf.io.images.stored import StoredImage, without_voxel_size
from hqrf.io.text import read_bytes

_SPACING = re.compile(
    r"^\s*(?:space directions|spacings|Element(?:Spacing|Size))\s*[:=](.*)", re.I | re.M
)


class _WarningsOff:
    """Turns ITK's warnings off while any thread reads, and then restores the caller's setting."""

    def __init__(self) -> None:
        self._lock, self._readers, self._shown = threading.Lock(), 0, True

    def __enter__(self) -> None:
        with self._lock:
            if self._readers == 0:
                self._shown = sitk.ProcessObject.GetGlobalWarningDisplay()
                sitk.ProcessObject.SetGlobalWarningDisplay(False)
            self._readers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._readers -= 1
            if self._readers == 0:
                sitk.ProcessObject.SetGlobalWarningDisplay(self._shown)


_warnings_off = _WarningsOff()


def open_itk(path: Path) -> StoredImage:
    """Read the header of a NRRD or MetaImage file."""
    for file in image_files(path):
        read_bytes(file, 0)  # ITK would not say why a file cannot be opened
    reader: Any = sitk.ImageFileReader()
    reader.SetNumberOfThreads(1)
    is_nrrd = image_suffix(path.name) in NRRD_SUFFIXES
    with _naming_errors(path):
        reader.SetImageIO("NrrdImageIO" if is_nrrd else "MetaImageIO")
        reader.SetFileName(str(path))
        reader.ReadImageInformation()
    image, stated = _open_file(reader, path), _SPACING.search(header_text(path))
    allowed_nans = 1 if image.count > 1 else 0  # the axis across the volumes has no spacing
    has_gaps = not stated or stated[1].lower().count("nan") > allowed_nans
    is_assumed = reader.GetDimension() < 3 or (has_gaps and 1 in image.geometry.spacing_mm)
    return replace(image, geometry=without_voxel_size(image.geometry)) if is_assumed else image


@contextmanager
def _naming_errors(path: Path) -> Iterator[None]:
    try:
        with _warnings_off:
            yield
    except (RuntimeError, TypeError) as error:
        if re.search("Failed to allocate|bad_alloc", str(error)):
            raise MemoryError from None
        lines = str(error).strip().splitlines() or ["no reason given"]
        cause = re.sub(r"^.*(ERROR: |\(0x\w+\): |\[nrrd\] \w+: )", "", lines[-1]).rstrip(". ")
        raise InputError(f"{path} is damaged or truncated ({cause}).") from None


def _open_file(reader: Any, path: Path) -> StoredImage:
    size, components = (*reader.GetSize(), 1, 1), reader.GetNumberOfComponents()
    metadata = {key: reader.GetMetaData(key) for key in reader.GetMetaDataKeys()}
    if "complex" in sitk.GetPixelIDValueAsString(reader.GetPixelID()):
        raise InputError(f"{path} holds complex numbers. Export the magnitude image.")
    if any("color" in kind for key, kind in metadata.items() if key.startswith("NRRD_kinds")):
        raise InputError(f"{path} holds RGB colours. Export the scan with one value per voxel.")
    if reader.GetDimension() > 4 or (components > 1 and size[3] > 1):
        raise InputError(f"{path} has too many axes; expected a volume or a list of volumes.")
    geometry = Geometry.from_affine(size[:3], _affine(reader), str(path))

    def volumes() -> Iterator[Array]:
        with _naming_errors(path):
            array = sitk.GetArrayFromImage(reader.Execute())
        for frame in array.reshape(size[3], size[2], size[1], size[0], components):
            yield from frame.T

    return StoredImage(
        geometry, components * size[3], volumes, segments=read_segments(metadata, path)
    )


def _affine(reader: Any) -> Array:
    axes = reader.GetDimension()
    used = min(axes, 3)
    steps = np.reshape(reader.GetDirection(), (axes, axes)) * reader.GetSpacing()
    affine = np.eye(4)
    affine[:used, :used] = steps[:used, :used]
    affine[:used, 3] = reader.GetOrigin()[:used]
    return LPS_TO_RAS @ affine

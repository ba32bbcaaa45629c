"""NIfTI and Analyze files.

nibabel parses the headers. The voxels are read here, with the faster isal for gzip, and without
nibabel's conversion to float64.
"""

import itertools
import logging
import math
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from isal import igzip, isal_zlib
from nibabel.filebasedimages import ImageFileError
from nibabel.orientations import aff2axcodes
from nibabel.spatialimages import HeaderDataError

from hqrf.core.arrays import Array, Floats, Shape
from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry, reordered
from hqrf.core.notices import warn
from hqrf.io.atomic import Writer, writing
from hqrf.io.images.formats import NIFTI_SUFFIXES, PAIR_SUFFIXES, image_suffix, pair_member
from hqrf.io.images.stored import StoredImage, with_flag, without_voxel_size
from hqrf.io.text import File, reading

_silent_logger = logging.Logger("repairs", logging.CRITICAL + 1)  # or nibabel prints its repairs
_GzipFile: Any = igzip.IGzipFile
_UNPACK_ERRORS: Any = (igzip.BadGzipFile, isal_zlib.error, OverflowError, ValueError)
_CHUNK_BYTES = 2**22
_VOLUMES_AGREE = 0.01  # the largest relative difference between the two forms' voxel volumes
_FORMS_AGREE_MM = 0.5
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # by NIfTI's code; millimetres and "unknown" are 1
_GRID_FIELDS = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)


def open_nifti(path: File) -> StoredImage:
    """Read the header of a NIfTI-1, NIfTI-2 or Analyze image."""
    paired = image_suffix(path.name) in PAIR_SUFFIXES
    with _reading(pair_member(Path(str(path)), ".hdr") if paired else path) as file:
        block = file.read(540)
    try:
        header = _parse_header(block, path)
        shape, dtype = header.get_data_shape(), header.get_data_dtype()
        if "scl_inter" in header and not np.isfinite(header["scl_inter"]):
            header["scl_inter"] = 0
        slope, intercept = header.get_slope_inter()
        if isinstance(header, nibabel.Nifti1Header):
            geometry = _nifti_geometry(header, shape, str(path))
        else:
            pair: Any = nibabel.load(str(path))  # SPM keeps the affine in a third file
            grid = Geometry.from_affine(_spatial(shape), pair.affine, str(path))
            geometry = _unoriented(grid, header)
        offset = max(header.get_data_offset(), 0 if paired else len(header.binaryblock) + 4)
    except (HeaderDataError, ImageFileError, KeyError, ValueError, OverflowError, OSError) as error:
        raise InputError(f"{path} has a damaged header: {error}.") from None
    _check_voxels(shape, dtype, str(path))
    count = math.prod(shape[3:])

    def volumes() -> Iterator[Array]:
        with _reading(pair_member(Path(str(path)), ".img") if paired else path) as file:
            file.seek(offset)
            for _ in range(count):
                yield _read_volume(file, geometry.stored_shape, dtype)
            file.read(1)  # gzip compares its checksum on reaching the end

    return StoredImage(geometry, count, volumes, slope or 1.0, intercept or 0.0)


def open_image(image: Any, source: str) -> StoredImage:
    """Treat a nibabel image like a file."""
    if not isinstance(image, nibabel.spatialimages.SpatialImage):
        raise InputError(f"{source} is a {type(image).__name__}; expected a nibabel image.")
    header: Any = image.header
    shape = image.shape
    affine = header.get_best_affine() if image.affine is None else image.affine
    if isinstance(header, nibabel.Nifti1Header) and np.allclose(affine, header.get_best_affine()):
        geometry = _nifti_geometry(header.copy(), shape, source)
    else:
        geometry = Geometry.from_affine(_spatial(shape), affine, source)
    data: Any = image.dataobj
    _check_voxels(shape, data.dtype, source)
    on_disk = isinstance(data, nibabel.arrayproxy.ArrayProxy)

    def volumes() -> Iterator[Array]:
        try:
            array = np.asarray(data.get_unscaled() if on_disk else data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"cannot read {source}: {error}") from None
        yield from np.moveaxis(array.reshape(*geometry.stored_shape, -1, order="F"), 3, 0)

    scaling = (float(data.slope), float(data.inter)) if on_disk else (1.0, 0.0)
    return StoredImage(geometry, math.prod(shape[3:]), volumes, *scaling)


@contextmanager
def _reading(path: File) -> Iterator[Any]:
    """Open a file, unpacking it if its content is gzip, whatever its name says."""
    with reading(path), path.open("rb") as file:
        try:
            packed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            with _GzipFile(fileobj=file) if packed else nullcontext(file) as stream:
                yield stream
        except EOFError:
            raise InputError(f"{path} is truncated: it ends early. Copy it again.") from None
        except _UNPACK_ERRORS as error:
            raise InputError(f"{path} is damaged ({error}). Copy it again.") from None


def _parse_header(block: bytes, path: File) -> Any:
    if nibabel.Nifti2Header.may_contain_header(block):
        header: Any = nibabel.Nifti2Header(block, check=False)
    elif nibabel.Nifti1Header.may_contain_header(block):
        header = nibabel.Nifti1Header(block[:348], check=False)
    elif image_suffix(path.name) in PAIR_SUFFIXES and len(block) >= 348:
        header = nibabel.Spm2AnalyzeHeader(block[:348], check=False)
    else:
        raise InputError(f"{path} is not a NIfTI file, or is truncated: it has no whole header.")
    # Checked first, as nibabel's repairs would put 1 mm in place of 0.
    if not header.get("sform_code") and 0 in header["pixdim"][1 : 1 + min(header["dim"][0], 3)]:
        raise InputError(f"{path} has a voxel spacing of 0 mm. Correct the spacing in its header.")
    header.check_fix(_silent_logger)
    return header


def _spatial(shape: Shape) -> Shape:
    return (*shape, 1, 1, 1)[:3]


def _check_voxels(shape: Shape, dtype: np.dtype[Any], source: str) -> None:
    if dtype.kind == "c":
        raise InputError(f"{source} holds complex numbers. Export the magnitude image.")
    if dtype.kind not in "biuf":
        kind = "RGB colours" if dtype.names else "no numbers"
        raise InputError(f"{source} holds {kind}. Export the scan with one value per voxel.")
    if min(shape, default=0) < 1 or sum(length > 1 for length in shape[3:]) > 1:
        raise InputError(f"{source} has the shape {shape}; expected a volume or a list of volumes.")


def _nifti_geometry(header: Any, shape: Shape, source: str) -> Geometry:
    unit_mm = _MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1.0)
    to_mm = np.array([[unit_mm]] * 3 + [[1.0]])
    with np.errstate(all="ignore"):
        affine = header.get_best_affine() * to_mm
    geometry = Geometry.from_affine(_spatial(shape), affine, source, header)
    if not header["sform_code"] and not header["qform_code"]:
        return _unoriented(geometry, header)
    is_single_slice = not header["sform_code"] and _lacks_thickness(header)
    # Scripts often save an array with the identity for its affine.
    is_placeholder = not header["xyzt_units"] & 7 and (np.abs(affine) == np.eye(4)).all()
    if is_single_slice or is_placeholder:
        return without_voxel_size(geometry)
    if header["sform_code"] and header["qform_code"]:
        corners = np.array(list(itertools.product(*((0, n) for n in _spatial(shape)), [1])))
        try:
            qform = header.get_qform() * to_mm
        except (ValueError, HeaderDataError):  # a broken qform harms nothing, as it is not used
            return geometry
        if (gap_mm := np.linalg.norm((qform - affine) @ corners.T, axis=0).max()) > _FORMS_AGREE_MM:
            warn(f"{source}: qform and sform lie {gap_mm:.1f} mm apart; using the sform.")
            is_usable = np.isfinite(qform).all() and abs(np.linalg.det(qform)) > 1e-12
            return _with_other_qform(geometry, qform) if is_usable else geometry
    return geometry


def _with_other_qform(geometry: Geometry, qform: Array) -> Geometry:
    """Record a qform that differs from the sform. Flag it if it gives other sides or volumes."""
    sform = geometry.stored_affine
    is_turned = aff2axcodes(qform) != aff2axcodes(sform)
    if is_turned or abs(np.linalg.det(qform) / np.linalg.det(sform) - 1) > _VOLUMES_AGREE:
        cause = "has another orientation or voxel size in its qform than in its sform"
        geometry = with_flag(geometry, "forms_disagree", cause)
    return replace(geometry, rival_affine=qform)


def _lacks_thickness(header: Any) -> bool:
    return bool(header["dim"][0] < 3 and header["pixdim"][3] == 1)


def _unoriented(geometry: Geometry, header: Any) -> Geometry:
    """Flag a grid that has no orientation, and its voxel size too if that is the default of 1."""
    has_units = header["xyzt_units"] & 7 if "xyzt_units" in header else header["vox_units"].item()
    if _lacks_thickness(header) or (geometry.spacing_mm == (1, 1, 1) and not has_units):
        geometry = without_voxel_size(geometry)
    cause = (
        "has neither qform nor sform, so its orientation is unknown: left and right may be "
        "exchanged"
    )
    return with_flag(geometry, "no_orientation", cause)


def _read_volume(file: Any, shape: Shape, dtype: np.dtype[Any]) -> Array:
    raw = np.empty(math.prod(shape) * dtype.itemsize, np.uint8)
    for start in range(0, raw.size, _CHUNK_BYTES):
        chunk = raw[start : start + _CHUNK_BYTES]
        if file.readinto(chunk.data) < chunk.size:
            raise EOFError
    return raw.view(dtype).reshape(shape, order="F")


def to_image(array: Array, geometry: Geometry) -> nibabel.Nifti1Image:
    """An RAS array [x, y, z] or [k, x, y, z] as an image on the input's own grid."""
    volumes = [geometry.to_stored(volume) for volume in _volumes(array, geometry)]
    header = output_header(array, geometry)
    data = np.stack(volumes, axis=3) if array.ndim == 4 else volumes[0].copy(order="K")
    kind: Any = (
        nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    )
    image: nibabel.Nifti1Image = kind(data, header.get_best_affine(), header)
    return image


def write_volume(path: Path, array: Array, geometry: Geometry, into: Writer = writing) -> None:
    """Write an RAS array [x, y, z] or [k, x, y, z], in its own type, on the input's own grid."""
    _write(path, output_header(array, geometry), _volumes(array, geometry), geometry, into)


def write_series(
    path: Path, volumes: Iterable[Floats], count: int, geometry: Geometry, into: Writer
) -> None:
    """Write `count` RAS volumes as one 4-D image, without ever holding them all."""
    like = np.broadcast_to(np.float32(0), (count, *geometry.shape))
    _write(path, output_header(like, geometry), volumes, geometry, into)


def _write(
    path: Path, header: Any, volumes: Iterable[Array], geometry: Geometry, into: Writer
) -> None:
    suffix = image_suffix(path.name)
    if suffix not in NIFTI_SUFFIXES:
        raise InputError(f"cannot write {path}: its name must end in .nii.gz or .nii.")
    header.set_data_offset(len(header.binaryblock) + 4)
    header.set_slope_inter(1, 0)
    slices = np.empty(geometry.stored_shape[::-1], header.get_data_dtype())
    with (
        into(path) as file,
        _gzip_writer(file) if suffix == ".nii.gz" else nullcontext(file) as out,
    ):
        out.write(header.binaryblock + bytes(4))  # no extensions follow
        for volume in volumes:
            raw = reordered(geometry.to_stored(volume).T, slices).reshape(-1).view(np.uint8)
            for start in range(0, raw.size, _CHUNK_BYTES):
                out.write(raw[start : start + _CHUNK_BYTES].data)


def _gzip_writer(file: Any) -> Any:
    """A gzip stream without a name or time, so that equal content gives equal bytes."""
    return _GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0)


def _volumes(array: Array, geometry: Geometry) -> Array:
    if array.ndim not in (3, 4) or array.shape[-3:] != geometry.shape:
        raise ValueError(f"an array of shape {array.shape} does not fit {geometry}")
    return array if array.ndim == 4 else array[None]


def output_header(array: Array, geometry: Geometry) -> Any:
    """A header with the input's grid. Its data type, scaling, window and intent are not copied."""
    source = geometry.header
    wide = isinstance(source, nibabel.Nifti2Header) or max(geometry.shape) >= 2**15
    header = nibabel.Nifti2Header() if wide else nibabel.Nifti1Header()
    header.set_data_shape(geometry.stored_shape + array.shape[:-3])
    header.set_data_dtype(np.uint8 if array.dtype == bool else array.dtype.newbyteorder("="))
    if source is None:
        header.set_qform(geometry.stored_affine, "scanner")
        header.set_sform(geometry.stored_affine, "scanner")
        header.set_xyzt_units("mm")
    else:
        for field in _GRID_FIELDS:
            header[field] = source[field]
        header["pixdim"][:4] = source["pixdim"][:4]
        header["xyzt_units"] = source["xyzt_units"] & 7
    return header

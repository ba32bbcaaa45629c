"""Small image files in the forms that people bring."""

import nibabel as nib
import numpy as np
import SimpleITK as sitk
from nibabel import orientations

from hqrf.core.case import Case
from hqrf.io.images.volumes import read_scan

AFFINE = np.array([[1.0, 0, 0, -4], [0, 2, 0, 10], [0, 0, 3, 7], [0, 0, 0, 1]])
VOXELS = np.random.default_rng(0).integers(1, 999, (6, 7, 8)).astype(np.int16)


def image(array=VOXELS, affine=AFFINE, axes="RAS"):
    """The RAS array, stored with its axes towards `axes`."""
    turn = orientations.ornt_transform(
        orientations.axcodes2ornt("RAS"), orientations.axcodes2ornt(axes)
    )
    return nib.Nifti1Image(array, affine, dtype=array.dtype).as_reoriented(turn)


def save(path, array=VOXELS, affine=AFFINE, axes="RAS"):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image(array, affine, axes), path)
    return path


def save_raw(path, array=VOXELS, **fields):
    """A .nii file with header fields that nibabel would not write."""
    header = image(array).header
    header["vox_offset"] = 352
    for name, value in fields.items():
        header[name] = value
    path.write_bytes(header.binaryblock + bytes(4) + array.tobytes(order="F"))
    return path


def shifted(by_mm):
    return nib.affines.from_matvec(AFFINE[:3, :3], AFFINE[:3, 3] + by_mm)


def scan_of(*paths, channels=None):
    return read_scan(Case("a", paths, channels or ("fat", "water")[: len(paths)]))


def itk_image(array=VOXELS):
    """The RAS array [x, y, z] or [x, y, z, component] on `AFFINE`."""
    result = sitk.GetImageFromArray(array.swapaxes(0, 2), isVector=array.ndim == 4)
    result.SetSpacing((1.0, 2.0, 3.0))
    result.SetOrigin((4.0, -10.0, 7.0))
    result.SetDirection((-1.0, 0, 0, 0, -1.0, 0, 0, 0, 1.0))
    return result


def save_dicom(folder, array=VOXELS, series="1.2.3", prefix="a"):
    """A series on `AFFINE`, whose file names run against its slices."""
    folder.mkdir(parents=True, exist_ok=True)
    volume, writer = itk_image(array), sitk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    for z in range(array.shape[2]):
        layer = volume[:, :, z]
        position = volume.TransformIndexToPhysicalPoint((0, 0, z))
        tags = {
            "0008|0060": "MR",
            "0020|000e": series,
            "0020|0032": "\\".join(map(str, position)),
            "0020|0037": "-1\\0\\0\\0\\-1\\0",
        }
        for tag, value in tags.items():
            layer.SetMetaData(tag, value)
        writer.SetFileName(str(folder / f"{prefix}{99 - z}.dcm"))
        writer.Execute(layer)
    return folder

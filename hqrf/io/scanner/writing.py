"""Writing volumes as DICOM series, for the demo and the benchmarks."""

from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid

from hqrf.core.arrays import Array
from hqrf.core.geometry import LPS_TO_RAS
from hqrf.io.atomic import writing


def write_dicom(
    folder: Path, volume: Array, affine: Array, patient: str, number: int, **elements: object
) -> None:
    """Write a classic MR series, with a file per slice. Values are rounded to 16 bits."""
    steps = (LPS_TO_RAS @ affine)[:3]
    sizes_mm = np.linalg.norm(steps[:, :3], axis=0)
    dataset, dataset.file_meta = Dataset(), FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    common: dict[str, Any] = {
        "SOPClassUID": uid.MRImageStorage,
        "Modality": "MR",
        "ImageType": ["DERIVED", "PRIMARY"],
        "PatientID": patient,
        "StudyInstanceUID": _uid(patient),
        "SeriesInstanceUID": _uid(patient, number),
        "SeriesNumber": number,
        "ImageOrientationPatient": (steps[:, :2] / sizes_mm[:2]).T.ravel().round(8).tolist(),
        "PixelSpacing": sizes_mm[[1, 0]].round(6).tolist(),
        "SliceThickness": round(float(sizes_mm[2]), 6),
        **elements,
    }
    for keyword, value in common.items():
        setattr(dataset, keyword, value)
    slices = np.rint(volume.T).clip(0, 2**16 - 1).astype("<u2")
    dataset.set_pixel_data(slices[0], "MONOCHROME2", 16, generate_instance_uid=False)
    for z, values in enumerate(slices):
        dataset.PixelData = values.tobytes()
        dataset.SOPInstanceUID = _uid(patient, number, z)
        dataset.InstanceNumber = z + 1
        dataset.ImagePositionPatient = (steps @ [0, 0, z, 1]).round(5).tolist()
        with writing(folder / f"{number:03d}_{z + 1:04d}.dcm", durable=False) as file:
            dataset.save_as(file, enforce_file_format=True)


def _uid(*parts: object) -> str:
    return uid.generate_uid(entropy_srcs=[repr(parts)])

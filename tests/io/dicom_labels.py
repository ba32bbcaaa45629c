"""Segmentations and structure sets built in code, for the slices of `tests.io.dicom`."""

from copy import deepcopy

import highdicom
import numpy as np
from pydicom import FileMetaDataset, uid
from pydicom.sr.codedict import codes

from tests.io.dicom import filled


def segmentation(slices, masks, kind="BINARY", number=300, **tags):
    """`masks` are [x, y, z] by name, as the slices store them. Empty frames are left out."""
    sources = deepcopy(slices)
    for one in sources:
        filled(dict.fromkeys(("PatientSex", "AccessionNumber", "StudyID"), ""), one)
        one.FrameOfReferenceUID = "1.2.3"
    described = [
        highdicom.seg.SegmentDescription(at, name, codes.SCT.Tissue, codes.SCT.Tissue, "MANUAL")
        for at, name in enumerate(masks, start=1)
    ]
    pixels = np.stack([mask.T for mask in masks.values()], axis=3)
    pixels = 0.1 + 0.7 * pixels if kind == "FRACTIONAL" else pixels.astype(np.uint8)
    names = uid.generate_uid(), number, uid.generate_uid(), 1, *["test"] * 4
    return filled(tags, highdicom.seg.Segmentation(sources, pixels, kind, described, *names))


def box(x, y):
    """The outline of the pixels from the first of each pair up to, but without, the second."""
    return np.array([(x[0], y[0]), (x[1], y[0]), (x[1], y[1]), (x[0], y[1])]) - 0.5


def structure_set(slices, regions, number=301, **tags):
    """`regions` have a name, and pairs of a slice's index and a polygon of (column, row)."""

    def contour(z, polygon):
        one = slices[z]
        steps = np.reshape(one.ImageOrientationPatient, (2, 3)) * np.c_[one.PixelSpacing[::-1]]
        points = (polygon @ steps + one.ImagePositionPatient).round(3).ravel().tolist()
        return filled({"ContourGeometricType": "CLOSED_PLANAR", "ContourData": points})

    series = filled({"SeriesInstanceUID": slices[0].SeriesInstanceUID})
    study = filled({"RTReferencedSeriesSequence": [series]})
    shared = ("PatientID", "PatientName", "StudyInstanceUID")
    dataset = filled(
        {
            **{key: slices[0].get(key) for key in shared},
            "SpecificCharacterSet": "ISO_IR 192",
            "SOPClassUID": uid.RTStructureSetStorage,
            "SOPInstanceUID": uid.generate_uid(),
            "Modality": "RTSTRUCT",
            "SeriesInstanceUID": uid.generate_uid(),
            "SeriesNumber": number,
            "ReferencedFrameOfReferenceSequence": [filled({"RTReferencedStudySequence": [study]})],
            "StructureSetROISequence": [
                filled({"ROINumber": 9 - at, "ROIName": name}) for at, name in enumerate(regions)
            ],
            "ROIContourSequence": [
                filled(
                    {"ReferencedROINumber": 9 - at, "ContourSequence": [contour(*c) for c in own]}
                )
                for at, own in enumerate(regions.values())
            ],
            **tags,
        }
    )
    dataset.file_meta = filled({"TransferSyntaxUID": uid.ImplicitVRLittleEndian}, FileMetaDataset())
    return dataset

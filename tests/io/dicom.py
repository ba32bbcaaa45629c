"""DICOM files built in code, in the forms that scanners and archives write."""

from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid

from tests.io.images import AFFINE, VOXELS

FAT, WATER = VOXELS * 0 + 200, VOXELS * 0 + 800
FAT[0, 0, 0], WATER[0, 0, 0] = 100, 400


@dataclass
class Stack:
    """A volume [x, y, z] of stored values. `tags` go by keyword, or by number with a type."""

    values: np.ndarray = field(default_factory=lambda: VOXELS)
    tags: dict = field(default_factory=dict)
    affine: np.ndarray = field(default_factory=lambda: AFFINE)
    slopes: tuple = ()

    def frame_tags(self, z):
        lps = np.diag([-1, -1, 1]) @ self.affine[:3]
        sizes = np.linalg.norm(lps[:, :3], axis=0)
        slope = {"RescaleSlope": self.slopes[z], "RescaleIntercept": 0} if self.slopes else {}
        return {
            "ImagePositionPatient": (lps @ [0, 0, z, 1]).round(6).tolist(),
            "ImageOrientationPatient": (lps[:, :2] / sizes[:2]).T.ravel().round(8).tolist(),
            "PixelSpacing": sizes[[1, 0]].round(6).tolist(),
            "SliceThickness": round(sizes[2], 6),
            **slope,
            **self.tags,
        }


def filled(tags, dataset=None):
    dataset = Dataset() if dataset is None else dataset
    for key, value in tags.items():
        if value is None:
            dataset.pop(key, None)
        elif isinstance(key, int):
            dataset.add_new(key, *value)
        else:
            setattr(dataset, key, value)
    return dataset


def _base(kind, pixels, number, patient, study, tags):
    dataset = filled(
        {
            "SOPClassUID": kind,
            "SOPInstanceUID": uid.generate_uid(),
            "Modality": "MR",
            "Manufacturer": "SIEMENS",
            "PatientID": patient,
            "PatientName": "Doe^Jane",
            "PatientBirthDate": "19700102",
            "StudyDate": study,
            "StudyTime": "101500",
            "StudyInstanceUID": uid.generate_uid(entropy_srcs=[patient, study]),
            "SeriesInstanceUID": uid.generate_uid(entropy_srcs=[patient, study, str(number)]),
            "SeriesNumber": number,
            "ImageType": ["ORIGINAL", "PRIMARY", "M"],
            "ScanningSequence": "GR",
            "MagneticFieldStrength": 1.5,
            "Rows": pixels.shape[-2],
            "Columns": pixels.shape[-1],
            "SamplesPerPixel": 1,
            "PhotometricInterpretation": "MONOCHROME2",
            "BitsAllocated": 16,
            "BitsStored": 16,
            "HighBit": 15,
            "PixelRepresentation": int(pixels.min() < 0),
        }
        | tags
    )
    dataset.add_new("PixelData", "OW", pixels.astype("<i2").tobytes())
    dataset.file_meta = filled({"TransferSyntaxUID": uid.ExplicitVRLittleEndian}, FileMetaDataset())
    return dataset


def classic(stack, number=1, patient="P1", study="20240131"):
    """A data set per slice, numbered against their positions."""
    return [
        _base(
            uid.MRImageStorage,
            stack.values[:, :, z].T,
            *(number, patient, study),
            {"InstanceNumber": 999 - z} | stack.frame_tags(z),
        )
        for z in range(stack.values.shape[2])
    ]


_GROUPS = {
    "PlanePositionSequence": ["ImagePositionPatient"],
    "PlaneOrientationSequence": ["ImageOrientationPatient"],
    "PixelMeasuresSequence": ["PixelSpacing", "SliceThickness"],
    "PixelValueTransformationSequence": ["RescaleSlope", "RescaleIntercept"],
    "MRImageFrameTypeSequence": ["FrameType", "ComplexImageComponent"],
    "MREchoSequence": ["EffectiveEchoTime"],
    "FrameContentSequence": ["StackID", "InStackPositionNumber", "DimensionIndexValues"],
}


def enhanced(stacks, order=None, number=1, patient="P1", **tags):
    """One data set. `order` picks and arranges the frames."""
    frames = [
        (stack.values[:, :, z].T, {"DimensionIndexValues": [1, z + 1, at]} | stack.frame_tags(z))
        for at, stack in enumerate(stacks)
        for z in range(stack.values.shape[2])
    ]
    frames = [frames[index] for index in order] if order else frames
    groups = []
    for _, own in frames:
        group = Dataset()
        for name, keys in _GROUPS.items():
            setattr(group, name, [filled({key: own.get(key) for key in keys})])
        filled({"RealWorldValueMappingSequence": own.get("RealWorldValueMappingSequence")}, group)
        if siemens := {key: own.pop(key) for key in (0x00210011, 0x00211175) if key in own}:
            group.add_new(0x002111FE, "SQ", [filled(siemens)])
        if private := {key: value for key, value in own.items() if isinstance(key, int)}:
            group.add_new(0x2005140F, "SQ", [filled(private)])
        groups.append(group)
    pixels = np.array([values for values, _ in frames])
    tags |= {"NumberOfFrames": len(frames), "PerFrameFunctionalGroupsSequence": groups}
    return [_base(uid.EnhancedMRImageStorage, pixels, number, patient, "20240131", tags)]


def save(folder, *groups, syntax=None):
    """Under names that say nothing."""
    folder.mkdir(parents=True, exist_ok=True)
    taken = len(list(folder.iterdir()))
    for place, dataset in enumerate((one for group in groups for one in group), start=taken):
        if syntax:
            dataset = deepcopy(dataset)
            dataset.file_meta.TransferSyntaxUID = syntax
        dataset.save_as(folder / f"IM{place:04d}", enforce_file_format=True)
    return folder


def dixon(fat=FAT, water=WATER, affine=AFFINE, first=1, name="vibe", **study):
    """A fat and a water series, named as by Siemens."""
    pairs = enumerate(((fat, "F"), (water, "W")), start=first)
    return [
        dataset
        for number, (values, end) in pairs
        for dataset in classic(
            Stack(values, {"SeriesDescription": f"{name}_{end}"}, affine), number, **study
        )
    ]

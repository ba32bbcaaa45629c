"""Check hqrf's readers of DICOM labels against programs that are not hqrf's.

    python scripts/dicom_labels.py DATA OUT

Public scans are written as DICOM. dcmqi makes a segmentation of their labels, and plastimatch a
structure set, which `hqrf import` reads. plastimatch also fills those outlines after they have been
moved off the voxels' edges. itkimage2segimage (dcmqi) and plastimatch must be on the PATH.
"""

import json
import logging
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
from nibabel.processing import resample_from_to

import hqrf
from hqrf.io.scanner.writing import write_dicom
from hqrf.study.cohorts.cases import read_cases

SETS = ("chaos", "thigh", "acdc", "spine")
SCANNERS = {  # dcmqi takes no enhanced file
    "ge_dual_echo": {},
    "philips_classic_two_echoes": {"2001.1": "opposed", "2001.3": "inphase"},
}
TISSUE = {"CodeValue": "85756007", "CodingSchemeDesignator": "SCT", "CodeMeaning": "Tissue"}


def run(*command):
    subprocess.run(command, capture_output=True, check=True)


def export_scan(data, export):
    """A data set's first scan as an export, and its labels with DICOM's usual axes."""
    case = read_cases(data / "cases.csv").cases[0]
    scan, labels = nib.load(case.images[0]), nib.load(case.labels)
    turn = nib.orientations.ornt_transform(
        nib.io_orientation(scan.affine), nib.orientations.axcodes2ornt("LPS")
    )
    scan, labels = scan.as_reoriented(turn), labels.as_reoriented(turn)
    voxels = 1000 * scan.get_fdata() / scan.get_fdata().max()
    tags = {"SeriesDescription": "dixon_water", "FrameOfReferenceUID": "1.2.3"}
    write_dicom(export, voxels, scan.affine, "P1", 1, **tags)
    return nib.Nifti1Image(np.asarray(labels.dataobj, np.uint8), scan.affine)


def brightness_labels(export, roles, out):
    """Three classes of brightness, without the first slice."""
    (case,) = hqrf.import_scans(export, out, roles=roles).cases
    image = nib.load(max((out / case).glob("*.nii.gz")))
    values = image.get_fdata()
    labels = np.digitize(values, np.quantile(values, [0.7, 0.85, 0.95])).astype(np.uint8)
    labels[..., 0] = 0
    return nib.Nifti1Image(labels, image.affine)


def masks_of(labels):
    values = np.asarray(labels.dataobj)
    return {f"class{value}": values == value for value in np.unique(values)[1:].tolist()}


def by_dcmqi(labels, export, out):
    segments = [
        {
            "labelID": int(name.removeprefix("class")),
            "SegmentLabel": name,
            "SegmentAlgorithmType": "MANUAL",
            "SegmentedPropertyCategoryCodeSequence": TISSUE,
            "SegmentedPropertyTypeCodeSequence": TISSUE,
        }
        for name in masks_of(labels)
    ]
    out.mkdir()
    (out / "meta.json").write_text(json.dumps({"segmentAttributes": [segments]}))
    nib.save(labels, out / "labels.nii.gz")
    inputs = ("--inputImageList", out / "labels.nii.gz", "--inputMetadata", out / "meta.json")
    run("itkimage2segimage", *inputs, "--inputDICOMDirectory", export, "--outputDICOM", out / "seg")
    return out / "seg"


def by_plastimatch(labels, export, out):
    (out / "masks").mkdir(parents=True)
    for name, mask in masks_of(labels).items():
        nib.save(
            nib.Nifti1Image(mask.astype(np.uint8), labels.affine), out / f"masks/{name}.nii.gz"
        )
    inputs = ("--input-prefix", out / "masks", "--referenced-ct", export)
    run("plastimatch", "convert", *inputs, "--output-dicom", out / "dicom")
    return next((out / "dicom").glob("rtss*"))


def turned(structure_set, out):
    """The outlines, turned by 3° about their middle."""
    dataset = pydicom.dcmread(structure_set)
    contours = [one for region in dataset.ROIContourSequence for one in region.ContourSequence]
    points = [np.array(one.ContourData, float).reshape(-1, 3) for one in contours]
    middle, turn = np.concatenate(points).mean(axis=0), nib.eulerangles.euler2mat(np.radians(3))
    for contour, own in zip(contours, points, strict=True):
        contour.ContourData = ((own - middle) @ turn + middle).round(4).ravel().tolist()
    dataset.save_as(out)
    return out


def filled_by_plastimatch(structure_set, labels, out):
    out.mkdir()
    nib.save(labels, out / "grid.nii.gz")
    options = ("--fixed", out / "grid.nii.gz", "--xor-contours", "--prefix-format", "nii.gz")
    run(
        "plastimatch",
        "convert",
        "--input",
        structure_set,
        *options,
        "--output-prefix",
        out / "masks",
    )
    return read_masks(out / "masks", labels)


def read_masks(folder, like):
    return {
        path.name.removesuffix(".nii.gz"): resample_from_to(
            nib.load(path), like, order=0, mode="grid-constant"
        ).get_fdata()
        > 0
        for path in folder.glob("*.nii.gz")
    }


def differing(file, expected, labels, export, roles):
    """In how many voxels the imported masks are not the expected ones."""
    both = shutil.copytree(export, file.parent / "export")
    shutil.copy(file, both)
    (case,) = hqrf.import_scans(both, file.parent / "cohort", roles=roles).cases
    found = read_masks(file.parent / "cohort" / case / "dicom_labels", labels)
    return sum(np.count_nonzero(mask != found.get(name, False)) for name, mask in expected.items())


def check(name, labels, export, roles, out, with_outlines):
    masks, source = masks_of(labels), (labels, export, roles)
    counts = [differing(by_dcmqi(labels, export, out / "dcmqi"), masks, *source)]
    if with_outlines:
        outlines = by_plastimatch(labels, export, out / "plastimatch")
        moved = turned(outlines, out / "turned.dcm")
        filled = filled_by_plastimatch(moved, labels, out / "filled")
        counts += [differing(outlines, masks, *source), differing(moved, filled, *source)]
    n_voxels = np.count_nonzero(labels.dataobj)
    print(f"| {name} | {n_voxels:,} | {' | '.join(map(str, [*counts, '', ''][:3]))} |", flush=True)
    # A voxel's centre may lie within rounding of a turned outline.
    return not any(counts[:2]) and max(counts) <= n_voxels / 5000


def main(data, out):
    logging.disable(logging.WARNING)
    print("| Scan | Voxels | SEG | RTSTRUCT | RTSTRUCT, turned |\n|---|---|---|---|---|")
    results = []
    for name in SETS:
        labels = export_scan(data / name, export := out / name / "source")
        results.append(check(name, labels, export, {}, out / name, with_outlines=True))
    for name, roles in SCANNERS.items():
        export = data / "formats/dicom" / name
        labels = brightness_labels(export, roles, out / name / "plain")
        results.append(check(name, labels, export, roles, out / name, with_outlines=False))
    sys.exit(not all(results))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

"""Check what `hqrf convert` writes, with programs that are not hqrf's.

    python scripts/conversions.py DATA OUT

DATA/formats/dicom holds the real series. These must be on the PATH: dciodvfy (dicom3tools),
segimage2itkimage (dcmqi) and bids-validator-deno.
"""

import json
import logging
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.processing import resample_from_to

import hqrf
from hqrf.io.scanner.writing import write_dicom
from hqrf.phantom import make_phantom

# The Philips and Siemens series are no fat-water scans, so they are given roles.
REAL = {
    "ge_dual_echo": {},
    "philips_classic_two_echoes": {"2001.1": "opposed", "2001.3": "inphase"},
    "philips_enhanced_two_echoes": {"2001.2": "opposed", "2001.4": "inphase"},
    "philips_enhanced_two_types": {"801.2": "water"},
    "siemens_enhanced": {"6": "water"},
}
STATIONS = ((0, 28, 1.0), (22, 52, 2.5), (46, 72, 0.6))


def build_stations(export):
    phantom = make_phantom(0, (63, 47, 72))
    tilt = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, -0.1, 0.15))
    for place, (start, stop, gain) in enumerate(STATIONS):
        affine = tilt @ phantom.affine @ nib.affines.from_matvec(np.eye(3), [0, 0, start])
        for offset, (end, image) in enumerate({"F": phantom.fat, "W": phantom.water}.items()):
            volume, number = gain * image[..., start:stop], 2 * place + offset + 1
            write_dicom(export, volume, affine, "P1", number, SeriesDescription=f"dixon_{end}")


def draw_mask(image):
    """Three classes of brightness, without the first and the last slice."""
    values = image.get_fdata()
    labels = np.digitize(values, np.quantile(values, [0.7, 0.85, 0.95])).astype(np.uint8)
    labels[..., [0, -1]] = 0
    return nib.Nifti1Image(labels, image.affine)


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False)


def standard_errors(path):
    found = run("dciodvfy", path)
    if "Segmentation" not in found.stderr:
        sys.exit(f"dciodvfy did not read {path}: {found.stderr}")
    return {line for line in found.stderr.splitlines() if line.startswith("Error")}


def read_by_dcmqi(path, mask, folder):
    """The segments' voxels on the mask's grid, as dcmqi reads them."""
    folder.mkdir(parents=True)
    options = ("--inputDICOM", path, "--outputDirectory", folder, "--outputType", "nifti")
    run("segimage2itkimage", *options).check_returncode()
    labels = np.zeros(mask.shape, np.uint8)
    for file in folder.glob("*.nii.gz"):
        labels |= np.asarray(
            resample_from_to(nib.load(file), mask, order=0, mode="grid-constant").dataobj, np.uint8
        )
    return labels


def bids_errors(folder):
    issues = json.loads(run("bids-validator-deno", folder, "--format", "json").stdout)["issues"]
    return [issue["code"] for issue in issues["issues"] if issue["severity"] == "error"]


def check(name, export, roles, out):
    (case,) = hqrf.import_scans(export, out / "cohort", roles=roles).cases
    mask = draw_mask(nib.load(max((out / "cohort" / case).glob("*.nii.gz"))))
    (out / "masks").mkdir()
    nib.save(mask, out / "masks" / f"{case}.nii.gz")
    inputs = out / "masks", out / "cohort/cases.csv"
    hqrf.convert(*inputs, out / "bids", to="bids")
    files = hqrf.convert(*inputs, out / "segs", to="dicom-seg", source=export).files[case]
    read = np.bitwise_or.reduce([read_by_dcmqi(f, mask, out / "dcmqi" / f.stem) for f in files])
    wrong = np.count_nonzero(read != mask.dataobj)
    errors = [*sorted(set.union(*map(standard_errors, files))), *bids_errors(out / "bids")]
    print(
        f"| {name} | {len(files)} | {np.count_nonzero(mask.dataobj):,} | {wrong} | {len(errors)} |"
    )
    for error in errors:
        print(error, file=sys.stderr)
    return not (wrong or errors)


def main(data, out):
    logging.disable(logging.WARNING)
    build_stations(out / "export")
    exports = {"three tilted stations": (out / "export", {})}
    exports |= {name: (data / "formats/dicom" / name, roles) for name, roles in REAL.items()}
    print("| Source | Objects | Voxels | Read otherwise by dcmqi | Errors |\n|---|---|---|---|---|")
    results = [check(name, *own, out / name) for name, own in exports.items()]
    sys.exit(not all(results))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

"""A muscle of 4.32 ml with a fat fraction of 0.1, and a marrow of 1.28 ml with 0.8."""

import nibabel as nib
import numpy as np
import SimpleITK as sitk

import hqrf

AFFINE = np.diag([2.0, 2.0, 5.0, 1.0])
MUSCLE, MARROW = np.s_[2:8, 2:8, 2:8], np.s_[12:16, 10:14, 5:9]


def blocks(muscle=1, marrow=2, rest=0, dtype=np.uint8):
    volume = np.full((20, 18, 12), rest, dtype)
    volume[MUSCLE], volume[MARROW] = muscle, marrow
    return volume


def fat():
    return blocks(100, 800, 0, np.float32)


def water():
    return blocks(900, 200, 0, np.float32)


def save(path, volume, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(volume, affine), path)
    return path


def save_segments(path, labels, names, start=(0, 0, 0)):
    image = sitk.GetImageFromArray(np.ascontiguousarray(labels.T))
    image.SetSpacing((2, 2, 5))
    image.SetDirection((-1, 0, 0, 0, -1, 0, 0, 0, 1))
    image.SetOrigin(np.multiply(start, (-2.0, -2, 5)).tolist())
    for index, (value, name) in enumerate(names.items()):
        for key, text in {"Name": name, "LabelValue": value, "Layer": 0}.items():
            image.SetMetaData(f"Segment{index}_{key}", str(text))
    path.parent.mkdir(parents=True, exist_ok=True)
    sitk.WriteImage(image, path)
    return path


def write_cases(folder, labels=None, **channels):
    """Cases a and b, which share their channels; `labels` names their label files."""
    channels = channels or {"fat": fat(), "water": water()}
    files = ",".join(save(folder / f"{n}.nii", v).name for n, v in channels.items())
    rows = [f"{case},{files},{(labels or {}).get(case, '')}" for case in "ab"]
    (folder / "cases.csv").write_text("\n".join([f"case,{','.join(channels)},labels", *rows]))
    return folder / "cases.csv"


def measure(folder, **options):
    """The rows by case and name, after giving case a a mask if the folder has none."""
    if not (folder / "masks").exists():
        save(folder / "masks/a.nii", blocks())
    table = hqrf.measure(folder / "masks", folder / "cases.csv", folder / "t.csv", **options)
    return {(row["case"], row["name"]): row for row in table.rows}

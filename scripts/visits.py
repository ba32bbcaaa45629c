"""How well `measure --shared-coverage` undoes a change of coverage and pose, on real thighs.

    python scripts/visits.py DATA OUT

A second visit is made from each scan and its labels, so every true change is zero.
"""

import logging
import sys
from pathlib import Path

import harness
import nibabel as nib
import numpy as np
from scipy import ndimage

import hqrf


def fewer_slices(volume, _order):
    return volume[..., 2:]


def legs_moved(volume, order):
    """Each leg is turned outward by 10°. One lies two slices higher, and the other one."""
    middle, legs = len(volume) // 2, []
    for leg, degrees, start in (volume[:middle], 10, 2), (volume[middle:], -10, 1):
        turned = ndimage.rotate(leg, degrees, reshape=False, order=order)
        legs.append(turned[..., start : start + volume.shape[2] - 3])
    return np.concatenate(legs)


def margin_zeroed(volume, _order):
    """A wedge of zeros, as after resampling, takes the outer part of one leg."""
    x, y, z = np.ogrid[tuple(map(slice, volume.shape))]
    return volume * (x + (y - volume.shape[1] / 2) / 4 + z > len(volume) / 7)


def write_visits(manifest, change, folder):
    (folder / "masks").mkdir(parents=True, exist_ok=True)
    rows = []
    for scan in harness.read_rows(manifest):
        for visit in "ab":
            row = {"case": f"{scan['case']}{visit}", "subject": scan["case"]}
            for role in ("fat", "water", "labels"):
                image = nib.as_closest_canonical(nib.load(scan[role]))
                volume = np.asarray(image.dataobj)
                volume = change(volume, int(role != "labels")) if visit == "b" else volume
                name = (
                    f"masks/{row['case']}.nii" if role == "labels" else f"{row['case']}{role}.nii"
                )
                nib.save(nib.Nifti1Image(volume, image.affine), folder / name)
                row[role] = name
            rows.append(row)
    return harness.write_rows(folder / "cases.csv", rows)


def compare(manifest, shared):
    """The changes from visit to visit, and the rows that are flagged."""
    folder = manifest.parent
    options = {"split_sides": True, "shared_coverage": shared}
    rows = hqrf.measure(folder / "masks", manifest, folder / "table.csv", **options).rows
    first, second = ([row for row in rows if row["case"].endswith(end)] for end in "ab")
    columns = ("volume_ml", "fat_fraction_core")
    one, other = (np.array([[row[c] for c in columns] for row in own]) for own in (first, second))
    volumes, fractions = abs(other[:, 0] / one[:, 0] - 1), abs(other[:, 1] - one[:, 1])
    is_flagged = np.array(["coverage_differs" in row["flags"] for row in second])
    return [
        f"{np.median(volumes):.1%}, {volumes.max():.1%}",
        f"{fractions.max():.3f}",
        f"{is_flagged.sum()} of {len(second)}",
        f"{volumes[~is_flagged].max(initial=0):.1%}",
    ]


def main(data, output):
    logging.disable(logging.WARNING)
    titles = ("Volume: median, largest", "Core, largest", "Flagged", "Volume, largest unflagged")
    harness.print_header("Second visit", "Option", *titles)
    for change in (fewer_slices, legs_moved, margin_zeroed):
        manifest = write_visits(data / "thigh/cases.csv", change, output / change.__name__)
        for shared in (False, True):
            name = change.__name__.replace("_", " ").capitalize()
            harness.print_row([name, "with" if shared else "without", *compare(manifest, shared)])


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

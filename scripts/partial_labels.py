"""The cost in Dice of drawing only every fifth slice, or half of the classes in each scan."""

import argparse
import shutil
from pathlib import Path

import harness
import nibabel
import numpy as np

STEP = 5

Rows = list[dict[str, object]]


def every_fifth_slice(rows: Rows, folder: Path) -> Rows:
    """Each scan starts at another slice."""
    found = []
    for number, row in enumerate(rows):
        image = nibabel.load(row["labels"])
        labels = np.array(image.dataobj)
        axis = harness.slice_axis(image)
        undrawn = np.arange(labels.shape[axis]) % STEP != number % STEP
        np.moveaxis(labels, axis, 0)[undrawn] = 0
        folder.mkdir(parents=True, exist_ok=True)
        path = folder.absolute() / f"{row['case']}.nii.gz"
        nibabel.save(nibabel.Nifti1Image(labels, image.affine, image.header), path)
        found.append(row | {"labels": path})
    return found


def half_of_the_classes(rows: Rows) -> Rows:
    """Every other scan has the odd label values, and the rest the even ones."""
    values = np.unique(nibabel.load(rows[0]["labels"]).dataobj)[1:].astype(int)
    halves = [" ".join(f"label_{value}" for value in values[start::2]) for start in (0, 1)]
    return [row | {"labelled": halves[n % 2]} for n, row in enumerate(rows) if all(halves)]


def dice(training: Rows, manifest: Path, folder: Path, **settings: str) -> float | str:
    if not training:
        return ""
    config = harness.write_config(
        folder, harness.write_rows(folder / "cases.csv", training), **settings
    )
    harness.hqrf("train", config)
    masks = folder / "masks"
    harness.hqrf("predict", folder / "model.pkl", manifest, "--split", "test", "-o", masks)
    shutil.rmtree(folder / "cache")
    return float(np.mean(harness.dice_on_test(masks, manifest)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds a folder with a cases.csv per data set")
    parser.add_argument("names", nargs="*", default=["chaos", "spine", "hippocampus", "mouse"])
    parser.add_argument("--output", type=Path, default=Path("runs/partial"))
    options = parser.parse_args()
    harness.print_header("Data", "Every fifth slice, spaced", "As some", "Half of the classes")
    for manifest in harness.data_sets(options.data, options.names):
        folder = options.output / manifest.parent.name
        shutil.rmtree(folder, ignore_errors=True)
        rows = harness.read_rows(manifest, "train")
        sparse = every_fifth_slice(rows, folder / "labels")
        scores = [dice(sparse, manifest, folder / k, drawn_slices=k) for k in ("spaced", "some")]
        scores.append(dice(half_of_the_classes(rows), manifest, folder / "half"))
        harness.print_row([manifest.parent.name, *scores])


if __name__ == "__main__":
    main()

"""A model's Dice against the slices that were drawn: a few of many scans, or whole scans.

Drawing is simulated by copying labels. The drawn slices are finished and adopted as a user would.
"""

import argparse
import logging
import shutil
from pathlib import Path

import harness
import nibabel
import numpy as np

import hqrf

PLACES = (0.12, 0.5, 0.88)  # of the labelled region's length
SPREAD, WHOLE, MOST_TESTS = (5, 10), (1, 3), 20

Rows = list[dict[str, object]]


def slices_of(row: dict[str, object]) -> tuple[nibabel.Nifti1Image, int, np.ndarray]:
    """The labels, the axis of their thickest slices, and the slices that hold any."""
    image = nibabel.load(row["labels"])
    axis = harness.slice_axis(image)
    filled = np.moveaxis(np.asarray(image.dataobj), axis, 0).any(axis=(1, 2))
    return image, axis, np.flatnonzero(filled)


def draw_three_slices(row: dict[str, object], folder: Path) -> None:
    image, axis, filled = slices_of(row)
    drawn = np.rint(filled[0] + np.multiply(PLACES, filled[-1] - filled[0]))
    labels = np.array(image.dataobj)
    np.moveaxis(labels, axis, 0)[~np.isin(np.arange(labels.shape[axis]), drawn)] = 0
    folder.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(labels, image.affine), folder / f"{row['case']}.nii.gz")


def dice(training: Rows, test: Rows, folder: Path, is_spread: bool) -> float:
    shutil.rmtree(folder, ignore_errors=True)
    rows = [row | {"labels": ""} for row in training] if is_spread else training
    manifest = harness.write_rows(folder / "cases.csv", [*rows, *test])
    config = harness.write_config(folder, manifest)
    if is_spread:
        for row in training:
            draw_three_slices(row, folder / "drawn")
        hqrf.finish(folder / "drawn", manifest)
        hqrf.adopt(folder / "drawn", manifest)
    hqrf.predict(hqrf.train(config), manifest, folder / "masks", split="test")
    shutil.rmtree(folder / "cache")
    return hqrf.evaluate(folder / "masks", manifest, split="test").foreground_mean["dice"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds a folder with a cases.csv per data set")
    parser.add_argument("names", nargs="*", default=["acdc", "chaos", "spine", "hippocampus"])
    parser.add_argument("--output", type=Path, default=Path("runs/drawing"))
    options = parser.parse_args()
    logging.getLogger("hqrf").setLevel(logging.ERROR)
    ways = [*((n, True) for n in SPREAD), *((n, False) for n in WHOLE)]
    harness.print_header("Data", *(f"{n} × 3 slices" if few else f"{n} whole" for n, few in ways))
    for manifest in harness.data_sets(options.data, options.names):
        train, test = (harness.read_rows(manifest, split) for split in ("train", "test"))
        cells, folder = [], options.output.absolute() / manifest.parent.name
        for count, is_spread in ways:
            # Two interleaved choices of scans, where there are enough.
            halves = [train[:count]] if len(train) < 2 * count else [train[0::2], train[1::2]]
            halves = [half[:count] for half in halves]
            scores = [dice(half, test[:MOST_TESTS], folder, is_spread) for half in halves]
            whole = np.mean([sum(len(slices_of(row)[2]) for row in half) for half in halves])
            cells.append(
                f"{np.mean(scores):.3f} ({len(PLACES) * count if is_spread else whole:.0f})"
            )
        harness.print_row([manifest.parent.name, *cells])


if __name__ == "__main__":
    main()

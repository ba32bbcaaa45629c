"""What people with a few labels and no GPU use: ANTs' registration, and joint label fusion.

ants_peer.py MANIFEST DIR    segments the test cases, with each train case as an atlas

It needs antspyx, which hqrf does not. The settings were chosen on train cases.
"""

import csv
import os
import sys
import tempfile
from pathlib import Path

os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(len(os.sched_getaffinity(0)))

import ants
import numpy as np

SMALL = 200_000  # voxels, under which a scan is registered at its full resolution


def read(manifest: Path, row: dict[str, str]) -> ants.ANTsImage:
    """The first channel, scaled to 0 to 1."""
    channel = next(name for name in row if name not in ("case", "labels", "split", "subject"))
    image = ants.image_read(str(manifest.parent / row[channel]))
    return ants.iMath(ants.iMath(image, "TruncateIntensity", 0.001, 0.995), "Normalize")


def register(
    scan: ants.ANTsImage, atlas: ants.ANTsImage, labels: ants.ANTsImage, prefix: str
) -> tuple[ants.ANTsImage, ants.ANTsImage]:
    """An atlas and its labels on the scan's grid, after an affine and a SyN registration."""
    settings = {"reg_iterations": (70, 40, 0)}  # cross-correlation was slower, and no better
    if scan.numpy().size < SMALL:
        settings |= {"reg_iterations": (40, 20, 10), "aff_iterations": (200, 100)}
        settings |= {"aff_shrink_factors": (2, 1), "aff_smoothing_sigmas": (1, 0)}
    found = ants.registration(scan, atlas, "SyN", outprefix=prefix, **settings)
    moved = ants.apply_transforms(scan, labels, found["fwdtransforms"], interpolator="genericLabel")
    return found["warpedmovout"], moved


def fuse(scan: ants.ANTsImage, pairs: list[tuple[ants.ANTsImage, ...]], prefix: str) -> np.ndarray:
    """Joint label fusion where the atlases disagree. The background is a class of its own."""
    votes = np.array([labels.numpy() for _, labels in pairs])
    is_disputed = (votes != votes[0]).any(axis=0)
    found = ants.joint_label_fusion(
        scan,
        scan.new_image_like(is_disputed.astype(np.float32)),
        [image for image, _ in pairs],
        label_list=[labels + 1 for _, labels in pairs],
        rad=[2, 2, 1 if scan.spacing[2] > 2 * scan.spacing[0] else 2],
        r_search=2 if scan.numpy().size < SMALL else 1,
        output_prefix=prefix,
    )
    return np.where(is_disputed, found["segmentation"].numpy() - 1, votes[0]).clip(0)


def main(manifest: Path, folder: Path) -> None:
    with manifest.open(newline="") as file:
        rows = list(csv.DictReader(file))
    atlases = [
        (read(manifest, row), ants.image_read(str(manifest.parent / row["labels"])))
        for row in rows
        if row["split"] == "train"
    ]
    folder.mkdir(parents=True, exist_ok=True)
    for row in (row for row in rows if row["split"] == "test"):
        scan = read(manifest, row)
        with tempfile.TemporaryDirectory() as work:
            pairs = [register(scan, *atlas, f"{work}/{n}-") for n, atlas in enumerate(atlases)]
            labels = fuse(scan, pairs, f"{work}/fused-").astype(np.uint8)
        ants.image_write(scan.new_image_like(labels), str(folder / f"{row['case']}.nii.gz"))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

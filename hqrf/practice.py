"""``python -m hqrf.practice``: the tutorial's stand-ins for a scanner and for your drawing."""

import os
from pathlib import Path

import click
import numpy as np

from hqrf.cli.process import Commands
from hqrf.core.errors import ConfigError
from hqrf.core.geometry import Geometry
from hqrf.core.notices import inform
from hqrf.io.images.formats import image_stem
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.volumes import read_labels
from hqrf.phantom import make_leg_phantom
from hqrf.phantom.stations import write_stations

SEEDS = {f"legs{seed}": seed for seed in range(1, 7)}
"""The phantoms' seeds, by patient ID."""
DRAWN_SLICES = (0, 4, 9, 14, 19, 23)

_GAINS, _OVERLAP = (1.0, 1.3), 6  # of two stations, and the slices that they share


@click.group(cls=Commands)
def practice() -> None:
    """Stand-ins for a scanner and for your drawing, with which to follow the tutorial."""


@practice.command()
@click.argument("folder", type=click.Path(path_type=Path))
def scan(folder: Path) -> None:
    """Write six pairs of synthetic thighs into a new FOLDER, as DICOM stations."""
    if os.path.lexists(folder):
        raise ConfigError(f"{folder} exists. Name a new folder.")
    for patient, seed in SEEDS.items():
        phantom = make_leg_phantom(seed)
        volumes = {"fat": phantom.fat, "water": phantom.water}
        write_stations(folder / patient, patient, volumes, phantom.affine, _GAINS, _OVERLAP)
    inform(f"Wrote {len(SEEDS)} patients to {folder}.")


@practice.command()
@click.argument("masks", nargs=-1, required=True, type=click.Path(path_type=Path))
def draw(masks: tuple[Path, ...]) -> None:
    """Put the true outlines on six slices of MASKS, such as drawn/legs1.nii.gz.

    A mask that does not exist starts empty.
    """
    for path in masks:
        if (patient := image_stem(path.name)) not in SEEDS:
            raise ConfigError(f"{path} is no practice mask. Name one such as drawn/legs1.nii.gz.")
        phantom = make_leg_phantom(SEEDS[patient])
        grid = Geometry.from_affine(phantom.labels.shape, phantom.affine, f"the scan {patient}")
        mask = np.zeros_like(phantom.labels)
        if os.path.lexists(path):
            mask = read_labels(path, grid).values.copy()
        mask[..., DRAWN_SLICES] = phantom.labels[..., DRAWN_SLICES]
        write_volume(path, mask, grid)
        inform(f"Drew {len(DRAWN_SLICES)} of {mask.shape[2]} slices in {path}.")


if __name__ == "__main__":
    practice()

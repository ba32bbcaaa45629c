"""A scan as a scanner would export it: overlapping stations of DICOM, each with its own gain."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hqrf.core.arrays import Array
from hqrf.io.scanner.writing import write_dicom

_ENDINGS = {"fat": "F", "water": "W", "inphase": "in", "opposed": "opp"}


def write_stations(
    folder: Path,
    patient: str,
    volumes: Mapping[str, Array],
    affine: Array,
    gains: Sequence[float],
    overlap: int,
) -> None:
    """Cut `volumes`, by role, along their last axis. Neighbours share `overlap` slices."""
    length = next(iter(volumes.values())).shape[2]
    starts = np.linspace(0, length - overlap, len(gains) + 1).round().astype(int)
    for place, gain in enumerate(gains):
        own = affine.copy()
        own[:, 3] = affine @ [0, 0, starts[place], 1]
        for index, (role, volume) in enumerate(volumes.items()):
            part = volume[:, :, starts[place] : starts[place + 1] + overlap] * gain
            number, name = place * len(volumes) + index + 1, f"dixon_{_ENDINGS[role]}"
            write_dicom(folder, part, own, patient, number, SeriesDescription=name)

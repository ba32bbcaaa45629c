"""NumPy's archive of named arrays."""

import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hqrf.core.arrays import Array
from hqrf.io.atomic import Writer


def write_npz(path: Path, arrays: Iterable[tuple[str, Array]], into: Writer) -> None:
    """Like `numpy.savez_compressed`, but atomic, faster, and with one array in memory at a time."""
    with (
        into(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, array in arrays:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)

"""Compiling the demo's later kernels on a second core.

A process compiles one kernel at a time, when it is first called. So another one runs those steps on
tiny phantoms, and leaves their kernels in the cache. It skips registration, which the demo reaches
first. If it fails, the demo only takes longer.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from nibabel import Nifti1Image

from hqrf.core.geometry import Geometry
from hqrf.finishing.finish_images import finish_images
from hqrf.io.atomic import write_text
from hqrf.io.images.nifti import write_volume
from hqrf.io.tables import write_csv
from hqrf.measuring.measure import measure
from hqrf.phantom import make_phantom
from hqrf.predicting.predict import predict
from hqrf.training.train import train

_SHAPE = (32, 24, 36)
_CASES, _VOLUMES = ("a", "b"), ("fat", "water", "labels")
_CONFIG = """data: cases.csv
cascade: {atlases: 0, cells_mm: [24, 12], trees: 2, samples: 500, copies: 2}
"""


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Run `warm_up` in another process, until it is done or the block ends."""
    with TemporaryDirectory() as folder:
        command, quiet = [sys.executable, "-P", "-m", __name__, folder], subprocess.DEVNULL
        with subprocess.Popen(command, stdout=quiet, stderr=quiet) as process:
            try:
                yield
            finally:
                process.kill()


def warm_up(folder: Path) -> None:
    """Train, predict and measure in an empty folder, and finish a mask."""
    for seed, case in enumerate(_CASES):
        phantom = make_phantom(seed, _SHAPE)
        grid = Geometry.from_affine(_SHAPE, phantom.affine)
        for name in _VOLUMES:
            write_volume(folder / f"{case}/{name}.nii.gz", getattr(phantom, name), grid)
    rows = [[case, *(f"{case}/{name}.nii.gz" for name in _VOLUMES)] for case in _CASES]
    write_csv(cases := folder / "cases.csv", ("case", *_VOLUMES), rows)
    write_text(folder / "config.yaml", _CONFIG)
    model = train(folder / "config.yaml", jobs=1)
    predict(model, cases, folder / "masks", jobs=1)
    measure(folder / "masks", cases, folder / "table.csv", split_sides=True, jobs=1)
    drawn = phantom.labels * (np.arange(_SHAPE[2]) % 4 == 0)
    mask, water = (Nifti1Image(volume, phantom.affine) for volume in (drawn, phantom.water))
    finish_images(mask, {"water": water}, jobs=1)


if __name__ == "__main__":
    warm_up(Path(sys.argv[1]))

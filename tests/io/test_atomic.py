import errno
import os

import pytest

from hqrf.core.errors import DataError
from hqrf.core.geometry import Geometry
from hqrf.io.images.nifti import write_volume
from hqrf.io.store.model_file import write_model_file
from hqrf.io.tables import write_csv, write_json
from tests.io.images import AFFINE, VOXELS

WRITERS = {
    "model.pkl": lambda path: write_model_file(path, {"voxels": VOXELS}),
    "mask.nii.gz": lambda path: write_volume(
        path, VOXELS, Geometry.from_affine(VOXELS.shape, AFFINE)
    ),
    "table.csv": lambda path: write_csv(path, ["x"], VOXELS.reshape(-1, 1)),
    "run.json": lambda path: write_json(path, VOXELS),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch, name):
    def no_space(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (tmp_path / name).write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(DataError, match=f"cannot write .*{name}: No space left"):
        WRITERS[name](tmp_path / name)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {name: b"old"}

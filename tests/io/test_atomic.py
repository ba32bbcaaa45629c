import errno
import os
import subprocess
import sys

import pytest

from hqrf.core.errors import DataError
from hqrf.core.geometry import Geometry
from hqrf.io.images.nifti import write_volume
from hqrf.io.model_file import write_model_file
from hqrf.io.owners import new_tag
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


def test_partial_files_of_dead_jobs_are_removed_and_no_others(tmp_path):
    script = """import os, sys, pathlib, hqrf.io.atomic as a
with a.writing(pathlib.Path(sys.argv[1])):
    os._exit(0)"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "a"], check=True)
    (dead,) = tmp_path.iterdir()
    names = [new_tag(), "00000000-1-00000000", "00000000-2-00000000", "notes"]
    live, far, far_and_old, foreign = paths = [tmp_path / f".{name}.partial" for name in names]
    for path in paths:
        path.touch()
        if path != far:
            os.utime(path, (0, 0))
    write_json(tmp_path / "b", 1)
    assert [p.exists() for p in (live, far, foreign, dead, far_and_old)] == [1, 1, 1, 0, 0]

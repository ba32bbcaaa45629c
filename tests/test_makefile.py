"""The manual's Makefile."""

import os
import re
import subprocess
from pathlib import Path

import pytest

MANUAL = Path(__file__).parents[1] / "docs/clusters.md"
IN_ORDER = "config.yaml cases.csv runs/config/model.pkl masks/a.nii.gz masks masks.done table.csv"


@pytest.mark.parametrize("corrected", ["masks/a.nii.gz", "masks/a.seg.nrrd"])
def test_a_correction_remakes_the_table_and_nothing_else(tmp_path, corrected):
    def commands():
        make = subprocess.run(["make", "-n"], cwd=tmp_path, capture_output=True, check=True)
        return re.findall(r"hqrf (\w+)", make.stdout.decode())

    (tmp_path / "Makefile").write_text(re.search("```make\n(.*?)```", MANUAL.read_text(), re.S)[1])
    for second, path in enumerate(map(tmp_path.joinpath, IN_ORDER.split()), start=10**9):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        os.utime(path, (second, second))
    assert commands() == []
    (tmp_path / corrected).touch()
    assert commands() == ["measure"]

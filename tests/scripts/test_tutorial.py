import csv
import re
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from tutorial import PAGE, follow

from hqrf.phantom import make_leg_phantom
from hqrf.practice import SEEDS, practice


def test_the_tutorial_ends_with_the_phantoms_true_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow()
    rows = list(csv.DictReader(Path("table.csv").read_text("utf-8").splitlines()))
    assert len(rows) == 6 * 6 * 2
    assert {row["case"] for row in rows if row["source"] == "model"} == {"legs2", "legs3"}
    assert {(r["case"], r["name"]) for r in rows if not r["volume_ml"]} == {("legs3", "sartorius")}
    shown = re.search(r"legs3 \| vasti \| left \| (\d+) \| ([\d.]+)", PAGE.read_text("utf-8"))
    found = next(row for row in rows if row["case"] == "legs3")
    assert float(found["volume_ml"]) == pytest.approx(float(shown[1]), rel=0.02)
    assert float(found["fat_fraction_core"]) == pytest.approx(float(shown[2]), abs=0.01)
    phantoms = {case: make_leg_phantom(seed) for case, seed in SEEDS.items()}
    for row in (row for row in rows if row["volume_ml"]):
        phantom, label = phantoms[row["case"]], int(row["label"])
        leg = np.split(phantom.labels, 2)[row["side"] == "right"]
        true_ml = np.sum(leg == label) * np.prod(phantom.spacing_mm) / 1000
        assert float(row["volume_ml"]) == pytest.approx(true_ml, rel=0.15)
        true_fraction = phantom.fat_fractions[label]
        assert float(row["fat_fraction_core"]) == pytest.approx(true_fraction, abs=0.02)


@pytest.mark.parametrize("line", ["scan .", "draw s01.nii.gz"])
def test_the_stand_ins_leave_a_users_own_files_alone(tmp_path, monkeypatch, line):
    monkeypatch.chdir(tmp_path)
    Path("s01.nii.gz").write_bytes(b"mine")
    assert CliRunner().invoke(practice, line).exit_code == 2
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"mine"]

import re
from pathlib import Path

import numpy as np
import pytest
from tutorial import HAMSTRINGS, IMPORT, INIT, OPEN, TEXT, follow, hamstrings, opened, run

from hqrf.demonstration import THIGH_SEEDS, export_thighs
from hqrf.phantom import make_leg_phantom
from tests.support.cohort import read_table

QUICK = "cascade: {trees: 4, samples: 5000, copies: 3, atlases: 2, unlabelled: 0}"


@pytest.mark.parametrize("browser", ["chromium"], indirect=True)
def test_the_tutorial_ends_with_the_phantoms_true_figures(tmp_path, monkeypatch, tab):
    monkeypatch.chdir(tmp_path)
    export_thighs(Path("hqrf-demo/thighs"))  # all that the tutorial needs of the demo
    run(IMPORT)
    run(INIT)
    config = Path("config.yaml")
    config.write_text(config.read_text("utf-8").replace("\ncascade:", f"\n{QUICK}"), "utf-8")
    tab.set_default_timeout(300_000)  # training may have to compile first
    with opened(tab, OPEN):
        follow(tab)

    rows = {(row["case"], row["side"]): row for row in read_table(Path("table.csv"))}
    shown = re.findall(r"^\| (legs\d) \| hamstrings \| left \|(.*)\|$", TEXT, re.MULTILINE)
    assert len(shown) == 2
    for case, cells in shown:
        row, (volume, fraction, *words) = rows[case, "left"], map(str.strip, cells.split("|"))
        assert [row["source"], row["verdict"]] == words
        assert float(row["volume_ml"] or 0) == pytest.approx(float(volume or 0), rel=0.05)
        assert float(row["fat_fraction_core"] or 0) == pytest.approx(float(fraction or 0), abs=0.01)
    for (case, side), row in rows.items():
        if row["verdict"] != "reject":
            phantom = make_leg_phantom(THIGH_SEEDS[case])
            true_ml = hamstrings(case)[side].sum() * np.prod(phantom.spacing_mm) / 1000
            true_fraction = np.mean([phantom.fat_fractions[label] for label in HAMSTRINGS])
            assert float(row["volume_ml"]) == pytest.approx(true_ml, rel=0.12)
            assert float(row["fat_fraction_core"]) == pytest.approx(true_fraction, abs=0.02)

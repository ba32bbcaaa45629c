import numpy as np
import pytest
from phantom_files import write_phantoms

from hqrf import demonstration as module
from hqrf.core.errors import ConfigError
from hqrf.demonstration import demo
from hqrf.io.images.volumes import read_labels, read_scan
from hqrf.methods.cascade.settings import CascadeSettings
from hqrf.phantom import CLASSES, make_phantom
from hqrf.study.cohorts.cases import read_cases
from hqrf.warm_up import warm_up
from hqrf.workbench.requests import Surveying, Workbench
from hqrf.workbench.study import Study
from tests.support.cohort import read_table
from tests.support.report_page import page_data


def test_written_phantoms_read_back_as_they_were_made(tmp_path):
    cases = read_cases(write_phantoms(tmp_path, 2, 1, (16, 12, 18), seed=5)).cases
    assert [case.split for case in cases] == ["train", "train", "test"]
    scan, phantom = read_scan(cases[2]), make_phantom(7, (16, 12, 18))
    assert np.abs(scan.channels - [phantom.fat, phantom.water]).max() <= 0.5
    assert np.array_equal(read_labels(cases[2].labels, scan.geometry).values, phantom.labels)
    assert scan.geometry.spacing_mm == phantom.spacing_mm


def test_the_warm_up_runs_to_its_end(tmp_path):
    """The demo would hide its failure."""
    warm_up(tmp_path)
    assert list(tmp_path.rglob("model.pkl"))


def test_the_demo_ends_in_a_report_and_can_be_rerun(tmp_path, monkeypatch):
    quick = CascadeSettings(cells_mm=(16, 8), trees=2, samples=1000, copies=0)
    for name, value in {
        "_N_TRAIN": 3,
        "_N_TEST": 1,
        "_SHAPE": (48, 36, 54),
        "_SETTINGS": quick,
    }.items():
        monkeypatch.setattr(module, name, value)
    (tmp_path / ".hqrf-demo").touch()
    write_phantoms(tmp_path / "scans", 1, 0, (16, 12, 18))  # as the first release's demo did
    result = demo(tmp_path, jobs=1)
    assert list(result.evaluation.mean) == list(CLASSES.values())
    assert result.evaluation.mean["psoas_major"]["dice"] > 0.3
    first, *_, last = read_table(result.table_file)
    assert (first["verdict"], first["stations"]) == ("", "2") and float(first["volume_ml"]) > 0
    assert (last["case"], last["verdict"], last["volume_ml"]) == ("phantom_swapped", "reject", "")
    sources = {row["case"]: row["source"] for row in read_table(result.table_file)}
    assert (sources["phantom_003"], sources["phantom_corrected"]) == ("model", "finished")
    assert "fat_water_swap" in last["flags"]
    overview = Workbench(Study(result.config_file)).overview(Surveying())
    assert overview["model"] and overview["nTraining"] == 3
    assert {path.name for path in (tmp_path / "thighs").iterdir()} == module.THIGH_SEEDS.keys()
    assert page_data(result.report_file)["cases"][0]["name"] == "phantom_swapped"
    assert "the demo wrote this verdict" in result.report_file.read_text(encoding="utf-8")

    table, config = result.table_file.read_bytes(), tmp_path / "config.yaml"
    config.write_text(config.read_text(encoding="utf-8") + "# mine\n", encoding="utf-8")
    assert demo(tmp_path).table_file.read_bytes() == table
    assert config.read_text(encoding="utf-8").endswith("# mine\n")


@pytest.mark.parametrize("target", [".", "config.yaml"])
def test_the_demo_leaves_other_peoples_files_alone(tmp_path, target):
    (tmp_path / "config.yaml").write_text("mine")
    with pytest.raises(ConfigError, match="not an earlier demo's"):
        demo(tmp_path / target)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]

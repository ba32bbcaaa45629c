"""The command as a whole process."""

import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

import hqrf
from hqrf.cli import main
from hqrf.study.cohorts.cases import read_cases
from hqrf.study.cohorts.manifest import write_manifest
from tests.tiny import CHANNELS, write_task

resource = pytest.importorskip("resource")

HQRF = (sys.executable, "-m", "hqrf")


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    folder = tmp_path_factory.mktemp("task")
    model = hqrf.train(write_task(folder), jobs=1)
    hqrf.predict(model, folder / "cases.csv", folder / "masks", jobs=1)
    return folder


def run(folder, *command, **options):
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, **options)


def test_help_loads_no_heavy_library(tmp_path):
    result = run(tmp_path, sys.executable, "-X", "importtime", "-m", "hqrf", "predict", "--help")
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "click" in imported and "Usage: hqrf predict" in result.stdout
    assert not imported & {"numpy", "numba", "nibabel", "yaml", "tqdm"}


def test_predicting_nifti_loads_neither_simpleitk_nor_matplotlib(task):
    command = ("predict", "run/model.pkl", "cases.csv", "-o", "light", "--split", "test", "-j", "1")
    result = run(task, sys.executable, "-X", "importtime", "-m", "hqrf", *command)
    assert "Wrote 1 mask" in result.stderr
    assert "SimpleITK" not in result.stderr and "matplotlib" not in result.stderr


def test_the_old_model_survives_a_failed_write(task):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    before = (task / "run/model.pkl").read_bytes()
    result = run(task, *HQRF, "train", "config.yaml", "-j", "1", preexec_fn=limit)
    assert result.returncode == 1
    assert "File too large" in result.stderr and "Traceback" not in result.stderr
    assert (task / "run/model.pkl").read_bytes() == before
    assert not list(task.rglob("*.partial"))


def test_ctrl_c_ends_with_130_and_a_rerun_goes_on(task):
    case = read_cases(task / "cases.csv").cases[0]
    cases = [replace(case, name=f"c{index}") for index in range(2000)]
    cases[3] = replace(cases[3], images=(task / "gone.nii", case.images[1]))
    write_manifest(task / "many.csv", cases, CHANNELS)
    with subprocess.Popen(
        (*HQRF, "predict", "run/model.pkl", "many.csv", "-o", "many", "-j", "2"),
        cwd=task,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while "case c3" not in (line := process.stderr.readline()):
            assert line
        process.send_signal(signal.SIGINT)
        assert process.stderr.read().strip() == "Interrupted."
    assert process.returncode == 130
    write_manifest(task / "many.csv", cases[:3], CHANNELS)
    assert len(hqrf.predict(task / "run/model.pkl", task / "many.csv", task / "many").skipped) == 3


def test_an_install_and_a_home_where_nothing_can_be_written(task, tmp_path):
    # Files in place of the folders, as permissions do not hold back root.
    install = tmp_path / "install"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(hqrf.__file__).parent, install / "hqrf", ignore=ignore)
    for package in install.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
    environment = kept | {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(install)}
    # numba looks for its cache when a kernel is defined, so loading a model is enough.
    result = run(task, *HQRF, "inspect", "run/model.pkl", env=environment)
    assert result.returncode == 0, result.stderr
    assert "fat bar" in result.stdout


def test_a_pattern_is_not_expanded_on_windows(tmp_path, monkeypatch):
    (tmp_path / "my_dixon_scans").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("click.core.os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr("hqrf.cli.prepare_process", lambda: None)
    monkeypatch.setattr("hqrf.import_scans", lambda series, **_: sys.exit(series[0]))
    monkeypatch.setattr("sys.argv", ["hqrf", "import", "a", "-o", "b", "--series", "*dixon*"])
    with pytest.raises(SystemExit, match=r"\*dixon\*"):
        main()
